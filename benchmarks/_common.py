"""What the benchmarks share."""

import math
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))

from support.modem_channel import lost, noise, payloads_for, through  # pyright: ignore[reportMissingImports]

__all__ = [
    "FULL",
    "QUICK",
    "cpu_seconds",
    "in_own_process",
    "lost",
    "noise",
    "payloads_for",
    "row",
    "snr_at_one_percent",
    "through",
]

#: With --quick a benchmark only shows that it runs, and its figures mean little.
QUICK = "--quick" in sys.argv
#: With --full it has the size that docs/figures.md reports, which `make bench` has no time for.
FULL = "--full" in sys.argv

#: Sends something at an SNR in dB, and returns how many packets were lost, of how many.
Trial = Callable[[float], tuple[int, int]]


def snr_at_one_percent(trial: Trial, from_db: float, packets: int, step_db: float = 0.5) -> float:
    """Climbs from `from_db` in steps, and interpolates the logarithm of the loss. NaN if it never falls."""

    def loss(snr_db: float) -> float:
        failed = sent = 0
        while sent < packets and failed < packets / 40:
            more_failed, more_sent = trial(snr_db)
            failed, sent = failed + more_failed, sent + more_sent
        return max(failed, 0.5) / sent

    snr_db = from_db
    while (above := loss(snr_db)) <= 0.01:
        snr_db -= 2 * step_db
    for _ in range(40):
        below = loss(snr_db + step_db)
        if below <= 0.01:
            return snr_db + step_db * math.log(above / 0.01) / math.log(above / below)
        snr_db, above = snr_db + step_db, below
    return math.nan


def cpu_seconds(work: Callable[[], object], calls: int = 1) -> float:
    """Processor time for one call: the best of five rounds, after one call to warm up."""
    work()
    best = math.inf
    for _ in range(1 if QUICK else 5):
        began = time.process_time()
        for _ in range(calls):
            work()
        best = min(best, (time.process_time() - began) / calls)
    return best


def row(label: str, *cells: object) -> None:
    print(f"{label:<58}" + "".join(f"{cell!s:>16}" for cell in cells), flush=True)


def in_own_process(code: str) -> tuple[str, float, float]:
    """What some Python prints, its wall seconds, and its peak memory in MiB (on Linux)."""
    peak = "\nprint([line.split()[1] for line in open('/proc/self/status') if 'VmHWM' in line][0])"
    began = time.perf_counter()
    done = subprocess.run([sys.executable, "-c", code + peak], stdout=subprocess.PIPE, text=True, check=True)
    printed, _, kib = done.stdout.strip().rpartition("\n")
    return printed, time.perf_counter() - began, int(kib) / 1024
