"""Packets that are sent again, and what a receiver keeps of their earlier tries.

A first try has no header, and is known by its slot's number and its place in that slot. A retry takes the place of any
later packet. Its first symbols are a tag, which names the first try, and the rest are further bits of its codeword.
"""

import binascii
import math
from collections import Counter, OrderedDict
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ._codeword import Codeword, codeword
from ._convolutional import CONVOLUTIONAL
from ._crc import CRC_BYTES
from ._jit import Indices, Reals, Samples
from ._plan import SlotPlan, symbols_needed
from ._rates import Rate

SLOT_NUMBERS, KEPT_SLOTS = 1 << 20, 1024
"""How many numbers there are for slots, and of how many slots a receiver keeps anything."""
_PLACES, _SIZES, _OFFSETS = 1 << 9, 1 << 12, 1 << 7
_TAG_BYTES, _CHECK_BYTES = 6, 2
# A tag must be read where the data fails. So it has a sixteenth of its place, or three times the room that its bytes
# would have as data, which is more at the slow rates, whose packets are short; and at least a rate of ½.
_LEAST_TAG_SHARE, _TAG_ROOM, _USUAL_TAG_SYMBOLS, _LEAST_TAG_SYMBOLS = 1 / 16, 3, 72, 40
# Measured: the Eb/N0 at which half of the tags are lost, within 0.4 dB at any length.
_TAG_BIT_SNR_DB = 0.6
_MOST_HELD_BYTES = 32 << 20
_SUREST = 1000.0


class Retry(NamedTuple):
    """Stands for a packet that was sent before."""

    number: int
    """Of the slot in which it was first sent."""
    place: int
    """Its index in that slot."""
    sent: float
    """About how many code bits its tries have had so far, for each bit of the message."""


class Tag(NamedTuple):
    """A retry as it travels. ``offset`` is in eighths of the message's bits."""

    number: int
    place: int
    size: int
    offset: int

    @classmethod
    def of(cls, retry: Retry, size: int) -> "Tag":
        if not (0 <= retry.number < SLOT_NUMBERS and can_retry(retry.place, size) and retry.sent >= 0):
            raise ValueError(f"a tag cannot name {retry} of {size} bytes")
        return cls(retry.number, retry.place, size, 0).after(retry.sent)

    def after(self, sent: float) -> "Tag":
        return self._replace(offset=round(8 * sent) % _OFFSETS)

    def pack(self) -> bytes:
        value = ((self.number * _PLACES + self.place) * _SIZES + self.size) * _OFFSETS + self.offset
        data = value.to_bytes(_TAG_BYTES, "big")
        return data + binascii.crc_hqx(data, 0xFFFF).to_bytes(_CHECK_BYTES, "big")

    @classmethod
    def unpack(cls, data: bytes) -> "Tag | None":
        rest, offset = divmod(int.from_bytes(data[:_TAG_BYTES], "big"), _OFFSETS)
        rest, size = divmod(rest, _SIZES)
        tag = cls(*divmod(rest, _PLACES), size, offset)
        return tag if tag.pack() == data else None


def can_retry(place: int, size: int) -> bool:
    """Whether a tag can name a packet of that size, which was first sent at that place."""
    return 0 <= place < _PLACES and 0 < size < _SIZES


