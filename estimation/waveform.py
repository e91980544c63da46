"""Fits a known waveform of any kind to one place in a recording: carrier offset, channel taps, SNR."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .snr import cramer_rao_db

Complex = NDArray[np.complex128]

MIN_PILOT_SAMPLES = 48
MAX_PILOT_SAMPLES = 1 << 18
_SILENT = 1e-4  # of the pilot's typical power
_GAP = 32  # so many silent samples in a row are a pause, not a zero crossing
_REACHES = (0, 1, 2, 4, 6, 8, 12, 16, 24, 32, 48, 64)
_PARTS = 4


@dataclass(frozen=True, slots=True)
class Detection:
    """One occurrence of a known waveform."""

    sample: int
    """Where the pilot's first sample falls, by the strongest path."""
    cfo: float
    """Carrier offset in cycles a sample."""
    snr_db: float
    """Per sample, while the pilot is on."""
    std_db: float
    """The standard deviation of `snr_db`."""
    taps: int
    """How many the channel needed."""


class Waveform:
    """A pilot without the silence at its ends, and all that can be worked out before a recording is seen."""

    def __init__(self, pilot: Complex) -> None:
        if pilot.ndim != 1 or not np.isfinite(pilot).all() or not pilot.any():
            raise ValueError("the pilot is silent or holds values that are not numbers")
        power = np.abs(pilot / np.abs(pilot).max()) ** 2
        loud = power > _SILENT * (power @ power) / power.sum()
        self.lead = int(loud.argmax())
        span = slice(self.lead, len(pilot) - int(loud[::-1].argmax()))
        length = span.stop - span.start
        if not MIN_PILOT_SAMPLES <= length <= MAX_PILOT_SAMPLES:
            raise ValueError(
                f"the pilot is on for {length:,} samples; it needs {MIN_PILOT_SAMPLES} to {MAX_PILOT_SAMPLES:,}"
            )
        self.samples = pilot[span] / np.abs(pilot).max() / math.sqrt(power[span].sum())
        """Of unit energy."""
        pauses = np.convolve(loud[span], np.ones(_GAP), "valid") == 0
        on = np.convolve(pauses, np.ones(_GAP)) == 0

        # What came before and after the pilot is unknown, and reaches into its ends through the channel.
        # So the fit leaves out as many samples at each end as its widest set of taps spans.
        self._reach = reach = max(size for size in _REACHES if size <= length // 10)
        self._rows = length - 2 * reach
        self._on = max(int(on[reach : length - reach].sum()), 1)
        gram = self._gram()
        self._bases = {}
        for size in (size for size in _REACHES if size <= reach):
            chosen = slice(reach - size, reach + size + 1)
            values, vectors = np.linalg.eigh(gram[chosen, chosen])
            # An oversampled pilot does not excite every mix of taps.
            kept = values > 1e-9 * values[-1]
            self._bases[size] = (chosen, vectors[:, kept] / np.sqrt(values[kept]))
        energy = np.cumsum(np.abs(self.samples) ** 2)
        self._cuts = np.searchsorted(energy, np.arange(_PARTS) / _PARTS)

    def _gram(self) -> Complex:
        """Entry [i, j] is the product of the pilot from sample i on with the pilot from j on."""
        pilot, rows, taps = self.samples, self._rows, 2 * self._reach + 1
        gram = np.empty((taps, taps), np.complex128)
        for lag in range(taps):
            sums = np.r_[0, np.cumsum(pilot[: len(pilot) - lag].conj() * pilot[lag:])]
            first = np.arange(taps - lag)
            gram[first, first + lag] = sums[first + rows] - sums[first]
            gram[first + lag, first] = gram[first, first + lag].conj()
        return gram

    def fit(
        self, received: Complex, place: int, cfo: float, among_others: bool = False, among_chirps: bool = False
    ) -> Detection | None:
        """Measures the samples that line up with the pilot at `place`; None if only part of it is there.

        `among_others`: bursts much like the pilot are about, so each of its pulses must be there too.
        `among_chirps`: other chirps match some of its symbols wholly and the rest not at all, so all must match alike.
        """
        time = np.arange(len(received)) - (len(received) - 1) / 2
        inner = slice(self._reach, self._reach + self._rows)
        dc, signal, noise, taps = 0j, 0.0, 0.0, 1
        for _ in range(12):
            turn = np.exp(-2j * np.pi * cfo * time[inner])
            values = (received[inner] - dc) * turn
            model, signal, noise, taps = self._best_model(values)
            ramp = time[inner] * model
            ramp -= model * (np.vdot(model, ramp) / max(np.vdot(model, model).real, 1e-300))
            spread = np.vdot(ramp, ramp).real
            if signal <= 0 or spread <= 0:
                return None
            step = np.vdot(ramp, values - model).imag / spread
            shift = np.mean((values - model) * turn.conj())
            cfo, dc = cfo + float(step) / (2 * np.pi), dc + shift
            if step**2 * spread + abs(shift) ** 2 * self._rows < 0.05 * noise:
                break
        if not self._is_whole((received - dc) * np.exp(-2j * np.pi * cfo * time)):
            return None
        if among_others and self._lacks_a_pulse((received - dc) * np.exp(-2j * np.pi * cfo * time)):
            return None
        if among_chirps and self._is_patchy((received - dc) * np.exp(-2j * np.pi * cfo * time)):
            return None
        snr = signal / self._on / noise
        snr_db, std_db = 10 * math.log10(snr), cramer_rao_db(snr, max(self._on - taps, 1))
        return Detection(place - self.lead, float(cfo), round(snr_db, 2), round(std_db, 2), taps)

    def _best_model(self, values: Complex) -> tuple[Complex, float, float, int]:
        """The fitted samples, their energy, the noise power and the taps, for the best span of taps."""
        matches = np.correlate(self.samples, values, "valid").conj()
        total = np.vdot(values, values).real
        choices = []
        for size, (chosen, basis) in self._bases.items():
            weights = basis.conj().T @ matches[chosen]
            explained, rank = np.vdot(weights, weights).real, basis.shape[1]
            # 32-bit samples hold nothing below about −120 dB.
            noise = max(total - explained, 1e-12 * total, 1e-300) / (self._rows - rank - 1.5)
            # The noise is already unbiased; the rest makes further taps prove themselves.
            cost = math.log(noise) + 1.5 * rank / self._rows
            choices.append((cost, size, explained - rank * noise, noise, basis @ weights))
        _, size, signal, noise, channel = min(choices, key=lambda choice: choice[0])
        pilot = self.samples[self._reach - size : self._reach + size + self._rows]
        return np.convolve(pilot, channel[::-1], "valid"), signal, noise, 2 * size + 1

    def _lacks_a_pulse(self, values: Complex) -> bool:
        """Whether a sample falls short of what the nearest three paths give, by much and beyond the noise."""
        paths = np.stack([np.roll(self.samples, lag) for lag in (-1, 0, 1)], axis=1)[1:-1]
        values = values[1:-1]
        model = paths @ np.linalg.lstsq(paths, values)[0]
        short = ((model - values) * np.exp(-1j * np.angle(model))).real
        noise = np.median(np.abs(values - model)) / 1.177  # in one dimension, from the median of a Rayleigh
        return bool(short.max() > max(4.5 * noise, 0.33 * np.abs(model).max()))

    def _is_whole(self, values: Complex) -> bool:
        """Another field of a packet may share a stretch with the pilot; then some quarter does not match."""
        parts = np.add.reduceat(values * self.samples.conj(), self._cuts)
        shares = np.add.reduceat(np.abs(self.samples) ** 2, self._cuts)
        total = parts.sum()
        return bool(((parts * total.conjugate()).real > 0.4 * shares * abs(total) ** 2).all())

    def _is_patchy(self, values: Complex) -> bool:
        """Whether its sixteenths differ by more than noise explains, and by much beside what they share."""
        cuts = np.searchsorted(np.cumsum(np.abs(self.samples) ** 2), np.arange(16) / 16)
        parts, shares = (np.add.reduceat(one * self.samples.conj(), cuts) for one in (values, self.samples))
        shared = abs(parts.sum()) ** 2
        scatter = np.sum(np.abs(parts) ** 2 / np.real(shares)) - shared
        return bool(scatter > max(shared, 100 * (np.vdot(values, values).real - shared - scatter) / len(values)))
