"""Files of GNU Radio's File Meta Sink, with a header before each stretch of samples.

A header is a dictionary in GNU Radio's own big-endian serial form. Only GNU Radio itself has a library for that.
"""

import re
import struct
from typing import IO, Any

from .datatypes import Datatype, RecordingError
from .recording import MAX_CHANNELS, MAX_STRETCHES, Layout, Segment
from .source import Source

_HEADER = re.compile(rb"[\x07\x09]\x07\x02\x00.(strt|bytes|rx_rate|rx_time|cplx|type|size|version)", re.DOTALL)
_NUMBERS = {0: ("i", 1), 1: ("i", 2), 2: ("i", 4), 3: ("i", 4), 5: ("f", 4), 6: ("f", 8)}
_CONSTANTS = {0x00: True, 0x01: False, 0x06: None}
_SCALARS = {0x03: ">i", 0x04: ">d", 0x0B: ">Q", 0x0D: ">q"}
_SYMBOL, _COMPLEX, _PAIR, _VECTOR, _DICT, _UNIFORM, _TUPLE = 0x02, 0x05, 0x07, 0x08, 0x09, 0x0A, 0x0C
_UNIFORM_WIDTHS = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)
_MAX_HEADER_BYTES = 1 << 20
_FAULTS = (ValueError, TypeError, LookupError, struct.error, RecursionError)


def has_headers(source: Source) -> bool:
    return bool(_HEADER.match(source.head))


def gnuradio_layout(source: Source) -> Layout:
    if source.path.lower().endswith(".hdr"):
        raise RecordingError(f"{source.path} holds only GNU Radio's headers; name the file without .hdr")
    return _layout(source, source, inline=True)


def detached_layout(source: Source, headers: Source) -> Layout:
    """With the headers in a file of their own."""
    return _layout(source, headers, inline=False)


def _layout(source: Source, headers: Source, inline: bool) -> Layout:
    size = source.size()
    layout: Layout | None = None
    place = offset = samples = 0
    for _ in range(MAX_STRETCHES):
        try:
            header = _header(headers.file, place)
        except _FAULTS:
            if layout is None:
                raise RecordingError(f"{headers.path} begins with a GNU Radio header that is damaged") from None
            if layout.end < size:
                layout.notes.append(
                    f"The header at byte {place:,} is damaged; the last {size - layout.end:,} bytes were left out."
                )
            return layout
        datatype, channels = _type(header, headers.path)
        layout = layout or Layout("gnuradio", source.file, datatype, 0, [], channels)
        if (datatype, channels) != (layout.datatype, layout.channels):
            raise RecordingError(f"{source.path} changes its sample type at byte {place:,}; split it there")
        offset = min(offset + header["strt"] * inline, size)
        length = header["bytes"]
        # The sink fills in a length when it ends the stretch, so a killed one leaves zero.
        if not length and offset < size and not _header_at(headers.file, place + header["strt"]):
            length = size - offset
            layout.notes.append(f"The last header gives no length; the {length:,} bytes present were read.")
        elif length > size - offset:
            layout.notes.append(f"The last header gives {length:,} bytes; the {size - offset:,} present were read.")
            length = size - offset
        layout.runs.append((samples, offset))
        layout.end = offset = offset + length
        if length or not layout.segments:
            _add_segment(layout, samples, header)
        samples += length // (datatype.size * channels)
        place = offset if inline else place + header["strt"]
    raise RecordingError(f"{headers.path} has over {MAX_STRETCHES:,} headers, the limit; split it")


def _header_at(file: IO[bytes], place: int) -> bool:
    file.seek(place)
    return bool(_HEADER.match(file.read(16)))


def _type(header: dict[str, Any], path: str) -> tuple[Datatype, int]:
    if header["type"] in _NUMBERS:
        datatype = Datatype(bool(header.get("cplx")), *_NUMBERS[header["type"]])
        # Interleaved integers are often declared complex with the size of one number.
        channels, spare = divmod(header["size"], datatype.size)
        if header["size"] == datatype.width or (not spare and 1 <= channels <= MAX_CHANNELS):
            return datatype, max(channels, 1)
    raise RecordingError(
        f"{path} has GNU Radio headers for items of type {header['type']} and {header['size']} bytes, "
        "which are not samples; record complex, float, short or byte"
    )


def _add_segment(layout: Layout, start: int, header: dict[str, Any]) -> None:
    rate, frequency = (header.get(key) for key in ("rx_rate", "rx_freq"))
    rate = float(rate) if isinstance(rate, int | float) and 1e-6 <= rate <= 1e15 else None
    frequency = float(frequency) if isinstance(frequency, int | float) and abs(frequency) < 1e15 else None
    if not layout.segments:
        layout.sample_rate = rate
    elif (frequency, rate) == (layout.segments[-1].frequency_hz, layout.segments[-1].sample_rate):
        return
    layout.segments.append(Segment(start, frequency, sample_rate=rate))


def _header(file: IO[bytes], place: int) -> dict[str, Any]:
    """The fixed dictionary and the extra one that follows it, as one."""
    file.seek(place)
    header = _Serial(file).entries()
    if not all(type(header[key]) is int and header[key] >= 0 for key in ("strt", "bytes", "type", "size")):
        raise ValueError("a count is no whole number")
    if not file.tell() - place <= header["strt"] <= _MAX_HEADER_BYTES:
        raise ValueError("the samples start inside the header")
    if file.tell() - place == header["strt"]:
        return header
    return _Serial(file).entries() | header


class _Serial:
    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._left = _MAX_HEADER_BYTES

    def entries(self) -> dict[str, Any]:
        found = {}
        while self._number(">B") in (_PAIR, _DICT):
            key, value = self._value()
            found[key] = value
        return found

    def _value(self) -> Any:
        tag = self._number(">B")
        if tag in _CONSTANTS:
            return _CONSTANTS[tag]
        if tag in _SCALARS:
            return self._number(_SCALARS[tag])
        if tag == _SYMBOL:
            return self._bytes(self._number(">H")).decode("latin-1")
        if tag == _COMPLEX:
            return self._bytes(16)
        if tag in (_PAIR, _DICT):
            return self._value(), self._value()
        if tag in (_VECTOR, _TUPLE):
            return tuple(self._value() for _ in range(self._number(">I")))
        if tag == _UNIFORM:
            width, count = _UNIFORM_WIDTHS[self._number(">B")], self._number(">I")
            return self._bytes(self._number(">B") + width * count)
        raise ValueError(f"unknown tag {tag}")

    def _number(self, code: str) -> Any:
        return struct.unpack(code, self._bytes(struct.calcsize(code)))[0]

    def _bytes(self, count: int) -> bytes:
        self._left -= count
        if self._left < 0:
            raise ValueError("the header is too long")
        return self._file.read(count)
