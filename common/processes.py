"""Other Python processes, and how much of this computer a command may use."""

import os
import subprocess
import sys
from subprocess import PIPE
from typing import Any

_COMMAND = "RELAYLAB_COMMAND"
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
"""The environment of a process that has one core's work. NumPy's own threads would only spin on the others'."""


def usable_cores() -> int:
    """Those that ``taskset`` or a batch system leaves to this process. Slurm does not always bind a job."""
    own = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    granted = os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("SLURM_CPUS_ON_NODE", "")
    return max(min(own, int(granted)), 1) if granted.isdecimal() else own


def command_line() -> str:
    """What the user typed to start this process, or the one that started it."""
    return os.environ.get(_COMMAND) or " ".join([os.path.basename(sys.argv[0]), *sys.argv[1:]])


def child_environment() -> dict[str, str]:
    """A child finds modules where this process does, and not among whatever files lie in the working folder."""
    path = os.pathsep.join(map(os.path.abspath, sys.path))
    return ONE_THREAD | os.environ | {"PYTHONPATH": path, _COMMAND: command_line()}


def start_python(
    module: str, *arguments: str, stdin: Any = PIPE, stdout: Any = PIPE, stderr: Any = PIPE, **variables: str
) -> subprocess.Popen[bytes]:
    """A module in a process of its own, out of Ctrl-C's reach, with pipes to all streams that are not given."""
    return subprocess.Popen(
        # Unbuffered, in Python and C: it ends without flushing, and what it printed last says most.
        [sys.executable, "-P", "-u", "-m", module, *arguments],
        stdin=stdin,
        stdout=stdout,
        stderr=stderr,
        env=child_environment() | variables,
        # Not a session of its own: Linux would then ration all of its threads together.
        process_group=0,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )
