"""Carrier offset, timing and a slowly changing gain, all fitted to the symbols that are known.

Throughout, `reference[known]` is what was sent at the increasing indices `known`.
"""

import cmath
import math
from typing import Any

import numpy as np

from ._jit import Indices, Reals, Samples, kernel

# The gain is estimated once per block, and interpolated.
_BLOCK = 16
# Noise variances by which a shorter average must predict better, lest chance choose it.
_SHORTER_AVERAGE_PENALTY = 3.0

# The periodogram: 128 segments, and bins a quarter of a cycle per burst apart.
_SEGMENTS = 128
_SIDE_BINS = 64
_TURNS = np.exp(
    -0.5j * np.pi * np.outer((np.arange(_SEGMENTS) + 0.5) / _SEGMENTS, np.arange(-_SIDE_BINS, _SIDE_BINS + 1))
).astype(np.complex64)

# Mean square slope of matched-filtered symbols per sample², for a roll-off of 0.35.
_CURVATURE = 0.88
# Prior standard deviation of the sample-clock error.
_DRIFT_PRIOR = 30e-6

# Readings stop at 60 dB, about the pulse's own intersymbol interference.
_MAX_SNR = 1e6
_MIN_SNR = 1e-3


@kernel
def _power(value: Any) -> float:
    return value.real * value.real + value.imag * value.imag


@kernel
def remove_cfo(rows: Samples, reference: Samples, known: Indices, lowest: float, highest: float) -> float:
    """Finds the offset left in `rows[0]`, between two bounds in cycles/sample, and takes it from all rows."""
    count = rows.shape[1]
    products = np.empty(len(known), np.complex64)
    sums = np.zeros(_SEGMENTS, np.complex64)
    for i in range(len(known)):
        products[i] = rows[0, known[i]] * reference[known[i]].conjugate()
        sums[int((known[i] + 0.5) * (_SEGMENTS / count))] += products[i]
    low = max(-_SIDE_BINS, min(0, math.floor(8 * count * lowest)))
    high = min(_SIDE_BINS, max(0, math.ceil(8 * count * highest)))
    spectrum = np.zeros(high - low + 1, np.complex64)
    for segment in range(_SEGMENTS):
        if sums[segment] != 0:
            value, turns = sums[segment], _TURNS[segment, _SIDE_BINS + low :]
            for j in range(len(spectrum)):
                spectrum[j] += value * turns[j]
    best = 0
    for j in range(len(spectrum)):
        if _power(spectrum[j]) > _power(spectrum[best]):
            best = j
    bin_width = 0.5 * math.pi / count
    radians = (low + best) * bin_width

    # One Newton step on the likelihood, from the best bin.
    coarse, fine = _turn_tables(radians, count)
    total = first_moment = second_moment = 0j
    for i in range(len(known)):
        time = np.float64(known[i])
        value = complex(products[i] * coarse[known[i] >> 6] * fine[known[i] & 63])
        total += value
        first_moment += time * value
        second_moment += time * time * value
    bend = (second_moment * total.conjugate()).real - _power(first_moment)
    if bend > 0:
        radians += max(-bin_width, min(bin_width, (first_moment * total.conjugate()).imag / bend))

    coarse, fine = _turn_tables(radians, count)
    for row in range(rows.shape[0]):
        for block in range(len(coarse)):
            part, turn = rows[row, 64 * block : 64 * block + 64], coarse[block]
            for j in range(len(part)):
                part[j] *= turn * fine[j]
    return radians / (4 * math.pi)


