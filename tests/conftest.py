import ctypes.util
import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--full", action="store_true", help="run the statistical checks at full size")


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
def cli(tmp_path):
    """Runs the relaylab command in a scratch folder."""

    def call(*arguments, stdin=None, timeout=600):
        return subprocess.run(
            [sys.executable, "-P", "-m", "relaylab.testbed.cli", *map(str, arguments)],
            cwd=tmp_path,
            input=stdin,
            capture_output=True,
            encoding="utf-8",
            timeout=timeout,
        )

    return call


@pytest.fixture(scope="session")
def pluto_library(need):
    need(ctypes.util.find_library("iio"), "libiio (Debian: libiio0)")


@pytest.fixture(scope="session")
def soapy_module(need, tmp_path_factory):
    """Builds the virtual USRP's module, and points SoapySDR at it, in this process and its children."""
    need(importlib.util.find_spec("SoapySDR") and shutil.which("g++"), "SoapySDR's binding and headers, and g++")
    folder = tmp_path_factory.mktemp("soapy")
    source = Path(__file__).parent / "support" / "virtual_soapy.cpp"
    build = ["g++", "-std=c++17", "-shared", "-fPIC", source, "-o", folder / "virtual.so", "-lSoapySDR"]
    subprocess.run(build, check=True)
    os.environ["SOAPY_SDR_PLUGIN_PATH"] = str(folder)
