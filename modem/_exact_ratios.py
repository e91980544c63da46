"""Exact log-likelihood ratios for 16-, 64- and 256-QAM, from a table.

The linear ones of _mapping.py are too sure of a weak copy's fine bits, which misleads an iterative decoder.
"""

import math
from functools import cache

import numpy as np

from ._jit import Bits, Indices, Reals, Samples, kernel
from ._mapping import POINTS

# A row of the table is for one SNR of half the gap between two levels; they are half a decibel apart.
_ROWS, _LOWEST_DB, _STEPS = 130, -45.0, 160


def half_gap(bits: int) -> float:
    return math.sqrt(1.5 / (2**bits - 1))


def levels(bits: int) -> tuple[np.ndarray, np.ndarray]:
    """The amplitudes of one axis in half gaps, and for each its bits, from the sign to the finest."""
    amplitudes, labels = np.unique(np.rint(POINTS[bits].real / half_gap(bits)), return_index=True)
    return amplitudes.astype(float), labels[:, None] >> np.arange(bits - 1, -1, -2) & 1


def ratios_at(bits: int, heard: np.ndarray, snr: np.ndarray) -> np.ndarray:
    """Along a new last axis, each bit's ratio where an axis reads `heard` half gaps, of which one has that SNR."""
    amplitudes, labels = levels(bits)
    logs = -snr[..., None] * (heard[..., None] - amplitudes) ** 2
    likelihoods = np.exp(np.maximum(logs - logs.max(-1, keepdims=True), -600))
    return np.log((likelihoods @ (1.0 - labels)) / (likelihoods @ labels))


@cache
def table(bits: int) -> tuple[Reals, Reals]:
    """The ratios by row, step and bit, and each row's steps in a half gap."""
    snrs = 10 ** ((_LOWEST_DB + np.arange(_ROWS)[:, None] / 2) / 10)
    scales = _STEPS / (2 ** (bits // 2) + 3 / np.sqrt(snrs))
    return ratios_at(bits, np.arange(_STEPS + 2) / scales, snrs).astype(np.float32), scales[:, 0].astype(np.float32)


@kernel
def add_exact_bits(
    matched: Samples,
    weights: Reals,
    places: Indices,
    order: Indices,
    flips: Bits,
    soft: Reals,
    ratios: Reals,
    scales: Reals,
) -> None:
    """As `add_soft_bits`, with a `table`."""
    depth = ratios.shape[2]
    gap = np.float32((1.5 / ((1 << 2 * depth) - 1)) ** 0.5)
    for i in range(len(places)):
        value, weight = matched[places[i]], weights[places[i]]
        level = 2 * (10 * math.log10(weight * gap * gap) - _LOWEST_DB) + 0.5
        if not level >= 0:
            continue
        row = np.uint64(min(level, _ROWS - 1))
        for axis in range(2):
            part = value.imag if axis else value.real
            place = abs(part) * scales[row] / (weight * gap)
            place = place if place < _STEPS else np.float32(_STEPS)
            step, sign = np.uint64(place), np.float32(-1 if part < 0 else 1)
            for bit in range(depth):
                low, high = ratios[row, step, bit], ratios[row, step + np.uint64(1), bit]
                j = np.uint64(2 * (i * depth + bit) + axis)
                ratio = low + (place - np.float32(step)) * (high - low)
                soft[order[j]] += ratio * sign * np.float32(1 - 2 * np.int32(flips[j]))
                sign = np.float32(1)
