"""A pytest plugin that ends a run by saying which tests did not run. In CI that is a failure."""

import os
from collections import Counter, defaultdict

import pytest


def in_ci():
    return os.environ.get("CI", "").lower() in ("true", "1")


def pytest_terminal_summary(terminalreporter):
    files = defaultdict(Counter)
    for report in terminalreporter.stats.get("skipped", []):
        files[report.longrepr[2].removeprefix("Skipped: ")][report.fspath] += 1
    if files:
        title = "tests that DID NOT RUN" + (", which fails CI" if in_ci() else "")
        terminalreporter.section(title, yellow=True, bold=True)
    for reason, counts in files.items():
        terminalreporter.line(f"{counts.total()} did not run: {reason}")
        for path, count in sorted(counts.items()):
            terminalreporter.line(f"{count:6} in {path}")


def pytest_sessionfinish(session, exitstatus):
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if in_ci() and exitstatus == pytest.ExitCode.OK and reporter and reporter.stats.get("skipped"):
        session.exitstatus = pytest.ExitCode.TESTS_FAILED
