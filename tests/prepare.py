"""Gets an environment ready for the tests. `make test` runs it first.

It links Debian's SoapySDR binding, which is not on PyPI, into the virtual environment. Then it compiles the
kernels once, so that parallel tests do not each compile their own.
"""

import importlib.util
import sys
import sysconfig
import tempfile
from pathlib import Path

from relaylab.testbed import run


def link_soapy():
    system = Path("/usr/lib/python3/dist-packages")
    binary = system / f"_SoapySDR{sysconfig.get_config_var('EXT_SUFFIX')}"
    binary = binary if binary.exists() else system / "_SoapySDR.so"
    if importlib.util.find_spec("SoapySDR") or not binary.exists() or sys.prefix == sys.base_prefix:
        return
    for file in (system / "SoapySDR.py", binary):
        (Path(sysconfig.get_path("platlib")) / file.name).symlink_to(file)


if __name__ == "__main__":
    link_soapy()
    with tempfile.TemporaryDirectory() as folder:
        run("pluto-like", epochs=1, out=folder)
