"""Gray-coded BPSK and square QAM at unit mean power: bits to symbols, and symbols to soft bits."""

import numpy as np

from ._jit import Bits, Indices, Reals, Samples, kernel


def _points(bits: int) -> Samples:
    """Points by label. A label's bits alternate between I and Q, from the sign to the finest."""
    if bits == 1:
        return np.array([1, -1], np.complex64)
    signs = 1 - 2 * (np.arange(2**bits)[:, None] >> np.arange(bits - 1, -1, -1) & 1)
    levels = signs[:, -2:]
    for depth in range(1, bits // 2):
        levels = signs[:, bits - 2 * depth - 2 : bits - 2 * depth] * (2**depth + levels)
    points = levels[:, 0] + 1j * levels[:, 1]
    return (points / np.sqrt(np.mean(abs(points) ** 2))).astype(np.complex64)


POINTS = {bits: _points(bits) for bits in (1, 2, 4, 6, 8)}


@kernel
def map_bits(coded: Bits, order: Indices, flips: Bits, points: Samples, places: Indices, out: Samples) -> None:
    """Sends the bits `coded[order] ^ flips` as the symbols `out[places]`."""
    bits = len(order) // len(places)
    sent = np.empty(len(order), np.uint8)
    for j in range(len(order)):
        sent[j] = coded[order[j]] ^ flips[j]
    for i in range(len(places)):
        label = 0
        for j in range(bits):
            label = label << 1 | sent[np.uint64(i * bits + j)]
        out[places[i]] = points[np.uint64(label)]


@kernel
def add_soft_bits(matched: Samples, weights: Reals, places: Indices, order: Indices, flips: Bits, soft: Reals) -> None:
    """Undoes `map_bits`, adding each bit's log-likelihood ratio to `soft`.

    `matched` is the symbols times h*/N0 and `weights` is |h|²/N0. A ratio is taken as linear in the distance
    to the bit's nearest decision boundary.
    """
    bits = len(order) // len(places)
    half_gap = np.float32(1.0 if bits == 1 else (1.5 / ((1 << bits) - 1)) ** 0.5)
    ratios = np.empty(len(order) + 1, np.float32)
    for i in range(len(places)):
        value, at = matched[places[i]], np.uint64(i * bits)
        real, imag = value.real, value.imag
        boundary = weights[places[i]] * half_gap * np.float32(1 << (bits >> 1))
        for _ in range((bits + 1) >> 1):
            ratios[at], ratios[at + np.uint64(1)] = real, imag
            boundary *= np.float32(0.5)
            real, imag = abs(real) - boundary, abs(imag) - boundary
            at += np.uint64(2)
    for j in range(len(order)):
        ratios[j] *= half_gap * np.float32(4 - 8 * np.int32(flips[j]))
    for j in range(len(order)):
        soft[order[j]] += ratios[j]
