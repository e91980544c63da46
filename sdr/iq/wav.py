"""IQ in WAV files, RF64 included. `wave` reads no floats, and scipy cannot stream 24 bits or a file cut short."""

import struct
from typing import IO

from .datatypes import Datatype, RecordingError
from .recording import MAX_CHANNELS, Layout, Segment

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_KINDS = {(_PCM, 1): "u", (_PCM, 2): "i", (_PCM, 3): "i", (_PCM, 4): "i", (_FLOAT, 4): "f", (_FLOAT, 8): "f"}
_MAX_CHUNKS = 1000


def is_wav(head: bytes) -> bool:
    return head[:4] in (b"RIFF", b"RIFX", b"RF64", b"BW64") and head[8:12] == b"WAVE"


def wav_layout(file: IO[bytes], size: int, path: str) -> Layout:
    file.seek(0)
    order = ">" if file.read(4) == b"RIFX" else "<"
    chunks: dict[bytes, bytes] = {}
    offset = 12
    for _ in range(_MAX_CHUNKS):
        file.seek(offset)
        if len(head := file.read(8)) < 8:
            break
        name, length = struct.unpack(f"{order}4sI", head)
        offset += 8
        if name == b"data":
            layout = _format(file, chunks, order, path)
            if length == 0xFFFFFFFF and len(chunks.get(b"ds64", b"")) >= 16:
                (length,) = struct.unpack_from("<Q", chunks[b"ds64"], 8)
            # A recorder that was killed leaves the length at zero; past 4 GiB it wraps or sticks.
            if not 0 <= size - offset - length < 1 << 31 or length in (0, 0xFFFFFFFF):
                if length != size - offset:
                    layout.notes.append(
                        f"The header gives {length:,} bytes of samples; the {size - offset:,} present were read."
                    )
                length = size - offset
            layout.runs, layout.end = [(0, offset)], offset + length
            return layout
        chunks[name] = file.read(min(length, 64))
        offset += length + length % 2
    raise RecordingError(f"{path} is a WAV file without a data chunk; it may have been cut short")


def _format(file: IO[bytes], chunks: dict[bytes, bytes], order: str, path: str) -> Layout:
    header = chunks.get(b"fmt ", b"")
    if len(header) < 16:
        raise RecordingError(f"{path} is a WAV file without a whole fmt chunk before its data")
    code, tracks, rate, _, frame, bits = struct.unpack_from(f"{order}HHIIHH", header)
    if code == _EXTENSIBLE and len(header) >= 28:
        (code,) = struct.unpack_from(f"{order}I", header, 24)
    width = frame // tracks if tracks and frame % tracks == 0 else 0
    if (code, width) not in _KINDS or tracks > MAX_CHANNELS or not 0 < bits <= 8 * width:
        raise RecordingError(
            f"{path} is a WAV file of encoding {code} with {tracks} tracks of {bits} bits; "
            "save it as uncompressed PCM or float"
        )
    paired = tracks % 2 == 0
    datatype = Datatype(paired, _KINDS[code, width], width, order if width > 1 else "<")
    layout = Layout("wav", file, datatype, 0, channels=tracks // 2 if paired else tracks)
    layout.sample_rate = float(rate) or None
    if not paired:
        layout.notes.append("The tracks do not pair up as I and Q, so each was read as a real signal.")
    # SpectraVue's chunk, which SDR# and HDSDR write too: two dates of 16 bytes, then the centre frequency.
    extra = chunks.get(b"auxi", b"")
    if len(extra) >= 36 and 1990 <= struct.unpack_from("<H", extra)[0] <= 2200:
        layout.segments.append(Segment(0, float(struct.unpack_from("<I", extra, 32)[0])))
    return layout
