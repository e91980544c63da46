"""An estimate of SNR, and the running average of such estimates."""

import math
from collections import deque
from dataclasses import dataclass
from typing import Literal

CEILING_DB = 35.0
"""The highest SNR that is reported; a stronger link reads as this."""


def to_db(snr: float) -> float:
    return 10 * math.log10(snr) if snr > 0 else -math.inf


@dataclass(frozen=True, slots=True)
class SnrEstimate:
    """One reading of a link from a pilot burst.

    At the floor nothing was found, so `start`, `cfo` and `signal_power` describe the best match in the noise.
    """

    snr_db: float
    """Es/N0 after the matched filter, rounded to 0.01 dB."""
    std_db: float
    """The Cramér–Rao bound on its standard deviation at that SNR."""
    bound: Literal["floor", "ceiling"] | None
    """Set when the link is outside the estimator's range and `snr_db` is the end of that range."""
    start: float
    """Where in the window the burst's first sample falls."""
    cfo: float
    """Carrier offset in cycles a sample."""
    signal_power: float
    """Of a symbol, after a matched filter of unit energy."""
    noise_power: float
    """At the same place; for white noise it is also the power of a sample."""


def cramer_rao_db(snr: float, count: float) -> float:
    """The least standard deviation in dB of a linear SNR ρ read from N known values: var ρ = (2ρ + ρ²)/N."""
    return 10 / math.log(10) * math.sqrt((2 / snr + 1) / count)


class RunningAverage:
    """The mean of the last `window` readings, taken in linear terms, as a fading link's mean SNR is."""

    def __init__(self, window: int) -> None:
        if window < 1:
            raise ValueError(f"an average needs a window of at least 1, not {window}")
        self._snrs: deque[float] = deque(maxlen=window)

    def add(self, snr_db: float) -> None:
        """Takes a reading; once the window is full, the oldest drops out."""
        if not math.isfinite(snr_db):
            raise ValueError(f"cannot average an SNR of {snr_db} dB")
        self._snrs.append(10 ** (snr_db / 10))

    @property
    def mean_db(self) -> float | None:
        """None until there is a reading."""
        return 10 * math.log10(math.fsum(self._snrs) / len(self._snrs)) if self._snrs else None
