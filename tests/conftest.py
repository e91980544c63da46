import ctypes.util
import gc
import importlib.util
import io
import os
import shutil
import signal
import subprocess
import sys
from collections import Counter
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
# A shell starts background jobs with Ctrl-C ignored, and the processes that tests interrupt would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)
# Runs make many small objects, and each full collection walks all that numba, pandas and the tests have loaded.
gc.set_threshold(50_000)
# Containers often set it, and it would hide output that users lose.
os.environ.pop("PYTHONUNBUFFERED", None)


def pytest_addoption(parser):
    parser.addoption("--full", action="store_true", help="run statistical checks at full size")


def pytest_terminal_summary(terminalreporter):
    reasons = Counter(
        report.longrepr[2].removeprefix("Skipped: ") for report in terminalreporter.stats.get("skipped", ())
    )
    for reason, count in reasons.most_common():
        terminalreporter.line(f"{count} skipped: {reason}", yellow=True)


@pytest.fixture(scope="session")
def size(request):
    """size(quick, full) gives the number of trials for this kind of test run."""
    return lambda quick, full: full if request.config.getoption("--full") else quick


@pytest.fixture(scope="session")
def need():
    """need(condition, what) skips a test whose prerequisite is missing; in CI it fails instead."""

    def check(condition, what):
        if not condition:
            (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")

    return check


@pytest.fixture(scope="session")
def shared(need):
    folder = Path(__file__).resolve().parents[2] / "shared"
    need((folder / "vectors").is_dir(), "the reference vectors and data in ../shared")
    return folder


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Runs the relaylab command in a scratch folder. What would end in a traceback fails the test."""
    from relaylab.testbed.cli.app import main

    def call(*arguments, stdin=""):
        out, err = io.StringIO(), io.StringIO()
        with monkeypatch.context() as patch, redirect_stdout(out), redirect_stderr(err):
            patch.chdir(tmp_path)
            patch.setattr(sys, "argv", ["relaylab", *map(str, arguments)])
            patch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(stdin.encode())))
            with pytest.raises(SystemExit) as ending:
                main()
        return subprocess.CompletedProcess(arguments, int(ending.value.code or 0), out.getvalue(), err.getvalue())

    return call


@pytest.fixture
def no_charts(monkeypatch):
    """For tests of many runs: drawing takes longer than a short run. The tests of pages and docs draw them all."""
    monkeypatch.setattr("relaylab.report.figures.Chart.render", lambda *arguments, **options: b"")


@pytest.fixture(scope="session")
def pluto_library(need):
    need(ctypes.util.find_library("iio"), "libiio (Debian: libiio0)")


@pytest.fixture(scope="session")
def soapy_module(need, tmp_path_factory):
    from support.labs import build_soapy_module

    need(importlib.util.find_spec("SoapySDR") and shutil.which("g++"), "SoapySDR's binding and g++")
    try:
        build_soapy_module(tmp_path_factory.mktemp("soapy"))
    except subprocess.CalledProcessError:
        need(False, "a SoapySDR module that builds (Debian: libsoapysdr-dev)")
