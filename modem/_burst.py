"""One received copy of a burst: found, synchronised, equalised and weighed."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ..estimation.interference import MAX_FAULTS, Fit, shows_fault, without_fault, without_tones
from ._acquisition import Peak, Window, acquire, prepare
from ._blanking import BLOCK, local_noise, without_pulses
from ._echoes import MARGIN, Doubles, Paths, filtered, find_paths, mmse_taps, shows_echo
from ._equaliser import equalise
from ._jit import Indices, Reals, Samples
from ._layout import Layout
from ._pulse import PULSE, matched_filter
from ._tracking import remove_cfo, remove_delay, track_gain, weigh

DEFAULT_MAX_CFO = 0.001
# Pilots 16 symbols apart cannot tell offsets 1/32 cycle/sample apart.
MAX_WINDOW_CFO = 0.01

# A timing step this small, in samples, is made along the slope with an error under −50 dB.
_SMALL_STEP = 0.06
_MAX_STEPS = 4
# Symbols over which even 50 ppm slips too little to lose the timing.
_SAFE_SPAN = 4096
# Known symbols times their SNR, beyond which the drift may be trusted far ahead.
_FIRM_FIT = 2000.0
# Under this SNR a burst hides no tone that matters from the spectrum, and an image is lost in the noise.
_HIDING_SNR = 2.0
# A fault that so many known symbols do not show costs about half a decibel.
_GLANCE = 128
# An echo that so many known symbols of a strong burst do not show costs under 0.1 dB. A weak burst needs more.
_ECHO_GLANCE = 512
# No filter brings a weaker burst up to any rate. A search meets many such, in a strong beacon's skirts.
_LEAST_ECHO_SNR = 0.02
# By how much a filter must raise the known symbols' log-likelihood: for a start, and for each path.
_FILTER_EVIDENCE, _PATH_EVIDENCE = 8.0, 1.5
# Above this SNR, the carrier and timing found among the echoes were too rough to fit the paths by.
_SECOND_FIT_SNR = 10.0
# A fault's power times the number of known symbols, over the noise, that chance does not reach in any notch.
_TRUE_FAULT = 50.0
# A filter that lifts a frequency this far over its mean has a notch to fill there.
_NOTCH_LIFT = 3.0
# With so many known symbols, any fault that matters passes that test, wherever it lies.
_MANY_KNOWN = 512
_PULSE = PULSE.copy()


def decibels(snr: float) -> float:
    return 10 * math.log10(snr)


def as_samples(window: ArrayLike) -> Samples:
    samples = np.ascontiguousarray(window, np.complex64)
    if samples.ndim != 1:
        raise ValueError(f"samples must be one-dimensional, not of shape {samples.shape}")
    # A read-only array is another type to numba, and would compile every kernel again.
    return samples if samples.flags.writeable else samples.copy()


def check_max_cfo(max_cfo: float, limit: float) -> None:
    if not 0 <= max_cfo <= limit:
        raise ValueError(f"max_cfo must be from 0 to {limit} cycles/sample, not {max_cfo}")


class Copy:
    """A burst as one receiver heard it.

    `matched` holds each symbol times h*/N0 and `weights` each |h|²/N0, so maximum-ratio combining is a sum.
    The first `skip` symbols serve to synchronise and are then left out. Without `clean`, only a `refit` looks for
    tones and images, and echoes are fitted just once. `faulty`: the window had a tone, so its radio may have more.
    `blanked` has a 1 for each block of the window that a pulse had hit.
    """

    matched: Samples
    weights: Reals
    snr: float
    trust: Reals | None = None
    """Where pulses have hit it: the factor that each symbol and its weight have for that."""

    def __init__(
        self,
        window: Window,
        layout: Layout,
        peak: Peak,
        cfo_range: tuple[float, float],
        skip: int,
        clean: bool,
        faulty: bool,
        blanked: Reals | None = None,
    ) -> None:
        self._blanked = blanked
        self.start, self.cfo = peak.start, peak.cfo
        self._drift, self._faulty = 0.0, faulty
        self._window, self._cfo_range, self._skip = window, cfo_range, skip
        self._length = len(layout.template)
        # The filter that undoes the echoes, how many paths and what noise it was made for, and the window through it.
        self._taps: Doubles | None = None
        self._paths, self._noise, self._filtered = 0, 0.0, window
        # Each fit must predict the carrier and the timing over the next, longer span.
        span, firm = peak.span, False
        while True:
            span = 8 * span if firm else min(8 * span, max(_SAFE_SPAN, 2 * span))
            if 1.5 * span >= self._length:
                break
            known = layout.known[: layout.known.searchsorted(np.uint32(span))]
            self._synchronise(layout.template, known, span)
            firm = self.snr * len(known) > _FIRM_FIT
        self.refit(layout.template, layout.known, clean)

    @property
    def echoes(self) -> bool:
        """Whether the burst came by several paths, which were undone."""
        return self._taps is not None

    def refit(self, reference: Samples, known: Indices, clean: bool = True) -> None:
        """Estimates everything anew, taking `reference[known]` for what was sent."""
        fits, hit = 2 if clean else 1, self._blanked_symbols()
        known = self._spared(known, hit)
        symbols, gains, noise = self._equalised(reference, known, fits)
        if clean and (local := local_noise(symbols, gains, *self._after_skip(reference, known))).any():
            local = np.repeat(local, BLOCK)[: len(symbols)]
            hit = local if hit is None else np.maximum(hit, local)
            known = self._spared(known, hit)
            symbols, gains, noise = self._equalised(reference, known, fits)
        for _ in range(MAX_FAULTS if clean else 0):
            if self.snr < _HIDING_SNR or not self._remove_fault(symbols, gains, reference, known):
                break
            symbols, gains, noise = self._equalised(reference, known, fits)
        self.matched, self.weights = symbols, np.empty(len(symbols), np.float32)
        weigh(symbols, gains, noise, self.weights)
        self.trust = None if hit is None else (noise / np.maximum(hit, noise)).astype(np.float32)
        if self.trust is not None:
            self.matched *= self.trust
            self.weights *= self.trust

    def _blanked_symbols(self) -> Reals | None:
        """The noise of each symbol after the first `skip`: endless if it was blanked, and otherwise unknown, as 0."""
        if self._blanked is None:
            return None
        middles = self.start + len(_PULSE) // 2 + (2 + 2 * self._drift) * np.arange(self._skip, self._length)
        blanked = self._blanked.take((middles // BLOCK).astype(np.intp), mode="clip")
        return np.where(blanked > 0, np.float32(np.inf), np.float32(0))

    def _spared(self, known: Indices, hit: Reals | None) -> Indices:
        """The known symbols that no pulse has hit, unless those are the fewer."""
        if hit is None:
            return known
        head, rest = known[: self._skip], known[self._skip :]
        spared = rest[hit[rest - np.uint32(self._skip)] == 0]
        return np.concatenate([head, spared]) if 2 * len(spared) > len(rest) else known

    def _remove_fault(self, symbols: Samples, gains: Samples, reference: Samples, known: Indices) -> bool:
        """Takes from the window a tone or an image that the known symbols show. Returns whether there was one.

        If none was found before, the first few must show it, which spares a clean burst most of the work.
        """
        samples, dc, gain = self._window
        samples, known = samples - np.complex64(dc) if dc else samples, known[self._skip :]

        def fit(chosen: Indices) -> Fit:
            def read(values: Samples) -> Samples:
                values = values if self._taps is None else filtered(values, self._taps)
                return matched_filter(values, 0j, gain, self.start, self._drift, self.cfo, self._length, 1)[0, chosen]

            kept = chosen - np.uint32(self._skip)
            heard = symbols.take(kept)
            errors = np.asarray(heard - gains.take(kept) * reference.take(chosen), np.complex64)
            places = (chosen * (2 + 2 * self._drift) + (self.start + 0.5)).astype(np.int64)
            return Fit(heard, errors, places, _PULSE, self.cfo, self.snr, read)

        likely = self._faulty or shows_fault(samples, fit(known[:_GLANCE]))
        cleaned = without_fault(samples, fit(known)) if likely else None
        if cleaned is not None and self._is_notch((samples - cleaned) * np.float32(gain), len(known)):
            return False
        if cleaned is not None:
            self._window, self._faulty = Window(cleaned, 0j, gain), True
            self._filter(self._taps)
        return cleaned is not None

    def _is_notch(self, fault: Samples, known: int) -> bool:
        """Whether `fault` is only the noise in a notch, which the filter lifts until it looks like a tone."""
        if self._taps is None:
            return False
        before, after = (np.mean(np.abs(x) ** 2, dtype=np.float64) for x in (fault, filtered(fault, self._taps)))
        doubtful = known >= _MANY_KNOWN or after > _NOTCH_LIFT * before * np.vdot(self._taps, self._taps).real
        # A true tone is itself part of that noise, at twice its power behind the matched filter.
        return bool(doubtful and before * known < _TRUE_FAULT * (self._noise - 2 * before))

    def _equalised(self, reference: Samples, known: Indices, fits: int) -> tuple[Samples, Samples, float]:
        """The symbols after the first `skip`, their gains, and the noise. New paths are fitted up to `fits` times."""
        symbols, gains, noise = self._tracked(reference, known)
        sent, kept = self._after_skip(reference, known)
        glance = kept[: int(_ECHO_GLANCE * max(1.0, 1 / self.snr))]
        if self.echoes or (self.snr > _LEAST_ECHO_SNR and shows_echo(symbols, gains, sent, glance)):
            for _ in range(1 if self.echoes else fits):
                if (better := self._without_echoes(gains, reference, known)) is None:
                    break
                symbols, gains, noise = better
                if self.snr < _SECOND_FIT_SNR:
                    break
        if terms := equalise(symbols, gains, sent, kept, self.cfo):
            noise, self.snr = track_gain(symbols, sent, kept, gains)
        if terms := terms + self._paths:
            overfit = max(1 - terms / len(kept), 0.25)
            noise, self.snr = noise / overfit, self.snr * overfit
        return symbols, gains, noise

    def _without_echoes(
        self, gains: Samples, reference: Samples, known: Indices
    ) -> tuple[Samples, Samples, float] | None:
        """Fits the paths and tracks the burst through their filter. None, and nothing changes, if that is no better."""
        if (paths := self._find_paths(gains, reference, known)) is None:
            return None
        before, snr, count = dict(vars(self)), self.snr, len(paths.chosen)
        needed = (0 if self.echoes else _FILTER_EVIDENCE) + _PATH_EVIDENCE * (count - self._paths)
        self._paths, self._noise = count, paths.noise
        self._filter(mmse_taps(paths, self.cfo))
        tracked = self._tracked(reference, known)
        if (len(known) - self._skip) * math.log((1 + self.snr) / (1 + snr)) > needed:
            return tracked
        vars(self).update(before)
        return None

    def _find_paths(self, gains: Samples, reference: Samples, known: Indices) -> Paths | None:
        count = self._length + 2 * MARGIN + 1
        heard = np.empty((count, 2), np.complex128)
        for phase in range(2):
            start = self.start - 2 * MARGIN + phase
            heard[:, phase] = matched_filter(*self._window, start, self._drift, self.cfo, count, 1)[0]
        # The phase that all paths share is taken out, so that they stand still.
        turns = gains.conj() / (np.abs(gains) + np.float32(1e-20))
        heard *= np.pad(turns, (MARGIN + self._skip, MARGIN + 1), "edge")[:, None]
        # What an amplifying relay sends behind its own preamble has the first hop's noise in it.
        return find_paths(heard.ravel(), reference, known, self._skip or self._length)

    def _filter(self, taps: Doubles | None) -> None:
        self._taps, self._filtered = taps, self._window
        if taps is not None:
            samples, dc, gain = self._window
            self._filtered = Window(filtered(samples - np.complex64(dc), taps * gain), 0j, 1.0)

    def _after_skip(self, reference: Samples, known: Indices) -> tuple[Samples, Indices]:
        skip = self._skip
        return (reference[skip:], known[skip:] - np.uint32(skip)) if skip else (reference, known)

    def _tracked(self, reference: Samples, known: Indices) -> tuple[Samples, Samples, float]:
        symbols, gains, noise = self._synchronise(reference, known, self._length)
        symbols, gains = symbols[self._skip :], gains[self._skip :]
        if self._skip or self.snr > 10:
            # The last timing step removed error that the gains' fit still counted as noise.
            noise, self.snr = track_gain(symbols, *self._after_skip(reference, known), gains)
        return symbols, gains, noise

    def _synchronise(self, reference: Samples, known: Indices, span: int) -> tuple[Samples, Samples, float]:
        gains = np.empty(span, np.complex64)
        lowest, highest = self._cfo_range
        steps = 0
        while True:
            rows = matched_filter(*self._filtered, self.start, self._drift, self.cfo, span, 2)
            self.cfo += remove_cfo(rows, reference, known, lowest - self.cfo, highest - self.cfo)
            symbols = rows[0]
            noise, self.snr = track_gain(symbols, reference, known, gains)
            delay, drift = remove_delay(rows, gains, reference, known, noise, self.snr, self._drift)
            self.start += delay
            self._drift += drift
            steps += 1
            # A step's error has a power of a third of step⁴, which may hide far under the noise.
            small = 0.25 * self.snr**-0.25 if self.snr < 10 else _SMALL_STEP
            if steps == _MAX_STEPS or max(abs(delay), abs(delay + 2 * span * drift)) < small:
                return symbols, gains, noise


def find_copy(
    window: ArrayLike,
    layout: Layout,
    max_cfo: float,
    max_span: int,
    centre_cfo: float = 0.0,
    skip: int = 0,
    clean: bool = True,
) -> Copy | None:
    """The burst in `window`, if its first `max_span` symbols show one within `max_cfo` of `centre_cfo`.

    With `clean`, pulses, tones and the receiver's image are taken out of it.
    """
    check_max_cfo(max_cfo, MAX_WINDOW_CFO)
    max_cfo = float(max_cfo)
    samples, blanked = without_pulses(as_samples(window), layout.samples) if clean else (as_samples(window), None)
    cleaned = without_tones(samples) if clean else samples
    prepared = prepare(cleaned)
    if prepared is None or (peak := acquire(prepared, layout, centre_cfo, max_cfo, max_span)) is None:
        return None
    return Copy(
        prepared,
        layout,
        peak,
        (centre_cfo - max_cfo, centre_cfo + max_cfo),
        skip,
        clean,
        cleaned is not samples,
        blanked,
    )
