"""The root-raised-cosine pulse: shaping, and the matched filter at any fractional position."""

import cmath
import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._jit import Reals, Samples, kernel

SAMPLES_PER_SYMBOL = 2
"""Every burst has two samples a symbol."""
ROLL_OFF = 0.35
# A burst is this much longer than its symbols; symbol k peaks at sample TAIL_SAMPLES / 2 + 2k.
TAIL_SAMPLES = 32

_BRANCH_TAPS = 17
# Timing is rounded to 1/128 of a sample and held for 128 symbols: at 50 ppm both errors are under −45 dB.
_PHASES = 128
_BLOCK = 128


def _root_raised_cosine(offset_samples: NDArray[np.float64]) -> NDArray[np.float64]:
    """The pulse at unit energy, written with sincs so that it has no removable singularities."""
    t = offset_samples / SAMPLES_PER_SYMBOL
    edges = np.sinc(ROLL_OFF * t + 0.25) * np.cos(np.pi * (t + 0.25))
    edges += np.sinc(ROLL_OFF * t - 0.25) * np.cos(np.pi * (t - 0.25))
    return ((1 - ROLL_OFF) * np.sinc((1 - ROLL_OFF) * t) + ROLL_OFF * edges) / math.sqrt(SAMPLES_PER_SYMBOL)


def _filter_bank() -> Reals:
    """Taps by [phase, value or slope, tap]; the slope is per sample of delay."""
    offsets = np.arange(2 * _BRANCH_TAPS) - TAIL_SAMPLES / 2 - np.arange(_PHASES)[:, None] / _PHASES
    step = 1e-3
    slopes = (_root_raised_cosine(offsets - step) - _root_raised_cosine(offsets + step)) / (2 * step)
    return np.stack([_root_raised_cosine(offsets), slopes], axis=1).astype(np.float32)


_BANK = _filter_bank()

PULSE: Reals = _BANK[0, 0, : TAIL_SAMPLES + 1].copy()
"""The 33 taps of the root-raised-cosine pulse, at unit energy."""
PULSE.flags.writeable = False

_SHAPING = np.append(PULSE, np.float32(0)) * np.float32(math.sqrt(SAMPLES_PER_SYMBOL))


def shape(symbols: ArrayLike) -> Samples:
    """Turns n symbols into 2n + 32 samples, whose power is that of the symbols.

    >>> len(shape([1, -1, 1j]))
    38
    """
    symbols = np.ascontiguousarray(symbols, np.complex64)
    if symbols.ndim != 1:
        raise ValueError(f"symbols must be one-dimensional, not of shape {symbols.shape}")
    padded = np.zeros(len(symbols) + TAIL_SAMPLES, np.complex64)
    padded[TAIL_SAMPLES // 2 : TAIL_SAMPLES // 2 + len(symbols)] = symbols
    samples = np.empty(2 * len(symbols) + TAIL_SAMPLES, np.complex64)
    _interpolate(padded.view(np.float32), _SHAPING, samples)
    return samples


def matched_filter(
    window: Samples, dc: complex, gain: float, start: float, drift: float, cfo: float, count: int, rows: int
) -> Samples:
    """Row 0 is `count` symbols of the burst at `start`; row 1, if `rows` is 2, is their slope in time.

    The samples are first cleared of `dc` and `cfo` and scaled by `gain`; those outside the window count as
    zeros. `drift` is the relative excess of the symbol period.
    """
    symbols = np.empty((rows, count), np.complex64)
    _decimate(window, dc, gain, start, drift, cfo, _BANK, symbols.view(np.float32))
    return symbols


@kernel
def _interpolate(padded: Reals, taps: Reals, samples: Samples) -> None:
    even = np.empty(2 * _BLOCK, np.float32)
    odd = np.empty(2 * _BLOCK, np.float32)
    even_pairs, odd_pairs = even.view(np.complex64), odd.view(np.complex64)
    for first in range(0, len(samples) // 2, _BLOCK):
        count = min(_BLOCK, len(samples) // 2 - first)
        source = padded[2 * first :]
        for j in range(2 * count):
            at_even = at_odd = np.float32(0)
            for k in range(_BRANCH_TAPS):
                at_even += taps[32 - 2 * k] * source[j + 2 * k]
                at_odd += taps[33 - 2 * k] * source[j + 2 * k]
            even[j], odd[j] = at_even, at_odd
        target = samples[2 * first :]
        for j in range(count):
            target[2 * j], target[2 * j + 1] = even_pairs[j], odd_pairs[j]


@kernel
def _decimate(
    window: Samples, dc: complex, gain: float, start: float, drift: float, cfo: float, bank: Reals, out: Reals
) -> None:
    total = out.shape[1] // 2
    reach = min(_BLOCK, total) + _BRANCH_TAPS
    turns = np.empty(2 * reach, np.complex64)
    turn, step = complex(gain), cmath.exp(-2j * math.pi * cfo)
    for j in range(2 * reach):
        turns[j] = turn
        turn *= step
    mixed = np.empty(2 * reach, np.complex64)
    # Even and odd samples apart, as plain floats: each filter branch is then one vectorised loop.
    even_pairs, odd_pairs = np.empty(reach, np.complex64), np.empty(reach, np.complex64)
    even, odd = even_pairs.view(np.float32), odd_pairs.view(np.float32)
    offset = np.complex64(dc)
    for first in range(0, total, _BLOCK):
        count = min(_BLOCK, total - first)
        position = math.floor((start + 2 * first + drift * (2 * first + count)) * _PHASES + 0.5)
        base, phase = position // _PHASES, position % _PHASES
        low, high = max(0, -base), min(2 * reach, len(window) - base)
        if low > 0 or high < 2 * reach:
            mixed[:] = 0
        carrier = np.complex64(cmath.exp(-2j * math.pi * cfo * base))
        source, rotation, target = window[base + low :], turns[low:], mixed[low:]
        for j in range(high - low):
            target[j] = (source[j] - offset) * rotation[j] * carrier
        for j in range(reach):
            even_pairs[j], odd_pairs[j] = mixed[2 * j], mixed[2 * j + 1]
        for row in range(out.shape[0]):
            taps, result = bank[phase, row], out[row, 2 * first :]
            for j in range(2 * count):
                value = np.float32(0)
                for k in range(_BRANCH_TAPS):
                    value += taps[2 * k] * even[j + 2 * k]
                result[j] = value
            for j in range(2 * count):
                value = result[j]
                for k in range(_BRANCH_TAPS):
                    value += taps[2 * k + 1] * odd[j + 2 * k]
                result[j] = value
