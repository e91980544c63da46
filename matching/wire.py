"""Compact, lossless messages: a kind, then whole numbers and floats of variable length."""

import math
import struct
from collections.abc import Iterable

from ..common.errors import MessageError

_MISSING, _DOUBLE, _HUNDREDTHS = 0, 1, 2


def _varint(value: int) -> bytes:
    out = bytearray()
    while value > 0x7F:
        out.append(value & 0x7F | 0x80)
        value >>= 7
    out.append(value)
    return bytes(out)


def whole(*values: int) -> bytes:
    """Numbers from 0 up; those below 128 take a byte."""
    return b"".join(_varint(int(value)) for value in values)


def real(values: Iterable[float | None]) -> bytes:
    """Floats, exactly. None and NaN take one byte, whole hundredths (as SNRs are) about two, others nine."""
    out = bytearray()
    for value in values:
        if value is None or math.isnan(value):
            out.append(_MISSING)
        elif abs(value) < 1e6 and (count := round(value * 100)) / 100 == value:
            out += _varint(_HUNDREDTHS + 2 * abs(count) + (count < 0))
        else:
            out += struct.pack("<Bd", _DOUBLE, value)
    return bytes(out)


class Reader:
    """Takes a message apart. Anything out of place raises MessageError."""

    def __init__(self, message: bytes) -> None:
        self._message = message
        self._at = 0

    def _take(self, count: int) -> bytes:
        self._at += count
        if self._at > len(self._message):
            raise MessageError(f"a message ends early, after {len(self._message)} bytes")
        return self._message[self._at - count : self._at]

    def whole(self, below: int = 2**35) -> int:
        value = 0
        for shift in range(0, 42, 7):
            byte = self._take(1)[0]
            value |= (byte & 0x7F) << shift
            if byte < 0x80:
                if value < below:
                    return value
                break
        raise MessageError(f"a message holds {value} where it should have a number below {below}")

    def real(self, least: float = -math.inf, most: float = math.inf, missing: bool = False) -> float:
        """A finite float within the bounds; NaN for a missing one, if that is allowed."""
        code = self.whole()
        if code == _MISSING and missing:
            return math.nan
        if code < _HUNDREDTHS:
            value = struct.unpack("<d", self._take(8))[0] if code == _DOUBLE else math.nan
        else:
            count, negative = divmod(code - _HUNDREDTHS, 2)
            value = (-count if negative else count) / 100
        if not (math.isfinite(value) and least <= value <= most):
            raise MessageError(f"a message holds {value} where it should have {least:g} to {most:g}")
        return value

    @property
    def more(self) -> bool:
        return self._at < len(self._message)

    def end(self) -> None:
        if self.more:
            raise MessageError(f"a message has {len(self._message) - self._at} bytes too many")