@kernel
def _turn_tables(radians: float, count: int) -> tuple[Samples, Samples]:
    """exp(−j·radians·k) is coarse[k // 64] · fine[k % 64]."""
    coarse, fine = np.empty((count + 63) // 64, np.complex64), np.empty(64, np.complex64)
    turn, step = 1 + 0j, cmath.exp(-1j * radians)
    for j in range(64):
        fine[j] = turn
        turn *= step
    turn, step = 1 + 0j, turn
    for j in range(len(coarse)):
        coarse[j] = turn
        turn *= step
    return coarse, fine


@kernel
def track_gain(symbols: Samples, reference: Samples, known: Indices, gains: Samples) -> tuple[float, float]:
    """Fills `gains` with the channel at each symbol; returns the noise variance and the SNR.

    The gain is a moving average. Its length is the one that best predicts each block from the others, so a
    still channel is averaged over the whole burst, and Doppler or phase noise shortens the average.
    """
    blocks = (len(symbols) + _BLOCK - 1) // _BLOCK
    # Running sums, held level for a burst's length on each side so that no average needs a bounds check.
    running = np.zeros((3, 3 * blocks + 1))
    real, imag, mass = running[0], running[1], running[2]
    energy = 0.0
    for i in range(len(known)):
        at, slot = known[i], blocks + 1 + known[i] // _BLOCK
        product = symbols[at] * reference[at].conjugate()
        real[slot] += product.real
        imag[slot] += product.imag
        mass[slot] += _power(reference[at])
        energy += _power(symbols[at])
    for slot in range(blocks + 1, 3 * blocks + 1):
        real[slot] += real[slot - 1]
        imag[slot] += imag[slot - 1]
        mass[slot] += mass[slot - 1]

    reach = best_reach = blocks
    best_error = math.inf
    own = running[:, blocks:]
    while reach >= 1:
        before, after = running[:, blocks - reach :], running[:, blocks + reach + 1 :]
        error = energy
        for b in range(blocks):
            x, y, m = own[0, b + 1] - own[0, b], own[1, b + 1] - own[1, b], own[2, b + 1] - own[2, b]
            scale = 1 / (after[2, b] - before[2, b] - m + 1e-6)
            u, v = (after[0, b] - before[0, b] - x) * scale, (after[1, b] - before[1, b] - y) * scale
            error += m * (u * u + v * v) - 2 * (u * x + v * y)
        if error < best_error * (1 - _SHORTER_AVERAGE_PENALTY / len(known)):
            best_error, best_reach = error, reach
        reach //= 2

    before, after = running[:, blocks - best_reach :], running[:, blocks + best_reach + 1 :]
    fitted = 0.0
    previous = np.complex64(0)
    for b in range(blocks + 1):
        c = min(b, blocks - 1)
        scale = 1 / (after[2, c] - before[2, c] + 1e-6)
        gain = np.complex64(complex((after[0, c] - before[0, c]) * scale, (after[1, c] - before[1, c]) * scale))
        fitted += (own[2, c + 1] - own[2, c]) * scale if b < blocks else 0.0
        change = (gain - previous) if b else np.complex64(0)
        part = gains[max(0, b * _BLOCK - _BLOCK // 2) : b * _BLOCK + _BLOCK // 2]
        for j in range(len(part)):
            left = np.float32(1 - j / _BLOCK)
            part[j] = complex(gain.real - left * change.real, gain.imag - left * change.imag)
        previous = gain

    residual = signal = 0.0
    for i in range(len(known)):
        residual += _power(symbols[known[i]] - gains[known[i]] * reference[known[i]])
    for j in range(len(gains)):
        signal += _power(gains[j])
    signal /= len(gains)
    noise = max(residual / max(len(known) - fitted - 1, 1.0), signal / _MAX_SNR, 1e-12)
    return noise, max(signal / noise - fitted / len(known), _MIN_SNR)


@kernel
def remove_delay(
    rows: Samples, gains: Samples, reference: Samples, known: Indices, noise: float, snr: float, drift: float
) -> tuple[float, float]:
    """Steps `rows[0]` along its slope `rows[1]` to the best timing; returns the changes of start and drift.

    This climbs the *normalised* correlation, which unlike the plain one is not disturbed by the unknown
    symbols beside each pilot.
    """
    shrink = np.float32(snr / (1 + snr))
    mass = mass_time = mass_time2 = pull = pull_time = 0.0
    for i in range(len(known)):
        at = known[i]
        time, expected = 2.0 * at, gains[at] * reference[at]
        error = ((expected - shrink * rows[0, at]) * rows[1, at].conjugate()).real
        weight = _CURVATURE * _power(expected)
        mass += weight
        mass_time += weight * time
        mass_time2 += weight * time * time
        pull += error
        pull_time += error * time
    prior = noise / (2 * _DRIFT_PRIOR**2)
    mass += 1e-9
    centre = mass_time / mass
    slope = (pull_time - centre * pull - prior * drift) / (mass_time2 - centre * mass_time + prior)
    delay = pull / mass - slope * centre
    # The fit is linear only near the peak.
    damping = 1 / max(1.0, abs(delay), abs(delay + 2 * slope * rows.shape[1]))
    delay, slope = damping * delay, damping * slope
    values, slopes = rows[0], rows[1]
    for j in range(len(values)):
        step = np.float32(delay) + np.float32(2 * slope) * np.float32(j)
        values[j] = complex(values[j].real + step * slopes[j].real, values[j].imag + step * slopes[j].imag)
    return delay, slope


@kernel
def weigh(symbols: Samples, gains: Samples, noise: float, weights: Reals) -> None:
    """Turns `symbols` into y·h*/N0 and fills `weights` with |h|²/N0. Such copies combine by adding."""
    scale = np.float32(1 / noise)
    for j in range(len(symbols)):
        value = symbols[j] * gains[j].conjugate()
        symbols[j] = complex(value.real * scale, value.imag * scale)
        weights[j] = _power(gains[j]) * scale


@kernel
def measure_snr(matched: Samples, weights: Reals, reference: Samples, known: Indices) -> float:
    """The SNR of weighed symbols, from their scatter about what was sent, whatever the weights' scale."""
    cross, signal, energy, sent = 0j, 1e-30, 0.0, 1e-30
    for i in range(len(known)):
        at = known[i]
        weight, value = np.float64(weights[at]) + 1e-20, complex(matched[at])
        cross += value * reference[at].conjugate()
        signal += weight * _power(reference[at])
        energy += _power(value) / weight
        sent += _power(reference[at])
    explained = _power(cross) / signal
    noise = max(energy - explained, 1e-30) / (len(known) - 1)
    return max(_MIN_SNR, min(_MAX_SNR, (explained / noise - 1) / sent))
