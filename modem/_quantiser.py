"""Fits a block of samples into a given number of bytes, and gets them back with a known error.

A block is spread by a scrambled Fourier transform first. Its values are then Gaussian whatever the constellation, so
one family of Lloyd–Max quantisers serves every rate, and their error comes back as noise on all samples alike.
"""

import math
from bisect import bisect_right
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ._jit import Reals, Samples
from ._sequences import random_bits, random_qpsk

# Their error is 44 dB down, far under what the fastest rate notices.
MAX_LEVELS = 256
# From a start that is nearly the best, these bring the error within 0.01 dB of the least.
_LLOYD_STEPS = 40


class Levels(NamedTuple):
    """A quantiser for a Gaussian of unit variance. `fidelity` is 1 less its mean square error."""

    edges: Reals
    points: Reals
    fidelity: float


@cache
def lloyd_max(count: int) -> Levels:
    """Each point is the mean of its cell, and each edge lies midway between two points.

    >>> round(1 - lloyd_max(4).fidelity, 4)
    0.1175
    """
    from scipy.special import ndtr, ndtri

    def centroids(edges: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        chances = np.diff(ndtr(edges))
        return -np.diff(np.exp(-(edges**2) / 2)) / (math.sqrt(2 * math.pi) * chances), chances

    # Many levels are best spread as the cube root of the density.
    edges = math.sqrt(3) * ndtri(np.arange(count + 1) / count)
    for _ in range(_LLOYD_STEPS):
        points, _ = centroids(edges)
        edges[1:-1] = (points[:-1] + points[1:]) / 2
    points, chances = centroids(edges)
    return Levels(edges[1:-1].astype(np.float32), points.astype(np.float32), float(chances @ points**2))


def fidelity_of(bits: float) -> float:
    """That of a long block with this many bits for each complex sample."""
    each = min(bits / 2, math.log2(MAX_LEVELS))
    coarse = min(int(2**each), MAX_LEVELS - 1)
    finer = (each - math.log2(coarse)) / math.log2(1 + 1 / coarse)
    return (1 - finer) * lloyd_max(coarse).fidelity + finer * lloyd_max(coarse + 1).fidelity


class _Run:
    """The values at `places`, whose indices are digits of one long number. They go in and out a word at a time."""

    def __init__(self, places: NDArray[np.intp], count: int) -> None:
        self.places, self.levels, self._count = places, lloyd_max(count), count
        digits = 62 // (count - 1).bit_length()
        self._powers = count ** np.arange(digits, dtype=np.int64)
        self._radices = [count ** min(digits, len(places) - at) for at in range(0, len(places), digits)]

    def push(self, number: int, values: Reals) -> int:
        indices = np.zeros((len(self._radices), len(self._powers)), np.int64)
        indices.ravel()[: len(self.places)] = self.levels.edges.searchsorted(values[self.places])
        for radix, word in zip(self._radices, (indices @ self._powers).tolist(), strict=True):
            number = number * radix + word
        return number

    def pop(self, number: int, values: Reals) -> int:
        words = np.empty((len(self._radices), 1), np.int64)
        for at in reversed(range(len(words))):
            number, words[at, 0] = divmod(number, self._radices[at])
        values[self.places] = self.levels.points[(words // self._powers % self._count).ravel()[: len(self.places)]]
        return number


class BlockQuantiser:
    """For `samples` complex samples of unit power, in `size` bytes.

    Some real values get one level more than the others, so that no bit is left over. Under two bits a sample the
    others have one level, and are not sent.
    """

    def __init__(self, samples: int, size: int) -> None:
        self._size, self._turns = size, random_qpsk("spreading", samples)
        values, room = 2 * samples, 1 << 8 * size
        # In whole numbers, so that every machine comes to the same counts.
        counts = range(2, min(MAX_LEVELS, 2 << 8 * size // values))
        coarse = 1 + bisect_right(counts, room, key=lambda count: count**values)
        finer = bisect_right(range(1, values + 1), room, key=lambda n: coarse ** (values - n) * (coarse + 1) ** n)
        order = np.packbits(random_bits("levels", 32 * values)).view(">u4").argsort(kind="stable")
        shares = ((order[:finer], coarse + 1), (order[finer:], coarse))
        self._runs = [_Run(places, count) for places, count in shares if count > 1 and len(places)]
        self.fidelity = sum(len(run.places) * run.levels.fidelity for run in self._runs) / values
        """What comes back is the input times this, and an error of power fidelity·(1 − fidelity)."""

    def compress(self, samples: Samples) -> bytes:
        spread = np.fft.fft(samples * self._turns, norm="ortho") * math.sqrt(2)
        values, number = spread.astype(np.complex64).view(np.float32), 0
        for run in self._runs:
            number = run.push(number, values)
        return number.to_bytes(self._size, "little")

    def expand(self, data: bytes) -> Samples:
        spread, number = np.zeros(len(self._turns), np.complex64), int.from_bytes(data, "little")
        for run in reversed(self._runs):
            number = run.pop(number, spread.view(np.float32))
        return (np.fft.ifft(spread, norm="ortho") * self._turns.conj() * math.sqrt(0.5)).astype(np.complex64)


@lru_cache(maxsize=128)
def block_quantiser(samples: int, size: int) -> BlockQuantiser:
    return BlockQuantiser(samples, size)
