"""Finds searchable preambles anywhere in a long array, at any carrier offset.

Such a preamble repeats one 16-symbol segment under a sign code. A bank of coarse offsets correlates with the
segment, and neighbouring segments are multiplied, so that what remains of the offset is one common phase.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from ._jit import Reals, Samples, kernel
from ._pulse import PULSE
from ._sequences import random_bits

MAX_SEARCH_CFO = 0.125

_CHIP_COUNT = 16
_SEGMENT_SAMPLES = 2 * _CHIP_COUNT
# Aperiodic sidelobes of at most 2.
_CHIPS = np.array([1, 1, 1, -1, 1, 1, 1, -1, -1, -1, -1, 1, -1, 1, 1, -1], np.float32)
# The pulse's middle holds 99.6% of its energy.
_TAP_COUNT = 9
_TAPS = PULSE[12:21].copy()
_SKIPPED_TAPS = 12
# Bins are half a cycle per segment apart, so their phasors repeat after this many samples.
_PERIOD = 2 * _SEGMENT_SAMPLES
_CHUNK = 2048
# A strong echo can make the peak highest at an offset that is wrong by a whole turn in each segment.
_ALIAS = 1 / _SEGMENT_SAMPLES
_DOUBTED = 2


class Candidate(NamedTuple):
    score: float
    start: int
    cfo: float
    slack: int = 4
    """By how many samples `start` may be out."""


@cache
def _signs(segments: int) -> Reals:
    """Products of neighbouring segments' signs: of 256 random codes, the one with the lowest sidelobes."""
    codes = 1 - 2 * random_bits("segment signs", 256 * (segments - 1)).reshape(256, -1).astype(np.float32)
    return min(codes, key=lambda code: int(np.sum(np.correlate(code, code, "full").astype(int) ** 4)))


