"""IQ in WAV files, RF64 included. libsndfile reads the format; it would skip the chunks that recorders add."""

import io
import re
import struct

from .datatypes import Datatype, RecordingError
from .recording import MAX_STRETCHES, Layout, Segment
from .source import Source

_TYPES = {
    "PCM_U8": ("u", 1),
    "PCM_16": ("i", 2),
    "PCM_24": ("i", 3),
    "PCM_32": ("i", 4),
    "FLOAT": ("f", 4),
    "DOUBLE": ("f", 8),
}
_LARGEST_TAG = 1 << 20
_CHUNK_NAME = re.compile(rb"[A-Za-z_][\w ]{3}")


def is_wav(source: Source) -> bool:
    return source.head[:4] in (b"RIFF", b"RIFX", b"RF64", b"BW64") and source.head[8:12] == b"WAVE"


def wav_layout(source: Source) -> Layout:
    """KiwiSDR writes a data chunk for each block, between chunks of time stamps, so all chunks are walked."""
    file, size, order = source.file, source.size(), ">" if source.head.startswith(b"RIFX") else "<"
    layout, samples, offset = Layout("wav", file, Datatype(True, "i", 2), 0, []), 0, 12
    for _ in range(2 * MAX_STRETCHES):
        file.seek(offset)
        if len(head := file.read(8)) < 8 or not (layout.runs or any(head)):
            if not layout.runs:
                raise RecordingError(f"{source.path} is a WAV file without a data chunk; it may have been cut short")
            return layout
        (name, length), start = struct.unpack(f"{order}4sI", head), offset + 8
        if layout.runs and not (_CHUNK_NAME.fullmatch(name) and (name == b"data" or length <= size - start)):
            # A recorder that was killed leaves a stale length, or zero; past 4 GiB it wraps or sticks.
            if len(layout.runs) == 1 and offset <= layout.end + 1 and not name.startswith((b"ID3", b"TAG")):
                layout.notes.append(_other_length(layout.end - layout.runs[0][1], size - layout.runs[0][1]))
                layout.end = size
            else:
                layout.notes.append(f"The last {size - offset:,} bytes are no WAV chunk, and were left out.")
            return layout
        if name == b"data":
            if length == 0xFFFFFFFF and source.head[12:16] == b"ds64":
                (length,) = struct.unpack_from("<Q", source.head, 28)
            if length > size - start or length == 0xFFFFFFFF:
                layout.notes.append(_other_length(length, length := size - start))
            if not layout.runs:
                _read_format(layout, source, start, order)
            layout.runs.append((samples, start))
            layout.end, samples = start + length, samples + length // (layout.datatype.size * layout.channels)
        elif name == b"auxi" and not layout.segments:
            _add_tuning(layout, file.read(min(length, _LARGEST_TAG)))
        elif name in (b"RIFF", b"RF64") or length > _LARGEST_TAG:
            what = "Another WAV file" if name in (b"RIFF", b"RF64") else f"A chunk named {name.decode('latin-1')!r}"
            layout.notes.append(f"{what} of {length:,} bytes, at byte {offset:,}, was left out.")
        offset = start + length + length % 2
    raise RecordingError(f"{source.path} has over {MAX_STRETCHES:,} data chunks, the limit; split it")


def _other_length(stated: int, present: int) -> str:
    return f"The header gives {stated:,} bytes of samples; the {present:,} present were read."


def _read_format(layout: Layout, source: Source, header_bytes: int, order: str) -> None:
    import soundfile

    source.file.seek(0)
    header = source.file.read(min(header_bytes, 64 << 20)).replace(b"BW64", b"RF64", 1)
    try:
        info = soundfile.info(io.BytesIO(header))
    except soundfile.LibsndfileError as error:
        raise RecordingError(
            f"{source.path} has a WAV header that is damaged, or lacks its rate ({error.error_string})"
        ) from None
    if info.subtype not in _TYPES:
        raise RecordingError(
            f"{source.path} is a WAV file in {info.subtype_info}; save it as uncompressed PCM or float"
        )
    (kind, width), paired = _TYPES[info.subtype], info.channels % 2 == 0
    # libsndfile takes 24 bits that lie in 32 for packed ones, or guesses from the samples.
    if width == 3 and struct.unpack_from(f"{order}H", header, header.index(b"fmt ") + 20)[0] == 4 * info.channels:
        width = 4
    layout.datatype = Datatype(paired, kind, width, order if width > 1 else "<")
    layout.channels, layout.sample_rate = info.channels // (1 + paired), float(info.samplerate)


def _add_tuning(layout: Layout, chunk: bytes) -> None:
    # SpectraVue's chunk, which SDR# and HDSDR write too: two dates of 16 bytes, then the centre frequency.
    if len(chunk) >= 36 and 1990 <= struct.unpack_from("<H", chunk)[0] <= 2200:
        layout.segments.append(Segment(0, float(struct.unpack_from("<I", chunk, 32)[0])))
    # SDR Console's is XML, as a rule in UTF-16.
    elif match := re.search(rb'RadioCenterFreq="(\d{1,12}(?:\.\d+)?)"', chunk.replace(b"\0", b"")):
        layout.segments.append(Segment(0, float(match[1])))
        layout.notes.append("The frequency is taken from SDR Console's auxi chunk.")
