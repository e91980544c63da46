"""An installation runs where neither it nor the home folder can be written to."""

import os
import shutil
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="knows where Linux keeps caches")

PACKAGES = ("control_channel", "estimation", "matching", "modem", "sdr")
# Every kernel is defined, but only one small one is compiled.
KERNELS = f"""
import importlib, pkgutil
for name in {PACKAGES}:
    package = importlib.import_module("relaylab." + name)
    assert "installed" in package.__file__
    for module in pkgutil.iter_modules(package.__path__):
        if not module.ispkg and "jit" in open(f"{{package.__path__[0]}}/{{module.name}}.py").read():
            importlib.import_module(f"relaylab.{{name}}.{{module.name}}")
from relaylab.matching.rules import ticks
print(ticks(2.0), sum(ticks.stats.cache_hits.values()))
"""


@pytest.fixture(scope="module")
def installed(tmp_path_factory, request):
    """A file stands where each cache would go, which stops root too."""
    root = tmp_path_factory.mktemp("installed")
    for name in (*PACKAGES, "common"):
        skipped = shutil.ignore_patterns("__pycache__")
        copy = shutil.copytree(request.config.rootpath / name, root / "relaylab" / name, ignore=skipped)
        for module in list(copy.rglob("__init__.py")):
            module.with_name("__pycache__").touch()
    (root / "relaylab" / "__init__.py").touch()
    (root / "home").touch()
    return root


@pytest.fixture
def python(installed, tmp_path):
    def call(code):
        env = {key: value for key, value in os.environ.items() if not key.startswith(("XDG_", "NUMBA_", "MPL"))}
        env |= {"HOME": str(installed / "home"), "TMPDIR": str(tmp_path)}
        done = subprocess.run([sys.executable, "-c", code], cwd=installed, env=env, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done

    return call


def test_kernels_compile_without_a_word_about_caches(python):
    done = python(KERNELS)
    assert (done.stdout, done.stderr) == ("2000000000.0 0\n", "")


@pytest.mark.long
def test_a_second_process_finds_what_the_first_compiled(python):
    first = python("import relaylab.common, matplotlib\nmatplotlib.get_cachedir()" + KERNELS)
    assert (first.stdout, first.stderr) == ("2000000000.0 0\n", "")
    assert python("import numba, relaylab.common" + KERNELS).stdout == "2000000000.0 1\n"


def test_a_cache_that_others_can_write_to_is_not_used(python, tmp_path):
    (shared := tmp_path / f"relaylab-cache-{os.getuid()}").mkdir()
    shared.chmod(0o777)
    used = python("import os, relaylab.common; print(os.environ['NUMBA_CACHE_DIR'])").stdout
    assert used.startswith(str(tmp_path)) and not used.startswith(f"{shared}/")
    assert list(tmp_path.iterdir()) == [shared]
