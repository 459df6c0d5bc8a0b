"""Benchmarks. Run one with ``python -m benchmarks.NAME``; it writes docs/results/NAME.md."""
