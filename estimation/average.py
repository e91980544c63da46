"""The recent mean of a link's SNR."""

import math
from collections import deque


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
