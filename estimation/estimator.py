"""SNR from a pilot burst at a roughly known place.

A grid search finds the burst. Gauss–Newton steps then remove its fractional timing, carrier offset and
sample-clock drift, any of which would otherwise count as noise. Last comes a least-squares fit on the
matched filter's output, in which each tap beside the main one must earn its place: that keeps a flat
channel at the Cramér–Rao bound. Where those taps show echoes, a wider fit counts the energy of every path. If a
tone or an IQ image explains part of what the fit leaves, it is taken from the window, and all this is done again.
"""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import kernels
from .echoes import EchoFit
from .interference import MAX_FAULTS, Fit, shows_fault, without_fault, without_tones
from .snr import CEILING_DB, SnrEstimate, cramer_rao_db

# The burst's energy over the noise in one symbol, at the floor. A reading there is good to 1 dB, and noise
# alone reaches it about once in e⁴⁰ cells of the search.
_FLOOR_ENERGY = 40.8
# Noise alone makes a term explain this many times its variance once in 8,000 fits.
_SIGNIFICANT = 9.0
_SIDE_TAPS = (-4, -3, -2, -1, 1, 2, 3, 4, 5)
# Noise alone makes the side taps together explain this many times its variance once in 10⁸ fits.
_ECHOING = 37.0
_PHASES = 256  # timing error from rounding to one of them is 60 dB down
_MARGIN = 4  # samples by which a delayed pulse spreads at each end
_MAX_STEPS = 8
# A fault that so many symbols do not show costs about 0.2 dB.
_GLANCE = 256
_MAIN, _RAMP, _SLOPE, _DRIFT = range(4)


