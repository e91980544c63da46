"""SNRs in dB, and the rate that one supports."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...modem import Code, Rate
from .pinned_code import pinned_rate


def to_db(snr: float) -> float:
    return 10 * math.log10(snr) if snr > 0 else -math.inf


def working_rate(code: Code, snr_db: float, margin_db: float) -> Rate | None:
    """The fastest rate that has this margin, if any has."""
    rate = code.choose_rate(snr_db, margin_db)
    return rate if rate.threshold_db + margin_db <= snr_db else None


def working_indices(code: Code, snrs_db: ArrayLike, margin_db: float) -> NDArray[np.intp]:
    """The index of each SNR's ``working_rate``, and -1 for none."""
    found = np.searchsorted([rate.threshold_db + margin_db for rate in code.rates], snrs_db, side="right") - 1
    return np.where(found >= pin.index, pin.index, -1) if (pin := pinned_rate(code)) else np.asarray(found)
