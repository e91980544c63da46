"""How packets share the symbols of a data slot, at the source and at a decoding relay."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate, pairwise

from ._codeword import Codeword, bytes_that_fit, codeword, symbols_needed
from ._jit import Indices, Samples
from ._layout import Layout, lay_out
from ._rates import Rate, scheme_of
from ._sequences import random_qpsk

MAX_SLOT_SYMBOLS = 2_000_000
# Enough for one epoch of a large network. A plan takes 12 bytes a symbol, so more would show in long runs.
CACHED_PLANS = 48
SLOT_PREAMBLE = 64
RELAY_PREAMBLE = random_qpsk("relay", 64)


@dataclass(frozen=True, eq=False)
class SlotPlan:
    """`packets` has each packet's coding and its places in the burst."""

    rate: Rate
    layout: Layout
    packets: tuple[tuple[Codeword, Indices], ...]
    packet_bytes: tuple[int, ...]

    def symbols(self, messages: Sequence[bytes | None]) -> Samples:
        """The burst's symbols; the places of a missing message stay silent."""
        symbols = self.layout.template.copy()
        if not self.packets:
            symbols[self.layout.data] = random_qpsk("filler", len(self.layout.data))
        for (word, places), message in zip(self.packets, messages, strict=True):
            if message is not None:
                word.write(message, places, symbols)
        return symbols


def _divide(rate: Rate, layout: Layout, sizes: Sequence[int], ends: list[int], bits: int, relayed: bool) -> SlotPlan:
    packets = tuple(
        (codeword(size, end - start, bits, relayed), layout.data[start:end])
        for size, (start, end) in zip(sizes, pairwise([0, *ends]), strict=True)
    )
    return SlotPlan(rate, layout, packets, tuple(sizes))


@lru_cache(maxsize=CACHED_PLANS)
def plan_slot(symbols: int, rate: Rate) -> SlotPlan:
    scheme = scheme_of(rate)
    layout = lay_out(random_qpsk("slot", SLOT_PREAMBLE), symbols, scheme.pilot_spacing)
    each = symbols_needed(scheme.slot_packet_bytes, scheme.code_rate, scheme.bits)
    whole, rest = divmod(len(layout.data), each)
    sizes = [scheme.slot_packet_bytes] * whole
    if last := bytes_that_fit(rest, scheme.code_rate, scheme.bits):
        sizes.append(last)
    # The last packet takes the symbols that are over, as extra redundancy.
    ends = [each * i for i in range(1, len(sizes))] + [len(layout.data)] * bool(sizes)
    return _divide(rate, layout, sizes, ends, scheme.bits, relayed=False)


@lru_cache(maxsize=CACHED_PLANS)
def plan_relay(source: SlotPlan, symbols: int, bits: int) -> SlotPlan:
    """The same packets coded anew, each with symbols in proportion to its length."""
    layout = lay_out(RELAY_PREAMBLE, symbols, scheme_of(source.rate).pilot_spacing)
    totals = list(accumulate(word.code_bits for word, _ in source.packets))
    ends = [len(layout.data) * total // totals[-1] for total in totals]
    return _divide(source.rate, layout, source.packet_bytes, ends, bits, relayed=True)
