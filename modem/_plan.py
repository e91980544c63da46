"""How packets share the symbols of a data slot, at the source and at a decoding relay."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from itertools import accumulate, pairwise

import numpy as np
from numpy.typing import NDArray

from ._code import Code
from ._codes import code_of
from ._codeword import Codeword, codeword
from ._crc import CRC_BYTES
from ._jit import Indices, Samples
from ._layout import Layout, data_in, lay_out
from ._rates import Rate
from ._sequences import random_qpsk

MAX_SLOT_SYMBOLS = 2_000_000
# Enough for one epoch of a large network. A plan takes 12 bytes a symbol, so more would show in long runs.
CACHED_PLANS = 48
SLOT_PREAMBLE = 64
RELAY_PREAMBLE = random_qpsk("relay", 64)


@dataclass(frozen=True, eq=False)
class SlotPlan:
    """`packets` has each packet's coding and its places in the burst."""

    code: Code
    rate: Rate
    layout: Layout
    packets: tuple[tuple[Codeword, Indices], ...]
    packet_bytes: tuple[int, ...]
    tags: tuple[tuple[int, Codeword, Indices, bytes], ...] = ()
    """Of the retries: each one's index among the packets, and its tag's coding, places and bytes."""

    def symbols(self, messages: Sequence[bytes | None]) -> Samples:
        """The burst's symbols; the places of a missing message stay silent."""
        symbols = self.layout.template.copy()
        if not self.packets:
            symbols[self.layout.data] = random_qpsk("filler", len(self.layout.data))
        for (word, places), message in zip(self.packets, messages, strict=True):
            if message is not None:
                word.write(message, places, symbols)
        for index, word, places, tag in self.tags:
            if messages[index] is not None:
                word.write(tag, places, symbols)
        return symbols


def symbols_needed(rate: Rate, payload_bytes: int) -> int:
    code = code_of(rate)
    return code.symbols_needed(payload_bytes + CRC_BYTES, code.modcods[rate.index])


def packet_sizes(symbols: int, rate: Rate) -> list[int]:
    """A slot's `packet_bytes`, without the work of planning it."""
    modcod, needed = code_of(rate).modcods[rate.index], partial(symbols_needed, rate)
    whole, rest = divmod(data_in(symbols, modcod.pilot_spacing), needed(modcod.packet_bytes))
    last = bisect_right(range(1, modcod.packet_bytes), rest, key=needed)
    return [modcod.packet_bytes] * whole + [last] * bool(last)


def bytes_by_length(longest: int, rate: Rate) -> NDArray[np.int64]:
    """The sum of `packet_sizes` for each length of slot, from 0 to `longest` symbols."""
    modcod, needed, symbols = code_of(rate).modcods[rate.index], _needed_by_size(rate), np.arange(longest + 1)
    pilots = (symbols + (modcod.pilot_spacing - 1 - modcod.pilot_spacing // 2)) // modcod.pilot_spacing
    whole, rest = np.divmod(symbols - pilots, needed[-1])
    return whole * modcod.packet_bytes + np.searchsorted(needed[:-1], rest, side="right")


@cache
def _needed_by_size(rate: Rate) -> NDArray[np.int64]:
    code = code_of(rate)
    modcod = code.modcods[rate.index]
    return np.array([code.symbols_needed(size + CRC_BYTES, modcod) for size in range(1, modcod.packet_bytes + 1)])


@lru_cache(maxsize=CACHED_PLANS)
def plan_slot(symbols: int, rate: Rate) -> SlotPlan:
    code = code_of(rate)
    modcod = code.modcods[rate.index]
    layout = lay_out(random_qpsk("slot", SLOT_PREAMBLE), symbols, modcod.pilot_spacing)
    sizes, each = packet_sizes(symbols, rate), symbols_needed(rate, modcod.packet_bytes)
    # The last packet takes the symbols that are over, as extra redundancy.
    ends = [each * i for i in range(1, len(sizes))] + [len(layout.data)] * bool(sizes)
    packets = tuple(
        (codeword(code, size, end - start, modcod.bits), layout.data[start:end])
        for size, (start, end) in zip(sizes, pairwise([0, *ends]), strict=True)
    )
    return SlotPlan(code, rate, layout, packets, tuple(sizes))


@lru_cache(maxsize=CACHED_PLANS)
def plan_relay(source: SlotPlan, symbols: int, bits: int) -> SlotPlan:
    """The same packets coded anew, each with symbols in proportion to its length."""
    code, words = source.code, [word for word, _ in source.packets]
    modcod = code.modcods[source.rate.index]
    layout = lay_out(RELAY_PREAMBLE, symbols, modcod.pilot_spacing)
    totals = list(accumulate(code.relay_share(size + CRC_BYTES, modcod) for size in source.packet_bytes))
    ends = [len(layout.data) * total // totals[-1] for total in totals]
    packets = tuple(
        (codeword(code, size, end - start, bits, word.sent_bits), layout.data[start:end])
        for size, word, (start, end) in zip(source.packet_bytes, words, pairwise([0, *ends]), strict=True)
    )
    return SlotPlan(code, source.rate, layout, packets, source.packet_bytes)
