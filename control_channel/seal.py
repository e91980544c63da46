"""The envelope of every control packet: a version, a kind, and a keyed tag."""

import hmac
import struct
from hashlib import blake2s
from typing import NamedTuple

from .codec import PacketError

WIRE_VERSION = 1
TAG_BYTES = 4
ENVELOPE_BYTES = 1 + TAG_BYTES

_PLACE = struct.Struct(">HIQ")


class Place(NamedTuple):
    """Where a packet belongs. Both ends know it, so it is signed but never sent."""

    incarnation: int
    epoch: int
    slot: int

    def pack(self) -> bytes:
        return _PLACE.pack(*self)


# A node that looks for a beacon does not know the epoch yet: a beacon names its own, under the tag.
ANYWHERE = Place(0, 0, 0)


class Seal:
    """Signs and checks packets with one run's key. A packet is good in its own slot of its own epoch only."""

    def __init__(self, key: bytes) -> None:
        self._keyed = blake2s(key=blake2s(key).digest(), digest_size=TAG_BYTES)
        self.run = int.from_bytes(self._tag(b"run", ANYWHERE), "big")

    def _tag(self, signed: bytes, place: Place) -> bytes:
        state = self._keyed.copy()
        state.update(_PLACE.pack(*place) + signed)
        return state.digest()

    def close(self, kind: int, body: bytes, place: Place, size: int) -> bytes:
        """The packet of ``size`` bytes that carries ``body``, padded with zeros."""
        if len(body) + ENVELOPE_BYTES > size:
            raise ValueError(f"{len(body)} bytes do not fit a packet of {size}")
        signed = (bytes([WIRE_VERSION << 4 | kind]) + body).ljust(size - TAG_BYTES, b"\0")
        return signed + self._tag(signed, place)

    def open(self, kind: int, packet: bytes, place: Place) -> bytes:
        """The padded body of a packet."""
        signed, tag = packet[:-TAG_BYTES], packet[-TAG_BYTES:]
        if not signed or not hmac.compare_digest(tag, self._tag(signed, place)):
            raise PacketError("the tag is not of this run, epoch and slot")
        if signed[0] != WIRE_VERSION << 4 | kind:
            raise PacketError(f"version {signed[0] >> 4}, kind {signed[0] & 15} is not what this slot carries")
        return signed[1:]
