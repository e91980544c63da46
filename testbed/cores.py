"""How much of this computer a command may use."""

import os

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
"""The environment of a process that has one core's work. NumPy's own threads would only spin on the others'."""


def usable_cores() -> int:
    """Those that ``taskset`` or a batch system leaves to this process. Slurm does not always bind a job."""
    own = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    granted = os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("SLURM_CPUS_ON_NODE", "")
    return max(min(own, int(granted)), 1) if granted.isdecimal() else own
