"""The relay's and the destination's halves of compress-and-forward."""

import math
from dataclasses import dataclass, field, replace
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ._burst import DEFAULT_MAX_CFO, Copy, decibels
from ._checks import whole_number
from ._codes import code_of
from ._combining import Branch, SlotReception, decode_packets, decode_slot
from ._crc import CRC_BYTES, seal
from ._jit import Indices, Reals, Samples
from ._plan import MAX_SLOT_SYMBOLS
from ._quantiser import BlockQuantiser, block_quantiser, fidelity_of
from ._rates import Rate
from ._relay import Forwarded
from ._retries import Held
from ._slot import SlotFormat
from ._tracking import measure_snr

# A packet's first byte is its block's SNR on the first hop, which also sets the quantiser's scale.
_LOWEST_DB, _STEP_DB = -20.0, 0.25
# A symbol that faded under this share of its block's weight is not raised in full, lest its noise swamp the block.
_DEEPEST_FADE = 0.25
# Decoded symbols enough to measure an SNR to 0.1 dB.
_MEASURED_SYMBOLS = 3000


class _Block(NamedTuple):
    """The source's symbols that one of the relay's packets describes."""

    packet: int
    places: Indices
    quantiser: BlockQuantiser


class _Rebuilt(Copy):
    """The source's data symbols as the relay described them. The relay has done all the fitting that they allow."""

    def __init__(self, matched: Samples, weights: Reals, snr: float) -> None:
        self.matched, self.weights, self.snr = matched, weights, snr


class _RebuiltBranch(Branch):
    def refit(self, *_: Any, **__: Any) -> None:
        return None


def _snr_of(byte: int) -> float:
    return 10 ** ((_LOWEST_DB + _STEP_DB * byte) / 10)