def tag_symbols(symbols: int, message_bytes: int) -> int:
    """In a place of so many symbols, made for a message of that size; 0 if it is too short for a retry."""
    share = max(_TAG_ROOM * (_TAG_BYTES + _CHECK_BYTES) / message_bytes, _LEAST_TAG_SHARE)
    wanted = min(max(int(share * symbols), _USUAL_TAG_SYMBOLS), symbols // 2)
    return wanted if wanted >= _LEAST_TAG_SYMBOLS else 0


@cache
def usual_tag(rate: Rate, payload_bytes: int) -> tuple[float, float]:
    """In the place of such a packet: the share that its tag leaves a retry, and the SNR that loses half of the tags."""
    symbols = symbols_needed(rate, payload_bytes)
    if not (tag := tag_symbols(symbols, payload_bytes + CRC_BYTES)):
        return 0.0, math.inf
    return 1 - tag / symbols, _TAG_BIT_SNR_DB + 10 * math.log10(8 * (_TAG_BYTES + _CHECK_BYTES) / tag)


def _tag_word(fresh: Codeword, places: Indices) -> tuple[Codeword, Indices]:
    symbols = tag_symbols(len(places), fresh.message_bytes)
    return codeword(CONVOLUTIONAL, _TAG_BYTES + _CHECK_BYTES - CRC_BYTES, symbols, 2), places[:symbols]


def read_tag(matched: Samples, weights: Reals, fresh: Codeword, places: Indices) -> Tag | None:
    """That of the packet at these places of a copy, if it is a retry and not ``fresh``."""
    word, places = _tag_word(fresh, places)
    word.read(matched, weights, places, soft := np.zeros(word.code_bits, np.float32))
    return Tag.unpack(word.decode(soft)) if word.symbols else None


def with_retries(plan: SlotPlan, tags: Mapping[int, Tag], unread: Mapping[int, Tag] | None = None) -> SlotPlan:
    """The plan of a slot that has these retries. Of the ``unread``, which only another copy shows, it has no symbols.

    A tag's offset of 0 stands for the bits that a first try has in that place.
    """
    if not tags and not unread:
        return plan
    packets, sizes, written = list(plan.packets), list(plan.packet_bytes), []
    for index, tag in {**(unread or {}), **tags}.items():
        (fresh, places), sizes[index] = packets[index], tag.size
        word, first = _tag_word(fresh, places)
        places = places[len(first) :] if word.symbols and index in tags else places[:0]
        written += [(index, word, first, tag.pack())] * bool(len(places))
        already_sent = tag.offset * (tag.size + CRC_BYTES)
        again = bool(already_sent and len(places))
        coding = codeword(plan.code, tag.size, len(places), fresh.bits, already_sent or fresh.already_sent, again)
        packets[index] = coding, places
    return replace(plan, packets=tuple(packets), packet_bytes=tuple(sizes), tags=tuple(written))


class SoftBuffer:
    """What a receiver or a decoding relay keeps of one sender's packets, for their retries.

    That is the soft bits of each that failed, and the message of each that did not. Beyond 32 MiB or 1,024 slots, the
    oldest are forgotten.
    """

    def __init__(self) -> None:
        self._slots = OrderedDict[int, dict[int, bytes | NDArray[np.float16]]]()
        self._forwarded: dict[int, Counter[int]] = {}
        self.bytes = 0
        """How much it holds."""

    def for_slot(self, number: int) -> "Held":
        """To be given to whatever receives the slot of that number, which is under 2²⁰."""
        self._forget(number)
        self._slots[number] = {}
        while len(self._slots) > KEPT_SLOTS:
            self._forget(next(iter(self._slots)))
        return Held(self, number)

    def _forget(self, number: int) -> None:
        self._forwarded.pop(number, None)
        self.bytes -= sum(map(_bytes_of, self._slots.pop(number, {}).values()))

    def _get(self, number: int, place: int) -> bytes | NDArray[np.float16] | None:
        return self._slots.get(number, {}).get(place)

    def _keep(self, number: int, place: int, known: bytes | Reals) -> None:
        kept = known if isinstance(known, bytes) else known.clip(-_SUREST, _SUREST).astype(np.float16)
        slot = self._slots.setdefault(number, {})
        self.bytes += _bytes_of(kept) - _bytes_of(slot.get(place, b""))
        slot[place] = kept
        while self.bytes > _MOST_HELD_BYTES:
            self._forget(next(iter(self._slots)))


def _bytes_of(kept: bytes | NDArray[np.float16]) -> int:
    return len(kept) if isinstance(kept, bytes) else kept.nbytes


class Held(NamedTuple):
    """A `SoftBuffer`, with the number of the slot that is being received."""

    buffer: SoftBuffer
    """Of the slot's sender."""
    number: int
    """Under 2²⁰."""

    def _name(self, index: int, tag: Tag | None) -> tuple[int, int]:
        return (tag.number, tag.place) if tag else (self.number, index)

    def known(self, index: int, tag: Tag | None) -> bytes | NDArray[np.float16] | None:
        """The message of the packet at that index, or its soft bits so far."""
        return self.buffer._get(*self._name(index, tag))

    def keep(self, index: int, tag: Tag | None, known: bytes | Reals) -> None:
        """Puts that in its place."""
        self.buffer._keep(*self._name(index, tag), known)

    def forward(self, index: int, tag: Tag | None, code_bits: int) -> int:
        """For a decoding relay that sends so many bits of that packet: how many it has sent before."""
        number, place = self._name(index, tag)
        counts = self.buffer._forwarded.setdefault(number, Counter()) if number in self.buffer._slots else Counter()
        counts[place] += code_bits
        return counts[place] - code_bits
