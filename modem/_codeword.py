"""One packet on its way to symbols and back, under any code."""

from functools import lru_cache

import numpy as np

from ._code import Code
from ._crc import CRC_BYTES
from ._exact_ratios import add_exact_bits, table
from ._jit import Indices, Reals, Samples
from ._mapping import POINTS, add_soft_bits, map_bits
from ._sequences import random_bits


class Codeword:
    """How a payload of a given size fills a given number of symbols, of `bits` bits each.

    `already_sent` are the bits of the source before a decoding relay, or `again`, those of the tries before a retry.
    """

    def __init__(
        self, code: Code, payload_bytes: int, symbols: int, bits: int, already_sent: int, again: bool = False
    ) -> None:
        self._code, self.message_bytes = code, payload_bytes + CRC_BYTES
        self.symbols, self.bits, self.sent_bits = symbols, bits, symbols * bits
        self.already_sent, self.code_bits = already_sent, code.code_bits(self.message_bytes)
        self._points = POINTS[bits]
        self._table = table(bits) if code.exact_ratios and bits > 2 else None
        selected = (code.select_again if again else code.select)(self.message_bytes, self.sent_bits, already_sent)
        self._order = np.ascontiguousarray(code.interleave(selected, bits), np.uint32)
        # The kernels check no bounds.
        if self._order.shape != (self.sent_bits,) or self._order.max(initial=0) >= self.code_bits:
            raise ValueError(f"the code {code.name!r} must select {self.sent_bits} places under {self.code_bits}")
        # Scrambling keeps the spectrum flat whatever the payload, and under repetition.
        self._flips = random_bits("relay scrambler" if already_sent else "scrambler", self.sent_bits)

    def write(self, message: bytes, places: Indices, out: Samples) -> None:
        """Puts a payload with its CRC into `out[places]`."""
        if self.symbols:
            coded = self._code.encode(message)
            if len(coded) != self.code_bits:
                raise ValueError(f"the code {self._code.name!r} must encode to {self.code_bits} bits, not {len(coded)}")
            map_bits(coded, self._order, self._flips, self._points, places, out)

    def read(self, matched: Samples, weights: Reals, places: Indices, soft: Reals) -> None:
        """Adds what the symbols at `places` say of each code bit to `soft`."""
        if self.symbols and self._table:
            add_exact_bits(matched, weights, places, self._order, self._flips, soft, *self._table)
        elif self.symbols:
            add_soft_bits(matched, weights, places, self._order, self._flips, soft)

    def decode(self, soft: Reals) -> bytes:
        """The likeliest message, whose CRC may fail."""
        return self._code.decode(soft, self.message_bytes)


@lru_cache(maxsize=128)
def codeword(
    code: Code, payload_bytes: int, symbols: int, bits: int, already_sent: int = 0, again: bool = False
) -> Codeword:
    return Codeword(code, payload_bytes, symbols, bits, already_sent, again)
