"""Gives numba and matplotlib a place for their caches when the installation and the home folder are read-only.

It goes into the environment, so that the processes of sweeps and labs use it too, and compile nothing again.
"""

import atexit
import os
import shutil
import stat
import sys
import tempfile
from contextlib import suppress
from pathlib import Path


def _writable(folder: str | Path) -> bool:
    """Whether the folder can be written to, or made."""
    path = Path(os.path.abspath(folder))
    there = next((one for one in (path, *path.parents) if os.path.lexists(one)), path)
    return os.path.isdir(there) and os.access(there, os.W_OK | os.X_OK)


def _in_home(variable: str, usual: str, program: str) -> bool:
    """Whether a program can write to its usual folder. ``variable`` and ``usual`` name that on Linux."""
    home = os.path.expanduser("~")
    if sys.platform == "linux" and (base := os.environ.get(variable)):
        return _writable(Path(base, program))
    return home != "~" and _writable(Path(home, usual, program) if sys.platform == "linux" else home)


def _private_folder() -> Path:
    """The same one each time, unless others could write to it: numba runs what it finds in its cache."""
    if sys.platform != "win32":
        folder = Path(tempfile.gettempdir(), f"relaylab-cache-{os.getuid()}")
        with suppress(OSError):
            folder.mkdir(0o700, exist_ok=True)
            found = folder.lstat()
            if stat.S_ISDIR(found.st_mode) and found.st_uid == os.getuid() and not found.st_mode & 0o022:
                return folder
    folder = Path(tempfile.mkdtemp(prefix="relaylab-cache-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def provide_caches() -> None:
    """Changes nothing where the libraries can write to their usual places, or to those that the user has named."""
    cache, config = ("XDG_CACHE_HOME", ".cache"), ("XDG_CONFIG_HOME", ".config")
    usual = {
        "NUMBA_CACHE_DIR": _writable(Path(__file__).with_name("__pycache__")) or _in_home(*cache, "numba"),
        "MPLCONFIGDIR": _in_home(*cache, "matplotlib") and _in_home(*config, "matplotlib"),
    }
    lacking = [name for name, fine in usual.items() if not fine and not os.environ.get(name)]
    # With no temporary folder either, kernels are compiled in each process.
    with suppress(OSError):
        if lacking:
            folder = _private_folder()
            os.environ.update({name: str(folder / name.lower()) for name in lacking})
    if "NUMBA_CACHE_DIR" in lacking and "numba" in sys.modules:
        sys.modules["numba"].config.reload_config()
