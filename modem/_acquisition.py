"""Finds a burst in its window by correlating its known symbols over delay and carrier offset."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from ._jit import Indices, Reals, Samples, kernel
from ._layout import Layout
from ._pulse import matched_filter

# Noise alone passes for a burst in about e^-this of all windows. The CRC has the last word.
_FALSE_ALARM_EXPONENT = 6.0
# A peak this clear fixes the carrier well enough for tracking to take over.
_CLEAR_EVIDENCE = 60.0
_SPAN_GROWTH = 4
_LAGS_AT_ONCE = 1024


class Window(NamedTuple):
    """Samples, with the DC offset to take from them and the gain that brings them to unit power."""

    samples: Samples
    dc: complex
    gain: float


class Peak(NamedTuple):
    """`evidence` is −ln of the chance that noise gives such a peak in one cell; `span` symbols gave it."""

    evidence: float
    start: float
    cfo: float
    span: int


def prepare(samples: Samples) -> Window | None:
    """None for a window that holds nothing, or anything not finite."""
    mean, power = _moments(samples)
    if not 1e-30 < power < 1e30:
        return None
    # A burst has a mean of its own, of variance 2·power/length; taking that away would only do harm.
    dc = mean if abs(mean) ** 2 * len(samples) > 16 * power else 0j
    return Window(samples, dc, power**-0.5)


def acquire(window: Window, layout: Layout, centre_cfo: float, max_cfo: float, max_span: int) -> Peak | None:
    """Tries the preamble alone, then ever more pilots with it, up to the first `max_span` symbols."""
    lags = max(len(window.samples) - layout.samples, 0) + 3
    max_span = min(max_span, len(layout.template))
    span = layout.preamble
    while True:
        # Bins half a cycle per span apart lose at most 0.9 dB.
        side_bins = int(4 * max_cfo * span + 0.5)
        best = Peak(0.0, 0.0, 0.0, span)
        for first in range(-1, lags - 1, _LAGS_AT_ONCE):
            count = min(_LAGS_AT_ONCE, lags - 1 - first)
            reach = span + count // 2 + 1
            even = matched_filter(*window, float(first), 0.0, centre_cfo, reach, 1)
            odd = matched_filter(*window, first + 1.0, 0.0, centre_cfo, reach, 1)
            evidence, lag, cfo = _correlate(even, odd, layout.template, layout.known, span, count, side_bins)
            if evidence > best.evidence:
                best = Peak(evidence, first + lag, centre_cfo + cfo, span)
        if best.evidence >= _CLEAR_EVIDENCE or span >= max_span:
            cells = lags * (2 * side_bins + 1)
            return best if best.evidence > math.log(cells) + _FALSE_ALARM_EXPONENT else None
        span = max_span if 2 * _SPAN_GROWTH * span >= max_span else _SPAN_GROWTH * span


@kernel
def _moments(samples: Samples) -> tuple[complex, float]:
    """The mean, and the power about it."""
    real = imag = power = 0.0
    for i in range(len(samples)):
        x, y = np.float64(samples[i].real), np.float64(samples[i].imag)
        real += x
        imag += y
        power += x * x + y * y
    count = max(len(samples), 1)
    return complex(real, imag) / count, power / count - (real * real + imag * imag) / count**2


@kernel
def _vertex(row: Reals, at: int) -> float:
    """Where the parabola through a maximum and its neighbours peaks."""
    if at == 0 or at == len(row) - 1:
        return float(at)
    return at + 0.5 * (row[at + 1] - row[at - 1]) / (2 * row[at] - row[at - 1] - row[at + 1] + 1e-12)


@kernel
def _correlate(
    even: Samples, odd: Samples, template: Samples, known: Indices, span: int, lags: int, side_bins: int
) -> tuple[float, float, float]:
    """The evidence, lag and carrier offset of the best normalised correlation."""
    real, imag = np.empty(2 * even.shape[1], np.float32), np.empty(2 * even.shape[1], np.float32)
    for i in range(even.shape[1]):
        real[2 * i], real[2 * i + 1] = even[0, i].real, odd[0, i].real
        imag[2 * i], imag[2 * i + 1] = even[0, i].imag, odd[0, i].imag
    bins = 2 * side_bins + 1
    # Within a segment the outermost bin turns by an eighth of a cycle, so it is summed once for all bins.
    segment = max(1, span // (4 * side_bins)) if side_bins else span
    part_real, part_imag = np.empty(lags, np.float32), np.empty(lags, np.float32)
    sum_real, sum_imag = np.zeros((bins, lags), np.float32), np.zeros((bins, lags), np.float32)
    energy = np.zeros(lags, np.float32)
    used = 0
    for first in range(0, span, segment):
        part_real[:] = 0
        part_imag[:] = 0
        while used < len(known) and known[used] < min(first + segment, span):
            at = np.int64(known[used])
            a, b, xs, ys = template[at].real, template[at].imag, real[2 * at :], imag[2 * at :]
            for lag in range(lags):
                part_real[lag] += xs[lag] * a + ys[lag] * b
                part_imag[lag] += ys[lag] * a - xs[lag] * b
                energy[lag] += xs[lag] * xs[lag] + ys[lag] * ys[lag]
            used += 1
        angle = math.pi * (first + segment / 2) / span
        turn, step = cmath.exp(1j * angle * side_bins), cmath.exp(-1j * angle)
        for row in range(bins):
            a, b = np.float32(turn.real), np.float32(turn.imag)
            for lag in range(lags):
                sum_real[row, lag] += part_real[lag] * a - part_imag[lag] * b
                sum_imag[row, lag] += part_imag[lag] * a + part_real[lag] * b
            turn *= step
    best, best_row, best_lag = np.float32(0), 0, 0
    for row in range(bins):
        for lag in range(lags):
            x, y = sum_real[row, lag], sum_imag[row, lag]
            score = sum_real[row, lag] = (x * x + y * y) / (energy[lag] + np.float32(1e-6))
            if score > best:
                best, best_row, best_lag = score, row, lag
    # In noise, best/used follows Beta(1, used − 1).
    evidence = -(used - 1) * math.log(max(1 - best / used, 1e-6))
    return evidence, _vertex(sum_real[best_row], best_lag), (best_row - side_bins) / (4 * span)
