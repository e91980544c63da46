"""What the modem's benchmarks share."""

import math
import sys
import time
from collections.abc import Callable
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))

from support.modem_channel import lost, noise, payloads_for, through  # pyright: ignore[reportMissingImports]

__all__ = ["cpu_seconds", "lost", "noise", "payloads_for", "row", "snr_at_one_percent", "through"]

#: Sends something at an SNR in dB, and returns how many packets were lost, of how many.
Trial = Callable[[float], tuple[int, int]]


def snr_at_one_percent(trial: Trial, from_db: float, packets: int) -> float:
    """Climbs from `from_db` in half decibels, and interpolates the logarithm of the loss. NaN if it never falls."""

    def loss(snr_db: float) -> float:
        failed = sent = 0
        while sent < packets and failed < packets / 40:
            more_failed, more_sent = trial(snr_db)
            failed, sent = failed + more_failed, sent + more_sent
        return max(failed, 0.5) / sent

    snr_db = from_db
    while (above := loss(snr_db)) <= 0.01:
        snr_db -= 1
    for _ in range(40):
        below = loss(snr_db + 0.5)
        if below <= 0.01:
            return snr_db + 0.5 * math.log(above / 0.01) / math.log(above / below)
        snr_db, above = snr_db + 0.5, below
    return math.nan


def cpu_seconds(work: Callable[[], object], calls: int = 1) -> float:
    """Processor time for one call: the best of five rounds, after one call to warm up."""
    work()
    best = math.inf
    for _ in range(5):
        began = time.process_time()
        for _ in range(calls):
            work()
        best = min(best, (time.process_time() - began) / calls)
    return best


def row(label: str, *cells: object) -> None:
    print(f"{label:<58}" + "".join(f"{cell!s:>16}" for cell in cells), flush=True)
