"""What a sounding says of the SNR that data would have behind the equaliser."""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from ._burst import DEFAULT_MAX_CFO, as_samples, decibels, find_copy
from ._layout import Layout
from ._plan import SLOT_PREAMBLE

_FEWEST_PILOTS = 32
# A data slot knows its paths from fewer symbols than a sounding does. That costs a little, and a share of
# whatever the echoes cost beyond a shallow notch's loss.
_TRAINING_LOSS_DB = 0.1
_SHALLOW_DB, _DEEP_SHARE = 4.0, 0.08


@lru_cache(maxsize=128)
def _layout(pilots: bytes) -> Layout:
    template = np.frombuffer(pilots, np.complex64).copy()
    if len(template) < _FEWEST_PILOTS or not np.allclose(np.abs(template), 1, atol=1e-3):
        raise ValueError(f"a sounding needs at least {_FEWEST_PILOTS} pilot symbols, each of unit power")
    every = np.arange(len(template), dtype=np.uint32)
    return Layout(template, every, every[:0], min(SLOT_PREAMBLE, len(template)))


def equalised_snr_db(window: ArrayLike, pilots: ArrayLike, snr_db: float, max_cfo: float = DEFAULT_MAX_CFO) -> float:
    """The SNR that a data slot would have after the equaliser, on the link that brought the sounding in `window`.

    The sounding is `shape(pilots)`, and `snr_db` is its plain estimate, which counts every path's energy. That comes
    back unchanged if no echo shows, and the result is never above it.
    """
    layout = _layout(as_samples(pilots).tobytes())
    copy = find_copy(window, layout, max_cfo, len(layout.template))
    if copy is None or not copy.echoes:
        return snr_db
    left_db = decibels(copy.snr)
    left_db -= _TRAINING_LOSS_DB + _DEEP_SHARE * max(snr_db - left_db - _SHALLOW_DB, 0.0)
    return min(snr_db, round(left_db, 2))
