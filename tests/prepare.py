"""Links Debian's SoapySDR binding, which is not on PyPI, into the virtual environment. `make` runs it before tests."""

import importlib.util
import sys
import sysconfig
from pathlib import Path

system = Path("/usr/lib/python3/dist-packages")
binary = system / f"_SoapySDR{sysconfig.get_config_var('EXT_SUFFIX')}"
binary = binary if binary.exists() else system / "_SoapySDR.so"
if binary.exists() and not importlib.util.find_spec("SoapySDR") and sys.prefix != sys.base_prefix:
    for file in (system / "SoapySDR.py", binary):
        (Path(sysconfig.get_path("platlib")) / file.name).symlink_to(file)
