"""Control packets: one CRC-checked payload, of a size that both ends know."""

import bisect
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from ..estimation.interference import without_tones
from ._burst import DEFAULT_MAX_CFO, as_samples, check_max_cfo, decibels, find_copy
from ._checks import whole_number
from ._codeword import Codeword, codeword
from ._convolutional import CONVOLUTIONAL
from ._crc import CRC_BYTES, seal, unseal
from ._jit import Indices, Samples
from ._layout import Layout, body_for, lay_out
from ._pulse import shape
from ._rates import Rate
from ._search import MAX_SEARCH_CFO, find_candidates, searchable_preamble
from ._sequences import random_qpsk

MAX_PAYLOAD_BYTES = 4096

_RETRIES = 2
# Decoding is not tried again this far under the rate's threshold.
_HOPELESS_DB = 4.0
# Known symbols times their SNR, from which on a packet's time, carrier and SNR are not fitted again to its payload.
_WELL_MEASURED = 5000.0
# Samples by which the symbols of two bursts may seem to overlap.
_OVERLAP = 4
# How far a candidate of the search may be out, in cycles/sample.
_CANDIDATE_CFO = 0.005
# Symbols in the preamble of a plain and of a searchable packet: the rates that work in more noise need more.
_PREAMBLES = {
    "bpsk-1/2x16": (256, 512),
    "bpsk-1/2x8": (160, 384),
    "bpsk-1/2x4": (96, 256),
    "bpsk-1/2x2": (64, 192),
    "bpsk-1/2": (48, 128),
}
_SHORTEST_PREAMBLES = (32, 96)


@dataclass(frozen=True)
class Reception:
    """A packet that passed its CRC."""

    payload: bytes
    """Without the CRC."""
    start: float
    """The fractional index of the burst's first sample."""
    cfo: float
    """The carrier offset in cycles/sample."""
    snr_db: float
    """The estimated Es/N0."""


@lru_cache(maxsize=128)
def _plan_packet(rate: Rate, payload_bytes: int, searchable: bool) -> tuple[Layout, Codeword, Indices]:
    """The layout, the coding, and the index of every symbol."""
    if not isinstance(rate, Rate) or rate not in CONVOLUTIONAL.rates:
        raise ValueError(f"{rate!r} is not one of the modem's rates for packets; take one of CODES['convolutional']")
    modcod = CONVOLUTIONAL.modcods[rate.index]
    symbols = CONVOLUTIONAL.symbols_needed(payload_bytes + CRC_BYTES, modcod)
    plain, searched = _PREAMBLES.get(rate.name, _SHORTEST_PREAMBLES)
    preamble = searchable_preamble(searched) if searchable else random_qpsk("packet", plain)
    layout = lay_out(preamble, body_for(symbols, modcod.pilot_spacing), modcod.pilot_spacing)
    every = np.arange(len(layout.template), dtype=np.uint32)
    return layout, codeword(CONVOLUTIONAL, payload_bytes, symbols, modcod.bits), every


@dataclass(frozen=True)
class PacketFormat:
    """A control packet: one payload, of a size that both ends know.

    >>> from relaylab.modem import CODES
    >>> packet = PacketFormat(CODES["convolutional"].rate_named("qpsk-1/2"), 5)
    >>> packet.receive(packet.modulate(b"hello")).payload
    b'hello'
    """

    rate: Rate
    """One of `CODES["convolutional"]`, which control packets always use."""
    payload_bytes: int
    """From 1 to 4,096."""
    searchable: bool = False
    """Gives it a longer preamble, which `search` finds at any time and carrier offset."""
    _plan: tuple[Layout, Codeword, Indices] = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        size = whole_number("payload_bytes", self.payload_bytes, 1, MAX_PAYLOAD_BYTES)
        object.__setattr__(self, "_plan", _plan_packet(self.rate, size, bool(self.searchable)))

    @property
    def samples(self) -> int:
        """The burst's length, with the pulse's tails."""
        return self._plan[0].samples

    def modulate(self, payload: bytes) -> Samples:
        """The burst that carries `payload`."""
        if len(payload) != self.payload_bytes:
            raise ValueError(f"this format carries {self.payload_bytes} bytes, not {len(payload)}")
        return shape(self._symbols(seal(payload)))

    def receive(self, window: ArrayLike, max_cfo: float = DEFAULT_MAX_CFO) -> Reception | None:
        """The packet that lies wholly in `window`, within `max_cfo` (at most 0.01) cycles/sample."""
        samples = as_samples(window)
        # Most packets need no cleaning, and their CRC says so.
        reception = self._receive(samples, 0.0, max_cfo, 0)
        if (reception is None or self.searchable) and (cleaned := without_tones(samples)) is not samples:
            return self._receive(cleaned, 0.0, max_cfo, 0) or reception
        return reception

    def search(self, samples: ArrayLike, max_cfo: float) -> list[Reception]:
        """Every packet that lies wholly in `samples`, within `max_cfo` (at most 0.125), in order of time."""
        if not self.searchable:
            raise ValueError("only a format made with searchable=True can be searched for")
        check_max_cfo(max_cfo, MAX_SEARCH_CFO)
        samples = without_tones(as_samples(samples))
        layout = self._plan[0]
        # Bursts may follow each other so closely that their tails overlap.
        apart = 2 * len(layout.template) - _OVERLAP
        starts: list[float] = []
        found: list[Reception] = []
        for _, start, cfo, slack in find_candidates(samples, layout.preamble, max_cfo):
            at = bisect.bisect(starts, start)
            if any(abs(start - other) < apart for other in starts[max(at - 1, 0) : at + 1]):
                continue
            if start + layout.samples > len(samples) + slack:
                continue
            first = max(start - slack, 0)
            window = samples[first : start + layout.samples + slack]
            centre, reach = (cfo, _CANDIDATE_CFO) if max_cfo > _CANDIDATE_CFO else (0.0, max_cfo)
            if reception := self._receive(window, centre, reach, first):
                starts.insert(at, reception.start)
                found.insert(at, reception)
        return found

    def _symbols(self, message: bytes) -> Samples:
        layout, word, _ = self._plan
        symbols = layout.template.copy()
        word.write(message, layout.data, symbols)
        return symbols

    def _receive(self, window: ArrayLike, centre_cfo: float, max_cfo: float, first: int) -> Reception | None:
        layout, word, every = self._plan
        # The repeated rates' short preambles need the first pilots' help.
        repeated = self.rate.bits_per_symbol < 0.5
        span = layout.preamble * (4 if repeated and not self.searchable else 1)
        copy = find_copy(window, layout, max_cfo, span, centre_cfo, clean=False)
        if copy is None:
            return None
        previous = None
        for retries_left in range(_RETRIES, -1, -1):
            soft = np.zeros(word.code_bits, np.float32)
            word.read(copy.matched, copy.weights, layout.data, soft)
            message = word.decode(soft)
            if (payload := unseal(message)) is not None:
                # Beacons, which steer a node's clock, have a repeated rate.
                if self.searchable and (repeated or copy.snr * len(layout.known) < _WELL_MEASURED):
                    copy.refit(self._symbols(message), every)
                return Reception(payload, first + copy.start, copy.cfo, decibels(copy.snr))
            hopeless = decibels(copy.snr) < self.rate.threshold_db - _HOPELESS_DB
            if not retries_left or message == previous or hopeless:
                break
            # A wrong message still has most of its symbols right, which is many more than the pilots.
            copy.refit(self._symbols(message), every)
            previous = message
        return None