@dataclass(frozen=True)
class CompressForward:
    """The relay quantises the source's equalised data symbols, and sends the indices as packets in a slot of its own.

    Each packet describes one stretch of the source's slot as finely as its bytes allow, so a lost one takes only that
    stretch away. The destination rebuilds the symbols and combines them with the direct copy at maximum ratio, for an
    SNR of direct + `relayed_snr(fidelity, first)`. Unlike Wyner–Ziv coding, the quantiser makes no use of that copy.

    >>> from relaylab.modem import CODES
    >>> slow, fast = map(CODES["convolutional"].rate_named, ("qpsk-1/2", "64qam-2/3"))
    >>> relay = CompressForward(SlotFormat(5000, slow), 5000, fast)
    >>> round(relay.fidelity, 2), round(relay.relayed_snr(relay.fidelity, 10.0), 1)
    (0.87, 3.9)
    """

    source: SlotFormat
    """The slot that is relayed."""
    relay_symbols: int
    """The length of the relay's slot, pilots included."""
    relay_rate: Rate
    """The rate of the relay's slot, which the second hop must support."""
    _slot: SlotFormat = field(init=False, repr=False, compare=False)
    _blocks: tuple[_Block, ...] = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        slot = SlotFormat(whole_number("relay_symbols", self.relay_symbols, 0, MAX_SLOT_SYMBOLS), self.relay_rate)
        data, sizes = self.source._plan.layout.data, [size - 1 for size in slot.packet_bytes]
        room = max(sum(sizes), 1)
        ends = [len(data) * total // room for total in accumulate(sizes, initial=0)]
        blocks = tuple(
            _Block(packet, data[start:end], block_quantiser(end - start, sizes[packet]))
            for packet, (start, end) in enumerate(pairwise(ends))
            if end > start
        )
        object.__setattr__(self, "_slot", slot)
        object.__setattr__(self, "_blocks", blocks)

    @property
    def samples(self) -> int:
        """The length of the relay's burst."""
        return self._slot.samples

    @property
    def fidelity(self) -> float:
        """The share of its input's power that the quantiser keeps: 1 less its mean square error."""
        kept = sum(len(block.places) * block.quantiser.fidelity for block in self._blocks)
        return kept / max(len(self.source._plan.layout.data), 1)

    @staticmethod
    def usual_fidelity(relay_rate: Rate, tau: float) -> float:
        """The `fidelity` of long slots, of whose symbols the source has the share `tau`, with a pilot in 16."""
        if not 0 < tau < 1:
            raise ValueError(f"tau must lie between 0 and 1, not {tau}")
        code = code_of(relay_rate)
        step = code.modcods[relay_rate.index]
        bits = 8 * (step.packet_bytes - 1) / code.symbols_needed(step.packet_bytes + CRC_BYTES, step)
        return fidelity_of(bits * (1 - 1 / step.pilot_spacing) / (1 - 1 / 16) * (1 - tau) / tau)

    @staticmethod
    def relayed_snr(fidelity: float, first: Any) -> Any:
        """The linear SNR of the rebuilt symbols, from that of the first hop: a number or an array."""
        return fidelity * first / (1 + (1 - fidelity) * first)

    def forward(self, window: ArrayLike, max_cfo: float = DEFAULT_MAX_CFO, held: Held | None = None) -> Forwarded:
        """Makes the relay's burst from the window in which it heard the source."""
        heard = Branch.find(window, self.source._plan, max_cfo)
        if heard is None:
            return Forwarded(None, None)
        payloads = [bytes(size) for size in self._slot.packet_bytes]
        for packet, places, quantiser in self._blocks:
            weights = heard.copy.weights[places] + np.float32(1e-12)
            inverse = 1 / np.maximum(weights, _DEEPEST_FADE * weights.mean())
            snr_db = -decibels(float(np.mean(weights * inverse * inverse)))
            byte = min(max(round((snr_db - _LOWEST_DB) / _STEP_DB), 0), 255)
            scaled = heard.copy.matched[places] * (inverse / math.sqrt(1 + 1 / _snr_of(byte)))
            payloads[packet] = bytes([byte]) + quantiser.compress(scaled)
        return Forwarded(self._slot.modulate(payloads) if self._blocks else None, decibels(heard.copy.snr))

    def combine(
        self,
        direct_window: ArrayLike,
        relay_window: ArrayLike,
        max_cfo: float = DEFAULT_MAX_CFO,
        held: Held | None = None,
    ) -> SlotReception:
        """Decodes the slot from whichever of its two copies the windows hold.

        No pilots are relayed, so the relay's part in the SNRs is measured on the packets that decoded. Where none
        did, it is what the relay reported, less the quantiser's error.
        """
        plan = self.source._plan
        direct, rebuilt = Branch.find(direct_window, plan, max_cfo), self._rebuild(relay_window, max_cfo)
        if rebuilt is None:
            return decode_slot(plan, direct, None, held)
        got = decode_slot(plan, direct, _RebuiltBranch(rebuilt, plan, plan.layout), held)
        relayed = rebuilt.snr
        snr = relayed + (0.0 if got.direct_snr_db is None else 10 ** (got.direct_snr_db / 10))
        first_tries = [None if index in got.retries else one for index, one in enumerate(got.payloads)]
        sent, places = self._decoded(first_tries, rebuilt.weights)
        if len(places) > 1:
            # Measured where the relay's packets arrived. The stretches that it lost count as nothing.
            there = float(rebuilt.weights[places].mean())
            alone = both = measure_snr(rebuilt.matched, rebuilt.weights, sent, places)
            if direct:
                matched, weights = direct.copy.matched + rebuilt.matched, direct.copy.weights + rebuilt.weights
                both = measure_snr(matched, weights, sent, places)
            share = min(relayed / there, 1.0)
            snr, relayed = share * both + (1 - share) * (snr - relayed), share * alone
        return replace(got, snr_db=decibels(snr), relayed_snr_db=decibels(relayed))

    def _rebuild(self, window: ArrayLike, max_cfo: float) -> _Rebuilt | None:
        """None unless one of the relay's packets arrived."""
        heard = Branch.find(window, self._slot._plan, max_cfo) if self._blocks else None
        if heard is None:
            return None
        payloads = decode_packets(heard.plan, [heard]).payloads
        layout = self.source._plan.layout
        matched, weights = np.zeros_like(layout.template), np.zeros(len(layout.template), np.float32)
        for packet, places, quantiser in self._blocks:
            if payload := payloads[packet]:
                first = _snr_of(payload[0])
                weights[places] = weight = self.relayed_snr(quantiser.fidelity, first)
                scale = weight * math.sqrt(1 + 1 / first) / quantiser.fidelity
                matched[places] = scale * quantiser.expand(payload[1:])
        return _Rebuilt(matched, weights, float(weights.sum()) / len(layout.data)) if weights.any() else None

    def _decoded(self, payloads: list[bytes | None], weights: Reals) -> tuple[Samples, Indices]:
        """The symbols of a spread of the decoded packets, and their places that have a weight."""
        plan = self.source._plan
        decoded = [(*packet, one) for packet, one in zip(plan.packets, payloads, strict=True) if one is not None]
        step = sum(len(where) for _, where, _ in decoded) // _MEASURED_SYMBOLS + 1
        sent = np.zeros_like(plan.layout.template)
        for word, where, payload in decoded[::step]:
            word.write(seal(payload), where, sent)
        return sent, np.flatnonzero((sent != 0) & (weights > 0)).astype(np.uint32)
