"""A message is a payload followed by its CRC-32."""

import zlib

CRC_BYTES = 4


def seal(payload: bytes) -> bytes:
    """The message that carries `payload`."""
    return bytes(payload) + zlib.crc32(payload).to_bytes(CRC_BYTES, "little")


def unseal(message: bytes) -> bytes | None:
    payload = message[:-CRC_BYTES]
    return payload if zlib.crc32(payload) == int.from_bytes(message[-CRC_BYTES:], "little") else None
