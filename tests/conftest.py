import os
import signal
from collections import Counter
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data_dir():
    """The folder of third-party data, which is not part of the project."""
    folder = os.environ.get("STAIRVERIFY_TEST_DATA")
    if not folder:
        pytest.skip("needs outside data: set STAIRVERIFY_TEST_DATA (see docs/development.md)")
    return Path(folder)


@pytest.fixture(params=["merged", "apart"])
def kept_convolutions(request, monkeypatch):
    """Small convolutions are treated as large ones: never unrolled, or only to merge them."""
    monkeypatch.setattr("stairverify.model.matrices._ALWAYS_KEPT", 0)
    if request.param == "apart":
        monkeypatch.setattr("stairverify.formats.tracing.builder._MOST_UNROLLED", 0)
    return request.param


def pytest_configure():
    # A shell's background job ignores Ctrl-C, and so would the processes that the tests interrupt.
    signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_terminal_summary(terminalreporter):
    """How many questions the differential tests asked, also in other processes."""
    asked = Counter()
    for report in terminalreporter.getreports(""):
        if report.when == "teardown":
            asked.update(dict(report.user_properties).get("questions", {}))
    if asked:
        kinds = ", ".join(f"{count:,} on {kind}" for kind, count in sorted(asked.items()))
        terminalreporter.write_line(f"{asked.total():,} differential questions: {kinds}")
