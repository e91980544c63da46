"""A transmitter in the simulated air that is none of its radios."""

import math
from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import NDArray

from ._kernels import STEADY, TAPS, Planar, add_path, planar
from .bands import Samples


class Loop:
    """Samples at the band rate that repeat. Any number of interferers may send one."""

    def __init__(self, samples: Samples) -> None:
        self.signal, self.length = planar(samples), len(samples)


class Interferer:
    """Sends ``loop`` over and over from true time ``start_s()``, ``offset_hz`` off the centre.

    ``spells(from_s, to_s)`` gives the true times between which it is on. ``snr(radio, seconds)`` is the linear Es/N0
    with which a radio would hear it if the loop's mean power were 1.
    """

    def __init__(
        self,
        loop: Loop,
        offset_hz: float,
        start_s: Callable[[], float],
        spells: Callable[[float, float], Iterable[tuple[float, float]]],
        snr: Callable[[str, float], float],
    ) -> None:
        self._signal, self._length = loop.signal, loop.length
        self._offset_hz, self._start_s, self._spells, self._snr = offset_hz, start_s, spells, snr

    def add_to(
        self,
        total: Planar,
        radio: str,
        origin_s: float,
        sample_s: float,
        error_hz: float,
        band_rate: float,
        amplitude: float,
        taps: NDArray[np.float32],
    ) -> None:
        """Adds what a radio hears, whose oscillator is ``error_hz`` off. ``amplitude`` is that of an SNR of 1."""
        count = total.shape[1]
        if not (spells := list(self._spells(origin_s, origin_s + count * sample_s))):
            return
        heard, hz = np.zeros_like(total), self._offset_hz - error_hz
        gain = complex(amplitude * math.sqrt(self._snr(radio, origin_s + count * sample_s / 2)))
        place, ratio = (origin_s - self._start_s()) * band_rate, sample_s * band_rate
        first, last = (math.floor(at / self._length) for at in (place - TAPS, place + count * ratio + TAPS))
        for lap in range(first, last + 1):
            at = place - lap * self._length
            add_path(heard, self._signal, taps, at, ratio, gain, hz * origin_s, hz * sample_s, STEADY)
        for spell in spells:
            on = slice(*(max(math.ceil((at - origin_s) / sample_s), 0) for at in spell))
            total[:, on] += heard[:, on]
