"""A spectrum monitor on each device's transmit port. It knows what left, and nothing of what a driver meant."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import scipy.fft

from ..bands import BandPlan, Samples

Cause = Literal["samples", "calibration", "tone generator", "oscillator leak", "gain spike"]

_FRAME = 64
_WINDOW = np.hanning(_FRAME + 2)[1:-1].astype(np.float32)
# A band is in use above this share of its nominal power, and of the strongest band's.
_OF_NOMINAL, _OF_STRONGEST = 1e-4, 0.1
_BRIDGED_FRAMES = 2
_KEPT = 100_000


@dataclass(frozen=True)
class Radiation:
    """Something that left a virtual device's transmit port, in true time. What still goes on ends at infinity."""

    radio: str
    cause: Cause
    low_hz: float
    high_hz: float
    start_s: float
    end_s: float
    band: int | None = None
    """For samples, the band that they lay in, if any. Their edges are good to 64 samples."""


class Monitor:
    def __init__(self, radio: str, plan: BandPlan) -> None:
        self._radio, self._plan = radio, plan
        self._ended: deque[Radiation] = deque(maxlen=_KEPT)
        self._tones: dict[tuple[Cause, float], Radiation] = {}
        self._bursts: dict[int, Radiation] = {}
        self._rest, self._rest_at = np.zeros(0, np.complex64), 0
        self._masks, self._masks_rate = np.zeros((_FRAME, 0), np.float32), 0.0

    def radiated(self) -> list[Radiation]:
        return [*self._ended, *self._tones.values(), *self._bursts.values()]

    def blip(self, cause: Cause, hz: float, start_s: float, duration_s: float) -> None:
        self._ended.append(Radiation(self._radio, cause, hz, hz, start_s, start_s + duration_s))

    def tones(self, sounding: set[tuple[Cause, float]], now_s: float) -> None:
        """The steady tones from now on, each with its frequency."""
        for tone in self._tones.keys() - sounding:
            self._ended.append(replace(self._tones.pop(tone), end_s=now_s))
        for cause, hz in sounding - self._tones.keys():
            self._tones[cause, hz] = Radiation(self._radio, cause, hz, hz, now_s, math.inf)

    def samples(
        self, first: int, samples: Samples | None, rate: float, tuned_hz: float, seconds: Callable[[float], float]
    ) -> None:
        """Takes what the converter sends next, from the index ``first``; None is silence."""
        if samples is None and not len(self._rest):
            return
        if len(self._rest):
            first = self._rest_at
        samples = np.zeros(_FRAME - len(self._rest), np.complex64) if samples is None else samples
        samples = np.concatenate([self._rest, samples])
        whole = len(samples) // _FRAME * _FRAME
        self._rest, self._rest_at = samples[whole:], first + whole
        spectra = np.asarray(scipy.fft.fft(samples[:whole].reshape(-1, _FRAME) * _WINDOW))
        power = np.abs(spectra) ** 2 @ self._band_masks(rate)
        floor = _OF_NOMINAL * self._plan.nominal_amplitude**2
        used = power > np.maximum(_OF_STRONGEST * power.max(axis=1, keepdims=True, initial=0), floor)
        for band in np.flatnonzero(used.any(axis=0)).tolist():
            edges = np.flatnonzero(np.diff(used[:, band], prepend=False, append=False)).tolist()
            for start, end in zip(edges[::2], edges[1::2], strict=True):
                self._extend(band, seconds(first + start * _FRAME), seconds(first + end * _FRAME), rate, tuned_hz)

    def _extend(self, band: int, start_s: float, end_s: float, rate: float, tuned_hz: float) -> None:
        plan, last = self._plan, self._bursts.get(band)
        if last and start_s - last.end_s < (_BRIDGED_FRAMES + 0.5) * _FRAME / rate:
            self._bursts[band] = replace(last, end_s=end_s)
            return
        if last:
            self._ended.append(last)
        inside = band < plan.bands
        centre_hz, reach_hz = (tuned_hz + plan.offsets_hz[band], plan.reach_hz) if inside else (tuned_hz, rate / 2)
        self._bursts[band] = Radiation(
            self._radio, "samples", centre_hz - reach_hz, centre_hz + reach_hz, start_s, end_s, band if inside else None
        )

    def _band_masks(self, rate: float) -> np.ndarray:
        """Sums a frame's bins into the mean power in each band, and last into that outside all of them."""
        if rate != self._masks_rate:
            apart = np.abs(np.fft.fftfreq(_FRAME, 1 / rate)[:, None] - np.array(self._plan.offsets_hz))
            nearest = np.where(
                apart.min(axis=1) < self._plan.reach_hz + 2 * rate / _FRAME, apart.argmin(axis=1), self._plan.bands
            )
            masks = (nearest[:, None] == np.arange(self._plan.bands + 1)) / (_FRAME * np.sum(_WINDOW**2))
            self._masks, self._masks_rate = masks.astype(np.float32), rate
        return self._masks