class PilotEstimator:
    """Measures bursts that are the full convolution of `symbols`, upsampled by `sps`, with `pulse`."""

    def __init__(self, symbols: ArrayLike, pulse: ArrayLike, sps: int) -> None:
        self._symbols = np.ascontiguousarray(symbols, np.complex64)
        taps = np.asarray(pulse, np.float64)
        if self._symbols.ndim != 1 or len(self._symbols) < 32 or not self._symbols.any():
            raise ValueError("an SNR estimate needs a row of at least 32 pilot symbols")
        if sps < 2 or taps.ndim != 1 or not taps.any():
            raise ValueError("an SNR estimate needs a pulse of at least 2 samples a symbol")
        taps = taps / np.linalg.norm(taps)
        count = len(self._symbols)
        self._sps = int(sps)
        self._pulse = taps.astype(np.float32)
        self._bank = _delayed_pulses(taps)
        self._length = (count - 1) * sps + len(taps)
        terms = _terms(self._symbols.astype(np.complex128), taps, sps)
        self._terms = np.ascontiguousarray(np.stack([terms.real, terms.imag], axis=1))
        self._gram = np.einsum("im,jm->ij", terms.conj(), terms)
        self._step_solver = np.linalg.pinv(self._gram[:4, :4])
        self._solver = np.linalg.pinv(self._gram)
        self._echoes = EchoFit(self._symbols.astype(np.complex128), taps, self._sps)
        self.floor_db: float = round(10 * math.log10(_FLOOR_ENERGY / count), 2)
        """The weakest link that can be told from noise."""

    def measure(self, window: ArrayLike, max_cfo: float) -> SnrEstimate:
        """Reads the burst somewhere in `window`, within ±`max_cfo` cycles a sample of its centre."""
        samples = np.ascontiguousarray(window, np.complex64)
        if samples.ndim != 1 or len(samples) < self._length:
            raise ValueError(f"a window of {samples.size} samples cannot hold a burst of {self._length}")
        if not 0 <= max_cfo <= 0.5:
            raise ValueError(f"max_cfo is in cycles a sample, from 0 to 0.5, not {max_cfo}")
        peak = float(np.abs(samples.view(np.float32)).max())
        if not math.isfinite(peak):
            return self.measure(np.where(np.isfinite(samples), samples, 0), max_cfo)
        if peak == 0:
            return self._estimate(0.0, 0.0, 0.0, 0.0)
        # At full scale, no product of samples overflows or vanishes.
        raw = (samples.view(np.float32) / np.float32(peak)).view(np.complex64)
        samples = without_tones(raw)
        estimate, fit = self._measure(samples, peak, max_cfo)
        if samples is raw and not shows_fault(
            raw, fit._replace(errors=fit.errors[:_GLANCE], places=fit.places[:_GLANCE])
        ):
            return estimate
        for _ in range(MAX_FAULTS):
            if (cleaned := without_fault(samples, fit)) is None:
                break
            samples = cleaned
            estimate, fit = self._measure(samples, peak, max_cfo)
        return estimate

    def _measure(self, samples: kernels.Samples, scale: float, max_cfo: float) -> tuple[SnrEstimate, Fit]:
        """One reading, which counts all as noise but the burst and DC. The window was `scale` times `samples`."""
        dc = complex(samples.sum(dtype=np.complex128)) / len(samples)
        pad = _MARGIN + 4 * self._sps
        planes = np.zeros((2, len(samples) + 2 * pad), np.float32)
        kernels.derotate(samples, dc, 1.0, 0.0, pad, planes)
        middle, cfo = self._search(planes, pad, len(samples) - self._length + 1, max_cfo)

        count = len(self._symbols)
        received = np.empty((1, 2, count))
        matches = np.empty(len(self._terms) + 1, np.complex128)
        start, drift = middle, 0.0
        first = spacing = 0.0
        for remaining in range(_MAX_STEPS, 0, -1):
            start = middle - drift / 2
            kernels.derotate(samples, dc, 1.0, cfo, pad, planes)
            first, spacing = start + pad - _MARGIN, self._sps + drift / count
            kernels.sample_symbols(planes, self._bank, first, spacing, received[0])
            kernels.project(self._terms, received[0], matches)
            kernels.project(received, received[0], matches[-1:])
            step = self._step(matches) if remaining > 1 else None
            if step is None:
                break
            cfo, middle, drift = cfo + step[0], middle + step[1], drift + step[2]
        signal, noise = self._fit(received[0], matches, cfo)
        if echoing := self._side_energy(matches) > _ECHOING * noise:
            both = np.empty((3, 2, count))
            both[0] = received[0]
            kernels.sample_symbols(planes, self._bank, first + self._sps / 2, spacing, both[1])
            kernels.tone(-cfo * self._sps, both[2])
            joined = both[:, 0] + 1j * both[:, 1]
            signal, noise = self._echoes.fit(joined[:2], joined[2])
            noise = max(noise, 1e-9 * signal)
        estimate = self._estimate(signal * scale**2, noise * scale**2, start, cfo)

        def read(values: kernels.Samples) -> kernels.Samples:
            kernels.derotate(values, 0j, 1.0, cfo, pad, planes)
            kernels.sample_symbols(planes, self._bank, first, spacing, received[0])
            return kernels.joined(received[0])

        symbols = read(samples)
        if not echoing:
            kernels.project(self._terms, received[0], matches)
            kernels.subtract(self._terms, self._solver @ matches[:-1], received[0])
        else:
            left = self._echoes.errors(symbols)
            received[0] = left.real, left.imag
        places = (np.arange(count) * spacing + (start + 0.5)).astype(np.int64)
        snr = 10 ** (estimate.snr_db / 10)
        return estimate, Fit(symbols, kernels.joined(received[0]), places, self._pulse, cfo, snr, read)

    def _side_energy(self, matches: NDArray[np.complex128]) -> float:
        """What the side taps explain beyond the terms of a flat channel."""
        every, flat = matches[:-1], matches[:4]
        return float((np.vdot(every, self._solver @ every) - np.vdot(flat, self._step_solver @ flat)).real)

    def _search(self, planes: NDArray[np.float32], pad: int, lags: int, max_cfo: float) -> tuple[float, float]:
        """The start and carrier offset of the best match on a grid, interpolated."""
        count, sps = len(self._symbols), self._sps
        filtered = np.zeros((2, lags + (count - 1) * sps), np.float32)
        kernels.matched_filter(planes, pad, self._pulse, filtered)
        # Within a segment the carrier turns by an eighth of a cycle at most, which costs 0.2 dB.
        length = max(1, int(1 / max(8 * max_cfo * sps, 8 / count)))
        segments = -(-count // length)
        sums = np.zeros((2, segments, lags), np.float32)
        kernels.segment_sums(filtered, self._symbols, sps, length, sums)
        bins = 1 << (2 * segments - 1).bit_length()
        reach = min(math.ceil(max_cfo * sps * length * bins) + 1, bins // 2)
        spectrum = np.fft.fft(sums[0] + 1j * sums[1], bins, axis=0)
        grid = np.abs(spectrum[np.arange(-reach, reach + 1)])
        row, lag = divmod(int(grid[1:-1].argmax()), lags)
        cfo = (_vertex(grid[:, lag], row + 1) - reach) / (bins * length * sps)
        return _vertex(grid[row + 1], lag), cfo

    def _step(self, matches: NDArray[np.complex128]) -> tuple[float, float, float] | None:
        """Corrections to offset, timing and drift; None once they would change nothing that can be seen."""
        count = len(self._symbols)
        weights = self._step_solver @ matches[:4]
        main = complex(weights[_MAIN])
        signal = abs(main) ** 2 * self._gram[_MAIN, _MAIN].real
        noise = max(matches[-1].real - np.vdot(matches[:4], weights).real, 1e-6 * signal) / count
        if signal <= _FLOOR_ENERGY / 4 * noise:
            return None
        turn = complex(weights[_RAMP] / main).imag
        delay = -complex(weights[_SLOPE] / main).real
        drift = -complex(weights[_DRIFT] / main).real
        gains = [
            abs(main * change) ** 2 * self._gram[term, term].real
            for term, change in ((_RAMP, turn), (_SLOPE, delay), (_DRIFT, drift))
        ]
        if gains[2] < _SIGNIFICANT * noise:
            drift = gains[2] = 0.0
        if sum(gains) < noise:
            return None
        return _limit(turn, 2) / (2 * math.pi * count * self._sps), _limit(delay, 1), _limit(drift, 2)

    def _fit(self, received: NDArray[np.float64], matches: NDArray[np.complex128], cfo: float) -> tuple[float, float]:
        """Signal and noise power in the symbols, each free of the bias that fitting gives it."""
        count, terms = len(self._symbols), len(self._terms)
        # What is left of a DC offset has become a tone, since the carrier offset was taken out.
        dc = np.empty((1, 2, count))
        kernels.tone(-cfo * self._sps, dc[0])
        gram = np.empty((terms + 2, terms + 2), np.complex128)
        gram[:terms, :terms] = self._gram
        kernels.project(self._terms, dc[0], gram[terms])
        gram[:terms, terms] = gram[terms, :terms]
        gram[terms, terms] = count
        gram[:terms, -1], gram[-1, -1] = matches[:-1], matches[-1]
        kernels.project(dc, received, gram[terms, -1:])
        gram[terms, :terms] = gram[:terms, terms].conj()
        gram[-1, :-1] = gram[:-1, -1].conj()

        kernels.eliminate(gram, terms)
        gram[terms, terms] = 0
        energy = gram[-1, -1].real
        if gram[_MAIN, _MAIN].real <= 0:
            return 0.0, energy / count
        kernels.eliminate(gram, _MAIN)
        gram[_MAIN, _MAIN] = 0
        used = kernels.add_significant_terms(gram, count, 2, _SIGNIFICANT)
        residual = max(gram[-1, -1].real, 1e-9 * matches[-1].real)
        # Each term soaks up one symbol's worth of noise; timing and offset, being real, one between them.
        noise = residual / (count - used - 1)
        return max(energy - residual - used * noise, 0.0) / (count - 1), noise

    def _estimate(self, signal: float, noise: float, start: float, cfo: float) -> SnrEstimate:
        count = len(self._symbols)
        snr_db = round(10 * math.log10(signal / noise), 2) if signal > 0 and noise > 0 else -math.inf
        bound = "floor" if snr_db <= self.floor_db else "ceiling" if snr_db >= CEILING_DB else None
        snr_db = min(max(snr_db, self.floor_db), CEILING_DB)
        std_db = round(cramer_rao_db(10 ** (snr_db / 10), count), 2)
        return SnrEstimate(snr_db, std_db, bound, float(start), float(cfo), float(signal), float(noise))


def _limit(value: float, most: float) -> float:
    return min(max(value, -most), most)


def _vertex(values: NDArray[np.floating], index: int) -> float:
    """Where a parabola through a peak and its neighbours is highest."""
    if not 0 < index < len(values) - 1:
        return float(index)
    before, at, after = values[index - 1 : index + 2].tolist()
    curve = 2 * at - before - after
    return index + (_limit((after - before) / (2 * curve), 0.5) if curve > 0 else 0.0)


def _delayed_pulses(pulse: NDArray[np.float64]) -> NDArray[np.float32]:
    """Row p is the pulse delayed by _MARGIN + p / _PHASES samples."""
    # A multiple of 8 taps leaves the vectorised loop no remainder.
    taps = -(-(len(pulse) + 2 * _MARGIN - 1) // 8) * 8
    delays = _MARGIN + np.arange(_PHASES)[:, None] / _PHASES
    spectra = np.fft.rfft(pulse, 4 * taps) * np.exp(-2j * np.pi * np.fft.rfftfreq(4 * taps) * delays)
    return np.ascontiguousarray(np.fft.irfft(spectra)[:, :taps], np.float32)


def _terms(symbols: NDArray[np.complex128], pulse: NDArray[np.float64], sps: int) -> NDArray[np.complex128]:
    """Parts of the filtered burst: the symbols, their change with offset, timing and drift, and echoes."""
    count, size = len(symbols), 8 * len(pulse)
    response = np.abs(np.fft.rfft(pulse, size)) ** 2
    derivative = np.fft.irfft(response * 2j * np.pi * np.fft.rfftfreq(size), size)
    slope = np.convolve(symbols, derivative[np.arange(-8, 9) * sps % size], "same")
    ramp = (np.arange(count) - count / 2) / count
    padded = np.pad(symbols, 8)
    echoes = [padded[8 - delay : 8 - delay + count] for delay in _SIDE_TAPS]
    return np.array([symbols, ramp * symbols, slope, ramp * slope, *echoes])
