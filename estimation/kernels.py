"""The inner loops of the pilot estimator."""

import numpy as np
from numpy.typing import NDArray

from ..common.jit import njit

Floats = NDArray[np.float32]
Samples = NDArray[np.complex64]
Complex = NDArray[np.complex128]


@njit(cache=True, nogil=True, fastmath=True)
def derotate(window: Samples, dc: complex, scale: float, cfo: float, pad: int, out: Floats) -> None:
    """Writes (window − dc) · scale, turned back by cfo, into out[0] (I) and out[1] (Q) from index pad."""
    step = complex(np.cos(2 * np.pi * cfo), -np.sin(2 * np.pi * cfo))
    turn = complex(scale, 0.0)
    for n in range(len(window)):
        value = (window[n] - dc) * turn
        out[0, pad + n] = value.real
        out[1, pad + n] = value.imag
        turn *= step


@njit(cache=True, nogil=True, fastmath=True)
def matched_filter(planes: Floats, pad: int, pulse: Floats, out: Floats) -> None:
    """Adds to out[:, n] the pulse's correlation with the samples from n on."""
    for plane in range(2):
        total = out[plane]
        for k in range(len(pulse)):
            tap = pulse[k]
            source = planes[plane, pad + k :]
            for n in range(len(total)):
                total[n] += tap * source[n]


@njit(cache=True, nogil=True, fastmath=True)
def segment_sums(filtered: Floats, symbols: Samples, sps: int, length: int, out: Floats) -> None:
    """Adds to out[plane, segment, lag] the correlation with each run of `length` symbols."""
    for m in range(len(symbols)):
        a, b = symbols[m].real, symbols[m].imag
        real, imag = filtered[0, m * sps :], filtered[1, m * sps :]
        sum_real, sum_imag = out[0, m // length], out[1, m // length]
        for lag in range(len(sum_real)):
            sum_real[lag] += a * real[lag] + b * imag[lag]
            sum_imag[lag] += a * imag[lag] - b * real[lag]


@njit(cache=True, nogil=True, fastmath=True)
def sample_symbols(planes: Floats, bank: Floats, first: float, spacing: float, out: NDArray[np.float64]) -> None:
    """The matched filter's output at first + m · spacing; bank[p] is the pulse delayed by p / len(bank)."""
    phases, taps = bank.shape
    last = (planes.shape[1] - taps) * phases
    for m in range(out.shape[1]):
        place = min(max(int((first + m * spacing) * phases + 0.5), 0), last)
        pulse = bank[place % phases]
        real, imag = planes[0, place // phases :], planes[1, place // phases :]
        sum_real = sum_imag = np.float32(0)
        for k in range(taps):
            sum_real += pulse[k] * real[k]
            sum_imag += pulse[k] * imag[k]
        out[0, m] = sum_real
        out[1, m] = sum_imag


@njit(cache=True, nogil=True, fastmath=True)
def tone(cycles: float, out: NDArray[np.float64]) -> None:
    """Fills out[0] and out[1] with a unit tone of so many cycles a step."""
    step = complex(np.cos(2 * np.pi * cycles), np.sin(2 * np.pi * cycles))
    turn = complex(1.0, 0.0)
    for m in range(out.shape[1]):
        out[0, m] = turn.real
        out[1, m] = turn.imag
        turn *= step


@njit(cache=True, nogil=True, fastmath=True)
def project(terms: NDArray[np.float64], values: NDArray[np.float64], out: Complex) -> None:
    """out[k] = Σ conj(terms[k]) · values, each held as an I and a Q plane."""
    for k in range(len(terms)):
        real = imag = 0.0
        for m in range(values.shape[1]):
            real += terms[k, 0, m] * values[0, m] + terms[k, 1, m] * values[1, m]
            imag += terms[k, 0, m] * values[1, m] - terms[k, 1, m] * values[0, m]
        out[k] = complex(real, imag)


@njit(cache=True, nogil=True, fastmath=True)
def subtract(terms: NDArray[np.float64], weights: Complex, values: NDArray[np.float64]) -> None:
    """Takes Σ weights[k] · terms[k] from values, each held as an I and a Q plane."""
    real, imag = values[0], values[1]
    for k in range(len(terms)):
        a, b, xs, ys = weights[k].real, weights[k].imag, terms[k, 0], terms[k, 1]
        for m in range(len(real)):
            real[m] -= a * xs[m] - b * ys[m]
            imag[m] -= a * ys[m] + b * xs[m]


@njit(cache=True, nogil=True)
def joined(planes: NDArray[np.float64]) -> Samples:
    """An I and a Q plane as complex values."""
    out = np.empty(planes.shape[1], np.complex64)
    for m in range(len(out)):
        out[m] = complex(planes[0, m], planes[1, m])
    return out


@njit(cache=True, nogil=True)
def eliminate(gram: Complex, pivot: int) -> None:
    """Takes one term out of all others in a Gram matrix: one step of a least-squares fit."""
    for i in range(len(gram)):
        if i != pivot:
            factor = gram[i, pivot] / gram[pivot, pivot].real
            for j in range(len(gram)):
                gram[i, j] -= factor * gram[pivot, j]


@njit(cache=True, nogil=True)
def add_significant_terms(gram: Complex, count: int, used: int, threshold: float) -> int:
    """Goes on with a fit, best term first, while one explains `threshold` times the noise in a symbol.

    The last row and column belong to the observation, so gram[-1, -1] is the energy left unexplained.
    Returns how many terms are then in use.
    """
    last = len(gram) - 1
    while used < last:
        best, gain = 0, 0.0
        for k in range(last):
            # A term that the ones in use already span has nothing left but rounding.
            if gram[k, k].real > 1e-6 * count and (gram[last, k] * gram[k, last]).real > gain * gram[k, k].real:
                best, gain = k, (gram[last, k] * gram[k, last]).real / gram[k, k].real
        if gain <= 0 or gain * (count - used - 1) <= threshold * (gram[last, last].real - gain):
            break
        eliminate(gram, best)
        gram[best, best] = 0
        used += 1
    return used
