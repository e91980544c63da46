"""Finds the samples that a path names: in the file itself, beside it, or in a part of it."""

from contextlib import ExitStack, suppress
from pathlib import Path

from .archives import SUFFIXES, archive_layout, is_workbook
from .containers import reader_for
from .datatypes import Datatype, RecordingError
from .gnuradio import detached_layout, has_headers
from .metadata import Metadata
from .names import type_in
from .recording import READ_FAULTS, Layout
from .source import PACKED_SUFFIXES, Source, unpacked_name
from .text import is_text

RAW_TYPES = "cf32, cs16, cs8 or cu8"
_META, _DATA = ".sigmf-meta", ".sigmf-data"


def find_layout(path: Path, given: Datatype | None, resources: ExitStack) -> Layout:
    try:
        return _find(path, given, resources)
    except READ_FAULTS as error:
        name, cause = getattr(error, "filename", None), getattr(error, "strerror", None)
        raise RecordingError(f"{name or path} cannot be read: {cause or error}") from None


def shows_its_type(path: Path) -> bool:
    """Whether the file's name, its neighbours or its content show that it holds IQ, and of which type."""
    name = unpacked_name(path.name).lower()
    if _metadata_beside(path) or path.parent.is_file() or type_in(name):
        return True
    if name.endswith((*SUFFIXES, _META, _DATA, ".sigmf-collection", ".wav")):
        return True
    with ExitStack() as resources:
        try:
            source = Source.open(path, resources).unpacked()
        except (RecordingError, OSError):
            return False
        return bool(reader_for(source) or _headers_beside(path, resources))


def is_raw(path: Path) -> bool:
    """Whether a file could be raw IQ if the user says so: it is neither text nor a workbook."""
    with ExitStack() as resources, suppress(RecordingError, OSError):
        source = Source.open(path, resources).unpacked()
        return not is_workbook(source) and not is_text(source)
    return False


def _find(path: Path, given: Datatype | None, resources: ExitStack) -> Layout:
    if path.parent.is_file():
        source = Source.open(path.parent, resources).unpacked()
        if not (reader := reader_for(source)) or not reader.has_parts:
            raise RecordingError(f"{path.parent} has no parts to choose from; name it without /{path.name}")
        return reader.layout(source, given, path.name)
    archived = path.name.lower().endswith(SUFFIXES) and path.is_file()
    if not archived and (beside := _metadata_beside(path)):
        return _pair(beside, path, given, resources)
    source = Source.open(path, resources).unpacked()
    if reader := reader_for(source):
        return reader.layout(source, given, None)
    if archived:
        return archive_layout(source, given, None)
    if headers := _headers_beside(path, resources):
        return detached_layout(source, headers)
    if is_text(source) or is_workbook(source):
        raise RecordingError(
            f"{path} is {'text' if is_text(source) else 'a workbook'}, not IQ; IQ as text is two columns of numbers, "
            "bare or under the headings I and Q"
        )
    if datatype := given or type_in(path.name):
        return Layout("raw", source.file, datatype, source.size())
    name = Path(unpacked_name(path.name))
    cause = {
        _DATA: f"has no {name.stem}{_META} beside it",
        ".wav": "lacks a WAV header",
        ".sigmf-collection": "is a list of recordings, to be opened one at a time, and no raw file",
    }.get(name.suffix.lower(), "does not show its sample type in its name or a header")
    raise RecordingError(f"{path} {cause}; for raw IQ give --format {RAW_TYPES}")


def _headers_beside(path: Path, resources: ExitStack) -> Source | None:
    beside = path.with_name(path.name + ".hdr")
    return headers if beside.is_file() and has_headers(headers := Source.open(beside, resources)) else None


def _spellings(stem: str, suffix: str) -> list[str]:
    return [stem + each + packed for packed in ("", *PACKED_SUFFIXES, ".zst") for each in (suffix, suffix.upper())]


def _metadata_beside(path: Path) -> Path | None:
    """Names may hold dots, so only a SigMF suffix is ever cut off."""
    name = unpacked_name(path.name)
    if name.lower().endswith(_META):
        return path
    if path.is_dir():
        return None
    stems = [name[: -len(_DATA)]] if name.lower().endswith(_DATA) else [path.name, name]
    return next(filter(Path.is_file, (path.parent / each for stem in stems for each in _spellings(stem, _META))), None)


def _pair(meta_path: Path, named: Path, given: Datatype | None, resources: ExitStack) -> Layout:
    with ExitStack() as briefly:
        file = Source.open(meta_path, briefly).unpacked().file
        file.seek(0)
        metadata = Metadata(file, str(meta_path))
    names = _spellings(unpacked_name(meta_path.name)[: -len(_META)], _DATA)
    if metadata.dataset:
        names = [*_spellings(metadata.dataset, ""), *names]
    if named != meta_path:
        names.insert(0 if named.name in names else len(names), named.name)
    for name in names:
        if (meta_path.parent / name).is_file():
            source = Source.open(meta_path.parent / name, resources).unpacked()
            reader = reader_for(source)
            # Metadata may describe a file of another kind, whose header it must then step over.
            if reader and not metadata.skips_a_header:
                return metadata.describing(reader.layout(source, given, None))
            return metadata.layout(source.file, source.size(), given)
    raise metadata.missing_data(names[0])
