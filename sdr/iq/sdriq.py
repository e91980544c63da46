"""SDRangel's .sdriq: a header of 32 bytes, then 16-bit samples, or 24-bit ones in 32 bits."""

import struct
import zlib

from .datatypes import Datatype, RecordingError
from .recording import Layout, Segment, utc_text
from .source import Source, unpacked_name

_HEADER = struct.Struct("<IQQIII")
"""Rate, frequency, start time, bits in a sample, filler, CRC-32 of all that."""
_TYPES = {16: Datatype(True, "i", 2), 24: Datatype(True, "i", 4, bits=24)}


def is_sdriq(source: Source) -> bool:
    return _checksum_holds(source.head) or unpacked_name(source.path).lower().endswith(".sdriq")


def _checksum_holds(head: bytes) -> bool:
    return len(head) >= _HEADER.size and zlib.crc32(head[:28]) == _HEADER.unpack_from(head)[-1] != 0xFFFFFFFF


def sdriq_layout(source: Source) -> Layout:
    rate, frequency, start, bits, _, _ = _HEADER.unpack_from(source.head.ljust(_HEADER.size, b"\0"))
    if len(source.head) < _HEADER.size or bits not in _TYPES:
        raise RecordingError(
            f"{source.path} lacks the header of SDRangel 4.2.1 and later; mend it with SDRangel's rescuesdriq, "
            "or rename it and give --format"
        )
    layout = Layout("sdriq", source.file, _TYPES[bits], source.size(), [(0, _HEADER.size)])
    layout.sample_rate = float(rate) or None
    # Early versions count seconds, later ones milliseconds.
    layout.segments.append(Segment(0, float(frequency), None, utc_text(start / 1e3 if start > 1e11 else start)))
    if not _checksum_holds(source.head):
        layout.notes.append("The header fails its checksum, so its rate and frequency may be wrong.")
    return layout
