"""IQ in WAV files, RF64 included. `wave` reads no floats, and scipy cannot stream 24 bits or a file cut short."""

import re
import struct
from typing import IO

from .datatypes import Datatype, RecordingError
from .recording import MAX_CHANNELS, MAX_STRETCHES, Layout, Segment
from .source import Source

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_KINDS = {(_PCM, 1): "u", (_PCM, 2): "i", (_PCM, 3): "i", (_PCM, 4): "i", (_FLOAT, 4): "f", (_FLOAT, 8): "f"}
_DESCRIPTIONS = (b"fmt ", b"ds64", b"auxi")
_DESCRIPTION_BYTES = 1 << 14
_LARGEST_TAG = 1 << 20
_CHUNK_NAME = re.compile(rb"[A-Za-z_][\w ]{3}")


def is_wav(source: Source) -> bool:
    return source.head[:4] in (b"RIFF", b"RIFX", b"RF64", b"BW64") and source.head[8:12] == b"WAVE"


def wav_layout(source: Source) -> Layout:
    """KiwiSDR writes a data chunk for each block, between chunks of time stamps, so all chunks are walked."""
    file, size, path = source.file, source.size(), source.path
    order = ">" if source.head.startswith(b"RIFX") else "<"
    chunks: dict[bytes, bytes] = {}
    stretches: list[tuple[int, int]] = []
    notes, offset = [], 12
    for _ in range(2 * MAX_STRETCHES):
        file.seek(offset)
        if len(head := file.read(8)) < 8:
            break
        name, length = struct.unpack(f"{order}4sI", head)
        if stretches and not (_CHUNK_NAME.fullmatch(name) and (name == b"data" or length <= size - offset - 8)):
            start, stated = stretches[-1]
            # A recorder that was killed leaves a stale length, or zero; past 4 GiB it wraps or sticks.
            if len(stretches) == 1 and offset <= start + stated + 1 and not _ends_at(source, order, offset):
                stretches[0] = (start, size - start)
                notes.append(f"The header gives {stated:,} bytes of samples; the {size - start:,} present were read.")
            else:
                notes.append(f"The last {size - offset:,} bytes are no WAV chunk, and were left out.")
            break
        offset += 8
        if name == b"data":
            if length == 0xFFFFFFFF and len(chunks.get(b"ds64", b"")) >= 16:
                (length,) = struct.unpack_from("<Q", chunks[b"ds64"], 8)
            if length > size - offset or length == 0xFFFFFFFF:
                notes.append(f"The header gives {length:,} bytes of samples; the {size - offset:,} present were read.")
                length = size - offset
            stretches.append((offset, length))
        elif name in _DESCRIPTIONS:
            chunks.setdefault(name, file.read(min(length, _DESCRIPTION_BYTES)))
        elif name in (b"RIFF", b"RF64") or length > _LARGEST_TAG:
            what = "Another WAV file" if name in (b"RIFF", b"RF64") else f"A chunk named {name.decode('latin-1')!r}"
            notes.append(f"{what} of {length:,} bytes, at byte {offset - 8:,}, was left out.")
        elif name == bytes(4):
            break
        offset += length + length % 2
    else:
        raise RecordingError(f"{path} has over {MAX_STRETCHES:,} data chunks, the limit; split it")
    if not stretches:
        raise RecordingError(f"{path} is a WAV file without a data chunk; it may have been cut short")
    layout = _format(file, chunks, order, path)
    layout.notes += notes
    layout.runs, samples, frame = [], 0, layout.datatype.size * layout.channels
    for start, length in stretches:
        layout.runs.append((samples, start))
        layout.end, samples = start + length, samples + length // frame
    if any(length % frame for _, length in stretches[:-1]):
        layout.notes.append("Some data chunks end in part of a sample, which was left out.")
    return layout


def _ends_at(source: Source, order: str, offset: int) -> bool:
    """Whether what follows `offset` is a short appendix, such as a tag, to a file that is whole without it."""
    (stated,) = struct.unpack_from(f"{order}I", source.head, 4)
    source.file.seek(offset)
    return stated + 8 == offset and source.file.read(3) in (b"ID3", b"TAG")


def _format(file: IO[bytes], chunks: dict[bytes, bytes], order: str, path: str) -> Layout:
    header = chunks.get(b"fmt ", b"")
    if len(header) < 16:
        raise RecordingError(f"{path} is a WAV file without a whole fmt chunk")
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
    _add_tuning(layout, chunks.get(b"auxi", b""))
    return layout


def _add_tuning(layout: Layout, chunk: bytes) -> None:
    # SpectraVue's chunk, which SDR# and HDSDR write too: two dates of 16 bytes, then the centre frequency.
    if len(chunk) >= 36 and 1990 <= struct.unpack_from("<H", chunk)[0] <= 2200:
        layout.segments.append(Segment(0, float(struct.unpack_from("<I", chunk, 32)[0])))
    # SDR Console's is XML, as a rule in UTF-16.
    elif match := re.search(rb'RadioCenterFreq="(\d{1,12}(?:\.\d+)?)"', chunk.replace(b"\0", b"")):
        layout.segments.append(Segment(0, float(match[1])))
        layout.notes.append("The frequency is taken from SDR Console's auxi chunk.")