def searchable_preamble(symbols: int) -> Samples:
    signs = np.cumprod(np.append(1, _signs(symbols // _CHIP_COUNT)))
    return np.outer(signs, _CHIPS).ravel().astype(np.complex64)


@cache
def _phasors(side_bins: int) -> Samples:
    bins = np.arange(-side_bins, side_bins + 1)
    return np.exp(-2j * np.pi * np.outer(bins, np.arange(_PERIOD)) / _PERIOD).astype(np.complex64)


def find_candidates(samples: Samples, preamble_symbols: int, max_cfo: float) -> list[Candidate]:
    """Places that may hold a preamble, the likeliest first; then the best again, as an echo may have moved them."""
    signs = _signs(preamble_symbols // _CHIP_COUNT)
    side_bins = int(max_cfo * _PERIOD + 0.5)
    # Noise passes this in about one cell of 10⁵: a sum of few products has a heavier tail than a Gaussian.
    threshold = 3.1 * math.sqrt(len(signs)) + 4.0
    cells = -(-len(samples) // _SEGMENT_SAMPLES)
    scores, starts = np.zeros(cells, np.float32), np.zeros(cells, np.int64)
    bins, sums = np.zeros(cells, np.int64), np.zeros(cells, np.complex64)
    _scan(samples, _phasors(side_bins), _TAPS, signs, threshold, scores, starts, bins, sums)
    found = np.flatnonzero(scores)
    found = found[np.argsort(-scores[found], kind="stable")]
    cfos = (bins[found] - side_bins) / _PERIOD + np.angle(sums[found]) / (2 * np.pi * _SEGMENT_SAMPLES)
    candidates = list(map(Candidate, scores[found].tolist(), starts[found].tolist(), cfos.tolist()))
    return candidates + [
        Candidate(score, start, cfo + alias, _SEGMENT_SAMPLES)
        for score, start, cfo, _ in candidates[:_DOUBTED]
        for alias in (-_ALIAS, _ALIAS)
        if side_bins and abs(cfo + alias) <= max_cfo + _ALIAS / 8
    ]


@kernel
def _scan(
    samples: Samples,
    phasors: Samples,
    taps: Reals,
    signs: Reals,
    threshold: float,
    scores: Reals,
    starts: np.ndarray,
    bins: np.ndarray,
    sums: Samples,
) -> None:
    """Keeps, for each segment's length of start positions, the best score above `threshold`."""
    span = _SEGMENT_SAMPLES * (len(signs) + 1)
    length = _CHUNK + span + _PERIOD
    chunk, mixed = np.empty(length, np.complex64), np.empty(length, np.complex64)
    filtered, segments = np.empty(2 * length, np.float32), np.empty(length, np.complex64)
    products, totals = np.empty(length, np.complex64), np.empty(_CHUNK, np.complex64)
    mixed_parts, segment_parts = mixed.view(np.float32), segments.view(np.float32)
    product_parts, total_parts = products.view(np.float32), totals.view(np.float32)
    energies, powers = np.empty(length // _SEGMENT_SAMPLES, np.float32), np.empty(_CHUNK, np.float32)
    for first in range(0, len(samples) - span, _CHUNK):
        source = samples[first + _SKIPPED_TAPS : first + _SKIPPED_TAPS + length]
        mean, spread = 0j, 1e-30
        for j in range(len(source)):
            mean += source[j]
            spread += abs(source[j].real) + abs(source[j].imag)
        # The mean that a strong burst has by chance is no DC offset, and would bury a weak neighbour.
        offset = abs(mean) * math.sqrt(len(source)) > 8 * spread
        dc, gain = np.complex64(mean / len(source) if offset else 0j), np.float32(len(source) / spread)
        chunk[:] = 0
        for j in range(len(source)):
            chunk[j] = (source[j] - dc) * gain
        for row in range(len(phasors)):
            turns = phasors[row]
            for block in range(0, length, _PERIOD):
                part, target = chunk[block : block + _PERIOD], mixed[block:]
                for j in range(len(part)):
                    target[j] = part[j] * turns[j]
            for j in range(2 * (length - _TAP_COUNT)):
                value = np.float32(0)
                for k in range(_TAP_COUNT):
                    value += taps[k] * mixed_parts[j + 2 * k]
                filtered[j] = value
            for j in range(2 * (_CHUNK + span - _SEGMENT_SAMPLES)):
                value = np.float32(0)
                for k in range(_CHIP_COUNT):
                    value += _CHIPS[k] * filtered[j + 4 * k]
                segment_parts[j] = value
            for j in range(_CHUNK + span - 2 * _SEGMENT_SAMPLES):
                products[j] = segments[j + _SEGMENT_SAMPLES] * segments[j].conjugate()
            total_parts[:] = 0
            for k in range(len(signs)):
                sign, shifted = signs[k], product_parts[2 * _SEGMENT_SAMPLES * k :]
                for j in range(2 * _CHUNK):
                    total_parts[j] += sign * shifted[j]
            for j in range(_CHUNK):
                powers[j] = totals[j].real * totals[j].real + totals[j].imag * totals[j].imag
            for cell in range((_CHUNK + span) // _SEGMENT_SAMPLES):
                energy, values = np.float32(0), filtered[2 * _SEGMENT_SAMPLES * cell :]
                for j in range(2 * _SEGMENT_SAMPLES):
                    energy += values[j] * values[j]
                energies[cell] = energy
            for cell in range(min(_CHUNK, len(samples) - span - first + 31) // _SEGMENT_SAMPLES):
                # What a segment's correlation would have for power, were all of this noise.
                level = 1e-9
                for k in range(len(signs) + 2):
                    level += energies[cell + k] / (2 * (len(signs) + 2))
                bar, values = np.float32((threshold * level) ** 2), powers[_SEGMENT_SAMPLES * cell :]
                above = 0
                for j in range(_SEGMENT_SAMPLES):
                    above += values[j] > bar
                at = first // _SEGMENT_SAMPLES + cell
                for j in range(_SEGMENT_SAMPLES if above else 0):
                    score, lag = math.sqrt(values[j]) / level, _SEGMENT_SAMPLES * cell + j
                    if score > scores[at]:
                        scores[at], starts[at], bins[at], sums[at] = score, first + lag, row, totals[lag]
