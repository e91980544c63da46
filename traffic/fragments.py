"""Packs fragments of users' data into packets of any size. Each has a 32-bit position and a length."""

import struct
from collections.abc import Callable, Iterator

_HEADER = struct.Struct(">IB")
_LONGEST = 0xFF

Fragment = tuple[int, bytes]


def pack(filler: bytes, take: Callable[[int], Fragment | None]) -> bytes:
    """A packet as long as ``filler``. ``take(room)`` gives the next fragment; a length of 0 ends the list."""
    packet = b""
    while (room := len(filler) - len(packet) - _HEADER.size) > 0:
        position, data = take(min(room, _LONGEST)) or (0, b"")
        packet += _HEADER.pack(position, len(data)) + data
        if not data:
            break
    return packet + filler[len(packet) :]


def unpack(packet: bytes) -> Iterator[Fragment]:
    at = _HEADER.size
    while at < len(packet):
        position, length = _HEADER.unpack_from(packet, at - _HEADER.size)
        if not 0 < length <= len(packet) - at:
            return
        yield position, packet[at : at + length]
        at += length + _HEADER.size
