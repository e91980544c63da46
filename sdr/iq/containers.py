"""Tells a file's kind by its content. A kind that can be read is one more row of `READERS`."""

import re
from collections.abc import Callable
from dataclasses import dataclass

from . import arrays, gnuradio, sdriq, text, wav
from .archives import archive_layout, is_archive
from .datatypes import Datatype, RecordingError
from .recording import Layout
from .source import Source


@dataclass(frozen=True)
class Reader:
    recognises: Callable[[Source], bool]
    layout: Callable[[Source, Datatype | None, str | None], Layout]
    """From the file, the type that the user gave, and the part of the file that the user named."""
    has_parts: bool = False


READERS = (
    Reader(wav.is_wav, lambda source, *_: wav.wav_layout(source)),
    Reader(arrays.is_npy, lambda source, *_: arrays.npy_layout(source)),
    Reader(arrays.is_npz, lambda source, _, part: arrays.npz_layout(source, part), has_parts=True),
    Reader(arrays.is_matlab, lambda source, _, part: arrays.matlab_layout(source, part), has_parts=True),
    Reader(is_archive, archive_layout, has_parts=True),
    Reader(gnuradio.has_headers, lambda source, *_: gnuradio.gnuradio_layout(source)),
    Reader(sdriq.is_sdriq, lambda source, *_: sdriq.sdriq_layout(source)),
    Reader(text.is_iq_text, lambda source, given, _: text.text_layout(source, given)),
)
_EXPORT = "export its samples as .npy or raw IQ"
_UNREAD = {
    rb"MATLAB 7\.3": "a MATLAB 7.3 file, which is HDF5; save it again with save(..., '-v7')",
    rb"(.{512}|.{1024}|.{2048})?\x89HDF\r\n\x1a\n": "an HDF5 file; save its samples with h5py and numpy.save",
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18.{8}\x28\xb5\x2f\xfd": "compressed with zstd; unpack it with zstd -d",
    rb"\x04\x22\x4d\x18": "compressed with LZ4; unpack it with lz4 -d",
    rb"7z\xbc\xaf\x27\x1c|Rar!\x1a\x07": "a 7-Zip or RAR archive; unpack it",
    rb"\x1f\x8b\x08[\x00-\x1f]": "compressed twice; unpack it once",
    rb"fLaC[\0\x80]|OggS\0|FORM.{4}AIF[FC]|ID3[\x02-\x04]\0|caff\0\x01": "audio, but not WAV; save it as WAV",
    rb"riff\x2e\x91\xcf\x11": "a Wave64 file; save it as RF64 or raw IQ",
    rb"BLUE(EEEI|IEEE)": f"a MIDAS BLUE file; {_EXPORT}",
    rb"TDSm.{4}[\x68\x69]\x12": f"a LabVIEW TDMS file; {_EXPORT}",
    rb"\{TYPE: ?SMU-": f"a Rohde & Schwarz waveform; {_EXPORT}",
    rb"ZIQ_": f"a SatDump ZIQ file; {_EXPORT}",
    rb"PAR1\x15|ARROW1\0": f"a Parquet or Arrow table; {_EXPORT}, or its links as CSV",
    rb"\x80[\x04\x05]\x95.{4}\0{4}[\x8c\]}(]|\x80[\x02\x03]cnumpy": f"a Python pickle, which can run code; {_EXPORT}",
    rb"(\xd4\xc3|\x4d\x3c)\xb2\xa1\x02\0|\n\r\r\n.{4}\x4d\x3c": "a packet capture; export its links as CSV",
    rb"%PDF-\d|\x89PNG\r\n|\xff\xd8\xff[\xe0\xe1]..(JFIF|Exif)": "a document or a picture, not IQ",
}


def reader_for(source: Source) -> Reader | None:
    """None for bytes without a header."""
    for mark, kind in _UNREAD.items():
        if re.match(mark, source.head, re.DOTALL):
            raise RecordingError(f"{source.path} is {kind}")
    return next((reader for reader in READERS if reader.recognises(source)), None)
