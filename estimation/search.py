"""Finds every occurrence of a known waveform in a stream of samples of any length."""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft, ndimage

from .twins import Twins
from .waveform import Detection, Waveform

Samples = NDArray[np.complex64]
Floats = NDArray[np.float32]

# Noise passes in one cell of the search out of e²⁷ = 5·10¹¹.
_THRESHOLD = 27.0
# A hint only earns its offset a proper search, so it may be wrong more often.
_HINT_THRESHOLD = 13.0
_MAX_HINTS = 32
_SHORT_SHARE = 0.02
_CARRIER_SHARES = (0.2, 0.8)
_NEAR_CFO, _NEAR_STEPS = 0.02, 32


class PilotFinder:
    """Searches recordings for `pilot`, the samples that were sent, at the recordings' sample rate.

    Every carrier offset within ±`max_cfo` cycles a sample is tried, which takes time in proportion. Without
    `max_cfo`, offsets within ±`near_cfo` are, and the rest of the band is searched less sensitively, by
    products of samples a little apart, which no offset changes.
    """

    def __init__(self, pilot: ArrayLike, max_cfo: float | None = None) -> None:
        if max_cfo is not None and not 0 <= max_cfo <= 0.5:
            raise ValueError(f"max_cfo is in cycles a sample, from 0 to 0.5, not {max_cfo}")
        self._waveform = Waveform(np.asarray(pilot, np.complex128))
        self._pilot = self._waveform.samples.astype(np.complex64)
        self._length = length = len(self._pilot)
        self._wide = max_cfo is None
        self.near_cfo: float = min(_NEAR_CFO, _NEAR_STEPS / (2 * length)) if max_cfo is None else max_cfo
        # Occurrences closer than this are one, seen through echoes or through the pilot's own repetitions.
        self._apart = 3 * length // 4
        self._size = max(1 << 14, 1 << (4 * length - 1).bit_length())
        self._spectrum = np.asarray(fft.fft(self._pilot, self._size)).conj()
        # An offset is a shift of the spectrum by whole bins; half a cycle over the pilot apart loses 0.9 dB at most.
        self._stride = self._size // (2 * length)
        steps = math.ceil(self.near_cfo * self._size / self._stride - 0.5)
        self._shifts = {step * self._stride for step in range(-steps, steps + 1)}
        likeness = np.abs(np.asarray(fft.ifft(np.abs(self._spectrum) ** 2))[1 : length // 4])
        self._lag = 1 + int(np.argmax(likeness <= max(0.3, likeness.min())))
        products = _products(self._pilot, self._lag)
        self._products = np.asarray(fft.fft(products / max(np.linalg.norm(products), 1e-30), self._size)).conj()
        self._carrier = _split_carrier(self._pilot, self._size)

    @cached_property
    def _twins(self) -> Twins:
        return Twins(self._pilot)

    @property
    def confuses_delay_and_offset(self) -> bool:
        """Whether the pilot is nearly the same a little later on another carrier, as a plain chirp is."""
        return self._twins.confusing

    def find(self, blocks: Iterable[ArrayLike]) -> Iterator[Detection]:
        """Occurrences that lie wholly within the stream, in order. How it is cut into blocks does not matter."""
        held, first, own_from = np.empty(0, np.complex64), 0, 0
        hop = self._size - self._length + 1 - 2 * self._apart
        for block in blocks:
            held = np.concatenate([held, np.asarray(block, np.complex64)])
            while len(held) >= self._size:
                yield from self._search(held[: self._size], first, own_from, hop + self._apart)
                held, first, own_from = held[hop:], first + hop, self._apart
        if len(held) >= self._length:
            yield from self._search(held, first, own_from, len(held))

    def _search(self, block: Samples, first: int, own_from: int, own_until: int) -> Iterator[Detection]:
        """Reports the places from `own_from` to `own_until`; those outside are context, and another block's."""
        if not block.any():
            return
        values = np.where(np.isfinite(block), block, 0).astype(np.complex128)
        values -= values.mean()
        if not (peak := np.abs(values).max()):
            return
        scaled = (values / peak).astype(np.complex64)
        spectrum, energy = np.asarray(fft.fft(scaled, self._size)), _energies(scaled, self._length)
        best, best_shift = np.zeros(len(energy), np.float32), np.zeros(len(energy), np.int64)
        plain = np.zeros(len(energy), bool)
        for shift in sorted(self._shifts | self._hints(scaled) if self._wide else self._shifts):
            shifted = np.roll(spectrum, -shift)
            share, needed = _match(shifted * self._spectrum, energy, self._length, _THRESHOLD)
            passed = share > needed
            plain |= passed
            if self._carrier:
                passed |= self._passes_without_carrier(shifted, energy)
            better = np.flatnonzero(passed)
            better = better[share[better] > best[better]]
            best[better], best_shift[better] = share[better], shift
        matches = [(place, int(best_shift[place]) / self._size) for place in _peaks(best, self._apart)]
        if slides := bool(matches and self._twins):
            matches = sorted(self._twins.best(scaled, *one, 0.5 if self._wide else self.near_cfo) for one in matches)
        last = -self._length
        for place, cfo in matches:
            if own_from <= place < own_until and place - last > self._apart:
                stretch, among_others = values[place : place + self._length], not slides and not plain[place]
                if found := self._waveform.fit(stretch, first + place, cfo, among_others, among_chirps=slides):
                    last = place
                    yield found

    def _passes_without_carrier(self, spectrum: NDArray[np.complexfloating], energy: Floats) -> NDArray[np.bool_]:
        """Every burst of a keyed carrier matches the pilot's carrier, so on a busy channel chance explains much.

        With the carrier taken out of both the pilot and each stretch, only the keying is compared.
        """
        assert self._carrier
        carrier, keying = self._carrier
        held = np.abs(np.asarray(fft.ifft(spectrum * carrier, overwrite_x=True))[: len(energy)]) ** 2
        share, needed = _match(spectrum * keying, np.maximum(energy - held, 1e-3 * energy), self._length, _THRESHOLD)
        return share > needed

    def _hints(self, block: Samples) -> set[int]:
        """Shifts outside the near range at which the pilot seems to be."""
        products = _products(block, self._lag)
        spectrum = np.asarray(fft.fft(products, self._size))
        length = self._length - self._lag
        share, needed = _match(spectrum * self._products, _energies(products, length), length, _HINT_THRESHOLD)
        places = sorted(_peaks(np.where(share > needed, share, 0), self._apart), key=lambda place: -share[place])
        shifts, bins = set(), fft.next_fast_len(4 * self._length) or 0
        for place in places[:_MAX_HINTS]:
            tone = np.abs(np.asarray(fft.fft(block[place : place + self._length] * self._pilot.conj(), bins)))
            cfo = (int(tone.argmax()) / bins + 0.5) % 1 - 0.5
            if abs(cfo) > self.near_cfo:
                shifts.add(round(cfo * self._size / self._stride) * self._stride)
        return shifts


def _split_carrier(pilot: Samples, size: int) -> tuple[Samples, Samples] | None:
    """Conjugate spectra of a keyed pilot's carrier and of the rest, each of unit energy; None for any other."""
    lines = np.abs(np.asarray(fft.fft(pilot, size))) ** 2 / len(pilot)
    keyed = np.abs(pilot).std() > 0.6 * np.abs(pilot).mean()
    if not keyed or not _CARRIER_SHARES[0] < lines.max() < _CARRIER_SHARES[1]:
        return None
    tone = np.exp(2j * np.pi * int(lines.argmax()) / size * np.arange(len(pilot))) / math.sqrt(len(pilot))
    rest = pilot - tone * np.vdot(tone, pilot)
    carrier, keying = (np.asarray(fft.fft(part / np.linalg.norm(part), size)).conj() for part in (tone, rest))
    return carrier.astype(np.complex64), keying.astype(np.complex64)


def _products(samples: Samples, lag: int) -> Samples:
    products = samples[lag:] * samples[:-lag].conj()
    return products - products.mean()


def _energies(samples: Samples, length: int) -> Floats:
    """Of each stretch of that length; never so small that the transform's rounding could look like a match."""
    sums = np.r_[0, np.cumsum(samples.real**2 + samples.imag**2, dtype=np.float64)]
    return np.maximum(sums[length:] - sums[:-length], 1e-10 * sums[-1] + 1e-30).astype(np.float32)


def _match(
    cross_spectrum: NDArray[np.complexfloating], energy: Floats, length: int, threshold: float
) -> tuple[Floats, float]:
    """The share of each stretch's energy that the template explains, and the share that chance does not reach.

    Among n independent values, noise explains a share s with probability (1 − s)ⁿ⁻¹, and 1/n on average.
    Taking n from that average makes the test hold for coloured noise, tones and other signals too.
    """
    matches = np.asarray(fft.ifft(cross_spectrum, overwrite_x=True))[: len(energy)]
    share: Any = (np.real(matches) ** 2 + np.imag(matches) ** 2) / energy
    # Silent stretches say nothing of the noise, and in a short recording the pilot itself would swamp the average.
    live = share[energy > 2 * energy.min()] if energy.max() > 1e6 * energy.min() else share
    typical = float(live.mean()) if len(live) >= length else min(float(live.mean()), _SHORT_SHARE)
    independent = min(1 / max(typical, 1e-12), length)
    return share, -math.expm1(-threshold / max(independent - 1, 1))


def _peaks(heights: Floats, apart: int) -> Iterator[int]:
    if not heights.any():
        return
    last = -apart - 1
    for place in np.flatnonzero((heights > 0) & (heights == ndimage.maximum_filter1d(heights, 2 * apart + 1))).tolist():
        if place - last > apart:
            yield place
            last = place
