"""Works out what kind of recording a path names."""

import os
import stat
from contextlib import ExitStack
from pathlib import Path
from typing import IO

from .archives import SUFFIXES, archive_layout
from .datatypes import Datatype, RecordingError
from .metadata import Metadata
from .recording import Layout, Recording
from .wav import is_wav, wav_layout

_META, _DATA = ".sigmf-meta", ".sigmf-data"
_CONTAINERS = ("sigmf", "wav")
_RAW = "cf32, cs16, cs8 or cu8"


def open_recording(
    path: str | os.PathLike[str], format: str | None = None, sample_rate: float | None = None
) -> Recording:
    """Opens SigMF (either file, their common name, or an archive), WAV or raw IQ.

    `format` is the sample type of a raw file whose suffix does not give it: cf32, cs16, cs8, cu8 or a SigMF
    datatype. It and `sample_rate` override what SigMF metadata says.
    """
    datatype = Datatype.named(format) if format else None
    if format and not datatype and format.lower() not in _CONTAINERS:
        raise RecordingError(f"the format {format!r} is unknown; give {_RAW}, or a SigMF datatype such as ci32_le")
    if sample_rate is not None and not 1e-6 <= sample_rate <= 1e15:
        raise RecordingError(f"a sample rate of {sample_rate:g} is impossible; give samples a second, such as 2e6")
    with ExitStack() as resources:
        try:
            layout = _layout(Path(path), datatype, resources)
        except OSError as error:
            raise RecordingError(f"{error.filename or path} cannot be read: {error.strerror}") from None
        if sample_rate is not None:
            if layout.sample_rate not in (None, sample_rate):
                layout.notes.append(f"The file's own sample rate, {layout.sample_rate:g}, was overridden.")
            layout.sample_rate = float(sample_rate)
        recording = Recording(os.fspath(path), layout, resources)
        # A type given for the occasion is trusted no more than a stored one: both are often wrong.
        first = layout.runs[min(1, len(layout.runs) - 1)]
        start = first[1] if first[0] == 0 else 0
        until = next((run[0] for run in layout.runs if run[0]), recording.samples) * recording._frame
        if doubt := layout.datatype.doubt(recording._bytes(start, min(until, 1 << 18))):
            raise RecordingError(
                f"{path} is said to hold {layout.datatype}, but {doubt}; give the right type with --format"
                + (" or in core:datatype" if layout.format == "sigmf" else "")
            )
        recording._resources = resources.pop_all()
        return recording


def is_recording(path: str | os.PathLike[str]) -> bool:
    """Whether the file's name, its neighbours or its first bytes show that it holds IQ."""
    path = Path(path)
    if _metadata_beside(path) or _in_archive(path) or Datatype.named(path.suffix[1:]):
        return True
    if path.name.lower().endswith((*SUFFIXES, _META, _DATA, ".sigmf-collection", ".wav")):
        return True
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return is_wav(file.read(12))


def _metadata_beside(path: Path) -> Path | None:
    """Names may hold dots, so only a SigMF suffix is ever cut off."""
    if path.suffix.lower() == _META:
        return path
    stem = path.name[: -len(_DATA)] if path.suffix.lower() == _DATA else path.name
    if path.is_dir():
        return None
    for suffix in (_META, _META.upper()):
        if (metadata := path.parent / (stem + suffix)).is_file():
            return metadata
    return None


def _in_archive(path: Path) -> bool:
    return path.parent.name.lower().endswith(SUFFIXES) and path.parent.is_file()


def _open(path: Path, resources: ExitStack) -> tuple[IO[bytes], int]:
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        raise RecordingError(f"{path} is {'a folder' if path.is_dir() else 'a pipe or device'}; name a file")
    return resources.enter_context(path.open("rb")), status.st_size


def _layout(path: Path, datatype: Datatype | None, resources: ExitStack) -> Layout:
    if _in_archive(path):
        file, _ = _open(path.parent, resources)
        return archive_layout(file, str(path.parent), path.name, datatype, resources)
    archived = path.name.lower().endswith(SUFFIXES) and path.is_file()
    if not archived and (beside := _metadata_beside(path)):
        return _pair(beside, path, datatype, resources)
    file, size = _open(path, resources)
    if archived:
        return archive_layout(file, str(path), None, datatype, resources)
    if is_wav(file.read(12)):
        return wav_layout(file, size, str(path))
    if datatype := datatype or Datatype.named(path.suffix[1:]):
        return Layout("raw", file, datatype, size)
    cause = {
        _DATA: f"has no {path.stem}{_META} beside it",
        ".wav": "lacks a WAV header",
        ".sigmf-collection": "is a list of recordings, to be opened one at a time, and no raw file",
    }.get(path.suffix.lower(), "does not show its sample type in its name or a header")
    raise RecordingError(f"{path} {cause}; for raw IQ give --format {_RAW}")


def _pair(meta_path: Path, named: Path, datatype: Datatype | None, resources: ExitStack) -> Layout:
    with ExitStack() as briefly:
        metadata = Metadata(_open(meta_path, briefly)[0], str(meta_path))
    names = [meta_path.stem + _DATA, meta_path.stem + _DATA.upper()]
    if metadata.dataset:
        names.insert(0, metadata.dataset)
    if named != meta_path:
        names.append(named.name)
    for name in names:
        if (meta_path.parent / name).is_file():
            return metadata.layout(*_open(meta_path.parent / name, resources), datatype)
    raise metadata.missing_data(names[0])
