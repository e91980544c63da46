"""One packet on its way to symbols and back: CRC-32, code, puncturing or repetition, interleaving."""

import math
import zlib
from fractions import Fraction
from functools import lru_cache

import numpy as np

from . import _convolutional as code
from ._jit import Indices, Reals, Samples
from ._mapping import POINTS, add_soft_bits, map_bits
from ._sequences import random_bits

_CRC_BYTES = 4

# Which code bits are sent at each code rate, the two outputs taking turns (the patterns of DVB-S).
PUNCTURING = {
    Fraction(1, 2): (1, 1),
    Fraction(2, 3): (1, 1, 0, 1),
    Fraction(3, 4): (1, 1, 0, 1, 1, 0),
    Fraction(5, 6): (1, 1, 0, 1, 1, 0, 0, 1, 1, 0),
}


def trellis_steps(payload_bytes: int) -> int:
    return 8 * (payload_bytes + _CRC_BYTES) + code.TAIL_BITS


def symbols_needed(payload_bytes: int, code_rate: Fraction, bits: int) -> int:
    # One bit to spare, for a puncturing pattern that ends in the middle of its period.
    spare = code_rate > Fraction(1, 2)
    return math.ceil((trellis_steps(payload_bytes) / code_rate + spare) / bits)


def bytes_that_fit(symbols: int, code_rate: Fraction, bits: int) -> int:
    steps = math.floor((symbols * bits - (code_rate > Fraction(1, 2))) * code_rate)
    return max(0, (steps - trellis_steps(0)) // 8)


def select_bits(steps: int, count: int, relayed: bool) -> Indices:
    """Which code bit each of `count` sent bits is: the densest pattern that fits, topped up evenly.

    A relay's pattern is one step late, so that it sends what the source left out.
    """

    def evenly(choices: np.ndarray, wanted: int) -> np.ndarray:
        return choices[np.arange(wanted) * len(choices) // max(wanted, 1)]

    rounds, rest = divmod(count, 2 * steps)
    every = np.arange(2 * steps)
    if rounds:
        return np.concatenate([np.tile(every, rounds), evenly(every, rest)]).astype(np.uint32)
    kept = np.ones(2 * steps, bool)
    for pattern in PUNCTURING.values():
        kept = np.array(pattern, bool)[(every + 2 * relayed) % len(pattern)]
        if (spare := count - int(kept.sum())) >= 0:
            return np.sort(np.concatenate([every[kept], evenly(every[~kept], spare)])).astype(np.uint32)
    return evenly(every[kept], count).astype(np.uint32)


def _interleave(selected: Indices) -> Indices:
    """Puts neighbouring bits far apart in time, and on a symbol's strong and weak bits in turn."""
    count = len(selected)
    stride = round(0.382 * count)
    while math.gcd(stride, count) != 1:
        stride += 1
    order = np.empty_like(selected)
    order[np.arange(count, dtype=np.int64) * stride % count] = selected
    return order


class Codeword:
    """How a payload of a given size fills a given number of symbols, of `bits` bits each."""

    def __init__(self, payload_bytes: int, symbols: int, bits: int, relayed: bool) -> None:
        self.payload_bytes = payload_bytes
        self.symbols = symbols
        self.code_bits = 2 * trellis_steps(payload_bytes)
        self._points = POINTS[bits]
        self._order = _interleave(select_bits(self.code_bits // 2, symbols * bits, relayed))
        # Scrambling keeps the spectrum flat whatever the payload, and under repetition.
        self._flips = random_bits("relay scrambler" if relayed else "scrambler", symbols * bits)

    def write(self, message: bytes, places: Indices, out: Samples) -> None:
        """Puts a payload with its CRC into `out[places]`."""
        if self.symbols:
            coded = code.encode(np.frombuffer(message, np.uint8))
            map_bits(coded, self._order, self._flips, self._points, places, out)

    def read(self, matched: Samples, weights: Reals, places: Indices, soft: Reals) -> None:
        """Adds what the symbols at `places` say of each code bit to `soft`."""
        if self.symbols:
            add_soft_bits(matched, weights, places, self._order, self._flips, soft)


@lru_cache(maxsize=128)
def codeword(payload_bytes: int, symbols: int, bits: int, relayed: bool = False) -> Codeword:
    return Codeword(payload_bytes, symbols, bits, relayed)


def seal(payload: bytes) -> bytes:
    """The message that carries `payload`."""
    return bytes(payload) + zlib.crc32(payload).to_bytes(_CRC_BYTES, "little")


def unseal(message: bytes) -> bytes | None:
    payload = message[:-_CRC_BYTES]
    return payload if zlib.crc32(payload) == int.from_bytes(message[-_CRC_BYTES:], "little") else None
