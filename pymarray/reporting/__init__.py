"""One self-contained HTML page about an analysis."""

from pymarray.reporting.page import report

__all__ = ["report"]
