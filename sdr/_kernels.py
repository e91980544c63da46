"""The compiled loops of the simulated air.

Signals are planar here (row 0 real, row 1 imaginary) and are worked in runs of ``RUN`` samples with one set
of taps and one gain, because that is the form which the compiler turns into vector instructions.
"""

import math
from functools import cache

import numpy as np
from numpy.typing import NDArray

from ..common.jit import njit
from .bands import Samples

Planar = NDArray[np.float32]

RUN = 32
TAPS = 8
PHASES = 256
# Zeros on both sides of a stored burst, so that a run may hang over either end.
PAD = RUN + 2 * TAPS
STEADY = np.empty(0, np.complex128)
_NOISE_SIZE = 1 << 15
_WALK_SIZE = 1 << 18


def fractional_taps(taps: int, edge: float) -> NDArray[np.float32]:
    """Least-squares interpolators for signals within ±``edge`` cycles a sample, one row for each phase."""
    places = np.arange(taps) - (taps // 2 - 1)
    wanted = np.sinc(2 * edge * (places[:, None] - np.arange(PHASES + 1) / PHASES))
    gram = np.sinc(2 * edge * (places[:, None] - places))
    return np.ascontiguousarray(np.linalg.solve(gram, wanted).T, np.float32)


@cache
def noise_table() -> Planar:
    """Gaussian noise of power ½ with an exactly flat spectrum, so that reusing it adds no colour."""
    spectrum = np.exp(2j * np.pi * np.random.default_rng(1).random(_NOISE_SIZE))
    noise = np.fft.ifft(spectrum, norm="ortho") / math.sqrt(2)
    noise = np.concatenate([noise, noise[:RUN]])
    return np.array([noise.real, noise.imag], np.float32)


@cache
def walk_table() -> NDArray[np.float64]:
    """A random walk with unit steps that ends where it began. Each oscillator enters it somewhere else."""
    steps = np.random.default_rng(2).standard_normal(_WALK_SIZE)
    return np.concatenate([[0.0], np.cumsum(steps - steps.mean())])


def planar(samples: Samples) -> Planar:
    """A padded copy, as ``add_path`` takes it."""
    stored = np.zeros((2, len(samples) + 2 * PAD), np.float32)
    stored[0, PAD:-PAD] = samples.real
    stored[1, PAD:-PAD] = samples.imag
    return stored


def interleaved(signal: Planar) -> Samples:
    samples = np.empty(signal.shape[1], np.complex64)
    samples.real, samples.imag = signal
    return samples


@njit(cache=True, nogil=True)
def turn(cycles: float) -> complex:
    angle = 2 * math.pi * (cycles - math.floor(cycles))
    return complex(math.cos(angle), math.sin(angle))


@njit(cache=True, nogil=True)
def spin(cycles: float) -> Planar:
    """One run of a tone that starts at phase 0."""
    tone = np.empty((2, RUN), np.float32)
    step, value = turn(cycles), 1 + 0j
    for n in range(RUN):
        tone[0, n], tone[1, n] = value.real, value.imag
        value *= step
    return tone


@njit(cache=True, nogil=True, fastmath=True)
def add_path(
    total: Planar,
    source: Planar,
    taps: NDArray[np.float32],
    place: float,
    ratio: float,
    gain: complex,
    phase: float,
    cycles: float,
    wobble: NDArray[np.complex128],
) -> None:
    """Adds ``gain * source(place + n * ratio) * exp(2πj (phase + n * cycles))`` to each ``total[n]``.

    ``wobble`` is empty, or holds one more factor for each run.
    """
    length = source.shape[1] - 2 * PAD
    first = max(0, math.floor((-TAPS / 2 - place) / ratio / RUN))
    last = min(total.shape[1] // RUN, math.floor((length + TAPS / 2 - place) / ratio / RUN) + 1)
    tone = spin(cycles)
    turned, stride = gain * turn(phase + first * RUN * cycles), turn(RUN * cycles)
    for run in range(first, last):
        at = place + (run * RUN + RUN / 2) * ratio - RUN / 2
        whole = math.floor(at)
        h = taps[int((at - whole) * PHASES + 0.5)]
        h0, h1, h2, h3, h4, h5, h6, h7 = h[0], h[1], h[2], h[3], h[4], h[5], h[6], h[7]
        factor = turned * wobble[run] if len(wobble) else turned
        a, b = np.float32(factor.real), np.float32(factor.imag)
        x, y = source[0, PAD + whole - 3 :], source[1, PAD + whole - 3 :]
        real, imag = total[0, run * RUN :], total[1, run * RUN :]
        for n in range(min(RUN, len(real))):
            p = h0 * x[n] + h1 * x[n + 1] + h2 * x[n + 2] + h3 * x[n + 3]
            p += h4 * x[n + 4] + h5 * x[n + 5] + h6 * x[n + 6] + h7 * x[n + 7]
            q = h0 * y[n] + h1 * y[n + 1] + h2 * y[n + 2] + h3 * y[n + 3]
            q += h4 * y[n + 4] + h5 * y[n + 5] + h6 * y[n + 6] + h7 * y[n + 7]
            c, s = a * tone[0, n] - b * tone[1, n], a * tone[1, n] + b * tone[0, n]
            real[n] += p * c - q * s
            imag[n] += p * s + q * c
        turned *= stride


@njit(cache=True, nogil=True, fastmath=True)
def receive(
    total: Planar,
    noise: Planar,
    key: int,
    first_run: int,
    terms: tuple[float, ...],
    phase: float,
    cycles: float,
) -> NDArray[np.float32]:
    """Noise, the mixer's faults and the converter, then a shift by ``exp(2πj (phase + n * cycles))``.

    Each run's noise is the sum of two stretches of the table, picked by a hash of the key and the run's
    number. The result is interleaved.
    """
    sigma, keep, leak = np.float32(terms[0]), np.float32(terms[1]), np.float32(terms[2])
    dc, levels = np.float32(terms[3]), np.float32(terms[4])
    top, unit = levels - np.float32(1), np.float32(1) / levels
    out = np.empty(2 * total.shape[1], np.float32)
    tone = spin(cycles)
    turned, stride = turn(phase), turn(RUN * cycles)
    for run in range(total.shape[1] // RUN):
        z = np.uint64(key) + np.uint64(first_run + run) * np.uint64(0x9E3779B97F4A7C15)
        z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        one, two = np.int64(z >> np.uint64(49)), np.int64(z >> np.uint64(30)) & (_NOISE_SIZE - 1)
        # The second stretch has its rows swapped, so it cannot double the first where they coincide.
        u, v, w, t = noise[0, one:], noise[1, one:], noise[1, two:], noise[0, two:]
        real, imag, into = total[0, run * RUN :], total[1, run * RUN :], out[2 * run * RUN :]
        a, b = np.float32(turned.real) * unit, np.float32(turned.imag) * unit
        for n in range(min(RUN, len(real))):
            p = real[n] + sigma * (u[n] + w[n])
            q = keep * (imag[n] + sigma * (v[n] + t[n])) + leak * p
            p = min(max(np.rint((p + dc) * levels), -levels), top)
            q = min(max(np.rint((q + dc) * levels), -levels), top)
            c, s = a * tone[0, n] - b * tone[1, n], a * tone[1, n] + b * tone[0, n]
            into[2 * n] = p * c - q * s
            into[2 * n + 1] = p * s + q * c
        turned *= stride
    return out


@njit(cache=True, nogil=True)
def sum_rays(
    rays: NDArray[np.complex128], hz: NDArray[np.float64], seconds: float, stride_s: float, count: int
) -> NDArray[np.complex128]:
    """A Doppler-faded gain at ``count`` equally spaced times."""
    gains = np.zeros(count, np.complex128)
    for ray in range(len(rays)):
        value, stride = rays[ray] * turn(hz[ray] * seconds), turn(hz[ray] * stride_s)
        for n in range(count):
            gains[n] += value
            value *= stride
    return gains


@njit(cache=True, nogil=True)
def wander(walk: NDArray[np.float64], at: float, stride: float, count: int) -> NDArray[np.float64]:
    """The walk at ``count`` equally spaced places."""
    values = np.empty(count, np.float64)
    for n in range(count):
        whole = math.floor(at + n * stride)
        step = whole & (_WALK_SIZE - 1)
        values[n] = walk[step] + (at + n * stride - whole) * (walk[step + 1] - walk[step])
    return values
