"""What a receiver's converter does to a signal that is too loud for it. Full scale is 1, for I and for Q."""

import math

import numpy as np
from numpy.typing import NDArray

from .snrs import to_db

_DRIVES_DBFS = np.arange(-12, 60.1, 0.5)


def _limited(level_dbfs: float) -> tuple[float, float]:
    """The gain of a limiter on a Gaussian signal of this level, and its output's power over its input's."""
    limit = math.sqrt(2 * 10 ** (-min(max(level_dbfs, -40), 60) / 10))
    gain = math.erf(limit / math.sqrt(2))
    return gain, gain + limit**2 * (1 - gain) - limit * math.sqrt(2 / math.pi) * math.exp(-(limit**2) / 2)


def clipping_distortion(level_dbfs: float) -> float:
    """What limiting adds to a Gaussian signal that arrives at this level, over what is left of it."""
    gain, power = _limited(level_dbfs)
    return max(power / gain**2 - 1, 0.0)


_READ_DBFS = [drive + to_db(_limited(drive)[1]) for drive in _DRIVES_DBFS]
_LEFT_DB = [-to_db(clipping_distortion(drive)) for drive in _DRIVES_DBFS]


def window_dbfs(samples: NDArray[np.complex64]) -> float:
    """The level of a sounding: that of its window's middle half, where the burst is sure to be."""
    middle = samples[len(samples) // 4 : -len(samples) // 4]
    return max(to_db(float(np.vdot(middle, middle).real) / len(middle)), -200.0)


def clipped_snr_db(read_dbfs: float) -> float:
    """The most that a data slot can count on where the converter's output has this level.

    A sounding's own estimate is no guide, since its QPSK bears clipping far better than QAM or a relayed signal does.

    >>> [round(clipped_snr_db(level)) for level in (-6, 0, 3)]
    [31, 10, 2]
    """
    return float(np.interp(read_dbfs, _READ_DBFS, _LEFT_DB, left=math.inf))
