"""The compiled loops that take one band out of a span, and put one in, at any ratio of rates."""

import math

import numpy as np
from numpy.typing import NDArray

from ..common.jit import njit
from ._kernels import RUN, Planar, spin, turn
from .bands import HALF_WIDTH, BandPlan, Samples

# A Kaiser window of this shape and length falls by 65 dB within 0.3 symbol rates.
_KAISER_BETA = 6.2
_LENGTH_SYMBOLS = 13.3
_HALF_TRANSITION = 0.15
_PHASES_PER_BAND_SAMPLE = 512


def band_filter(plan: BandPlan, sample_rate: float) -> NDArray[np.float32]:
    """A low-pass filter at the span's rate with unit gain, one row for each fraction of a sample.

    It is wider than the signal, so that a burst at an unknown carrier offset still passes.
    """
    cutoff = min(max(plan.spacing_hz / 2 / plan.symbol_rate, HALF_WIDTH + _HALF_TRANSITION), 1.0)
    per_symbol = sample_rate / plan.symbol_rate
    half = 8 * math.ceil(_LENGTH_SYMBOLS * per_symbol / 16)
    phases = math.ceil(_PHASES_PER_BAND_SAMPLE * 2 / per_symbol)
    places = np.arange(1 - half, half + 1) - np.arange(phases + 1)[:, None] / phases
    window = np.i0(_KAISER_BETA * np.sqrt(1 - (places / half) ** 2))
    taps = np.sinc(2 * cutoff * places / per_symbol) * window
    return (taps / taps.sum(axis=1, keepdims=True)).astype(np.float32)


@njit(cache=True, nogil=True, fastmath=True)
def extract(
    span: NDArray[np.float32],
    taps: NDArray[np.float32],
    place: float,
    ratio: float,
    count: int,
    phase: float,
    cycles: float,
) -> Samples:
    """Shifts interleaved samples by ``exp(2πj (phase + k * cycles))``; filters at ``place + n * ratio``."""
    length, phases, width = len(span) // 2, taps.shape[0] - 1, taps.shape[1]
    shifted = np.empty((2, length), np.float32)
    tone, turned, stride = spin(cycles), turn(phase), turn(RUN * cycles)
    for first in range(0, length, RUN):
        a, b = np.float32(turned.real), np.float32(turned.imag)
        source, real, imag = span[2 * first :], shifted[0, first:], shifted[1, first:]
        for n in range(min(RUN, len(real))):
            c, s = a * tone[0, n] - b * tone[1, n], a * tone[1, n] + b * tone[0, n]
            real[n] = source[2 * n] * c - source[2 * n + 1] * s
            imag[n] = source[2 * n] * s + source[2 * n + 1] * c
        turned *= stride
    out = np.empty(count, np.complex64)
    for n in range(count):
        at = place + n * ratio
        row, first = int((at - int(at)) * phases + 0.5), np.uint64(int(at) + 1 - width // 2)
        p = q = np.float32(0)
        for k in range(width):
            p += taps[row, k] * shifted[0, first + np.uint64(k)]
            q += taps[row, k] * shifted[1, first + np.uint64(k)]
        out[n] = complex(p, q)
    return out


@njit(cache=True, nogil=True, fastmath=True)
def insert(
    samples: Samples,
    taps: NDArray[np.float32],
    place: float,
    ratio: float,
    length: int,
    phase: float,
    cycles: float,
) -> NDArray[np.float32]:
    """The reverse of ``extract``: spreads sample n around ``place + n * ratio``, then shifts. Interleaved."""
    phases, width = taps.shape[0] - 1, taps.shape[1]
    spread = np.zeros((2, length), np.float32)
    for n in range(len(samples)):
        at = place + n * ratio
        row, first = int((at - int(at)) * phases + 0.5), np.uint64(int(at) + 1 - width // 2)
        p, q = samples[n].real, samples[n].imag
        for k in range(width):
            spread[0, first + np.uint64(k)] += taps[row, k] * p
        for k in range(width):
            spread[1, first + np.uint64(k)] += taps[row, k] * q
    out = np.empty(2 * length, np.float32)
    tone, turned, stride = spin(cycles), turn(phase), turn(RUN * cycles)
    for start in range(0, length, RUN):
        a, b = np.float32(turned.real), np.float32(turned.imag)
        into, real, imag = out[2 * start :], spread[0, start:], spread[1, start:]
        for n in range(min(RUN, len(real))):
            c, s = a * tone[0, n] - b * tone[1, n], a * tone[1, n] + b * tone[0, n]
            into[2 * n] = real[n] * c - imag[n] * s
            into[2 * n + 1] = real[n] * s + imag[n] * c
        turned *= stride
    return out


@njit(cache=True, nogil=True, fastmath=True)
def add_resampled(total: Planar, source: Planar, taps: NDArray[np.float32], place: float, ratio: float) -> None:
    """Adds ``source(place + n * ratio)`` to each ``total[n]``, for a ratio far from 1."""
    phases, width = taps.shape[0] - 1, taps.shape[1]
    for n in range(total.shape[1]):
        at = place + n * ratio
        first = math.floor(at) + 1 - width // 2
        if 0 <= first <= source.shape[1] - width:
            row = int((at - math.floor(at)) * phases + 0.5)
            for k in range(width):
                total[0, n] += taps[row, k] * source[0, first + k]
                total[1, n] += taps[row, k] * source[1, first + k]
