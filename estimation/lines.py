"""The inner loops that find a line in a spectrum."""

import cmath
import math

import numpy as np
from numpy.typing import NDArray

from ..common.jit import njit
from .kernels import Floats, Samples

_NEWTON_STEPS = 4

# Without the licence to assume finite values: a damaged window must show no line.
_kernel = njit(cache=True, nogil=True, fastmath={"nsz", "arcp", "contract", "reassoc"}, error_model="numpy")


@_kernel
def highest(spectrum: Samples) -> tuple[float, float]:
    """The highest line's frequency in cycles a sample, to a quarter of a bin, and its power over the mean."""
    size = len(spectrum)
    total = best = place = 0.0
    before = complex(spectrum[size - 1])
    for k in range(size):
        value = complex(spectrum[k])
        power, step = value.real**2 + value.imag**2, value - before
        # A line midway between two bins is 3.9 dB down in each, with opposite signs.
        between = (math.pi / 4) ** 2 * (step.real**2 + step.imag**2)
        if max(power, between) > best:
            best, place = max(power, between), k if power >= between else k - 0.5
        total += power
        before = value
    return place / size, best * size / total


@_kernel
def refine(values: Samples, cycles: float) -> float:
    """Climbs from `cycles` to the top of the line, by Newton's method."""
    count = len(values)
    for _ in range(_NEWTON_STEPS):
        turn, step = 1 + 0j, cmath.exp(-2j * math.pi * cycles)
        total = first = second = 0j
        for n in range(count):
            time, value = n / count - 0.5, values[n] * turn
            total += value
            first += time * value
            second += time * time * value
            turn *= step
        bend = (second * total.conjugate()).real - abs(first) ** 2
        slope = (first * total.conjugate()).imag
        radians = max(-1.5, min(1.5, slope / bend)) if bend > 0 else math.copysign(1.5, slope)
        cycles += radians / (2 * math.pi * count)
        if abs(radians) < 1e-3:
            break
    return cycles


@_kernel
def phasors(cycles: float, count: int) -> Samples:
    """A unit tone."""
    out = np.empty(count, np.complex64)
    turn, step = 1 + 0j, cmath.exp(2j * math.pi * cycles)
    for n in range(count):
        out[n] = turn
        turn *= step
    return out


@_kernel
def shape_errors(errors: Samples, places: NDArray[np.int64], pulse: Floats, samples: Samples, out: Samples) -> None:
    """Adds to out[0] a pulse for each error from its place on. Any out[1] becomes that times the samples."""
    parts, doubled = out[0].view(np.float32), np.repeat(pulse, 2)
    for k in range(len(errors)):
        if 0 <= places[k] <= len(samples) - len(pulse):
            target, real, imag = parts[2 * places[k] :], errors[k].real, errors[k].imag
            for j in range(len(doubled)):
                target[j] += doubled[j] * (imag if j & 1 else real)
    if len(out) > 1:
        shaped, product = out[0], out[1]
        for n in range(len(samples)):
            product[n] = shaped[n] * samples[n]
