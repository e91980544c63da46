"""SigMF archives, read in place: nothing is unpacked to disk."""

import re
import tarfile
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from itertools import islice
from pathlib import PurePosixPath
from typing import IO, cast

from .datatypes import Datatype, RecordingError
from .metadata import Metadata
from .recording import READ_FAULTS, Layout
from .source import Source

SUFFIXES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.bz2", ".sigmf.zip", ".tar", ".tar.gz", ".tgz", ".zip")
_MAX_MEMBERS = 100_000
_ZIP = b"PK\x03\x04"

Members = dict[PurePosixPath, tuple[int, Callable[[], IO[bytes] | None]]]


def is_archive(source: Source) -> bool:
    return (source.head.startswith(_ZIP) and not is_workbook(source)) or source.head[257:262] == b"ustar"


def is_workbook(source: Source) -> bool:
    """Spreadsheets are zip archives too, or the compound files of Excel 97."""
    parts = rb"\[Content_Types\]\.xml|_rels/|docProps/|xl/|mimetypeapplication/vnd\.oasis"
    return bool(re.match(rb"(?s)PK\x03\x04.{26}(%s)|\xd0\xcf\x11\xe0\xa1\xb1" % parts, source.head))


def archive_layout(source: Source, datatype: Datatype | None, wanted: str | None) -> Layout:
    """The archive's only recording, or the one named `wanted`."""
    path, resources = source.path, source.resources
    try:
        source.file.seek(0)
        members = _members(source.file, resources)
        # macOS adds a ._ twin of each file.
        found = [name for name in members if name.suffix == ".sigmf-meta" and not name.name.startswith("._")]
        chosen = [name for name in found if wanted in (None, name.stem, name.name)]
        if not found:
            raise RecordingError(f"{path} is an archive with no .sigmf-meta file in it; unpack it")
        if len(chosen) != 1:
            names = ", ".join(name.stem for name in found[:20])
            raise RecordingError(f"{path} holds the recordings {names}; name one, as in {path}/{found[0].stem}")

        def enter(name: PurePosixPath) -> IO[bytes]:
            return resources.enter_context(cast(IO[bytes], members[name][1]()))

        metadata = Metadata(enter(chosen[0]), f"{path}/{chosen[0].name}")
        data = chosen[0].parent / (metadata.dataset or "")
        if data not in members:
            data = chosen[0].with_suffix(".sigmf-data")
        if data not in members:
            raise metadata.missing_data(metadata.dataset or data.name)
        return metadata.layout(enter(data), members[data][0], datatype)
    except RecordingError:
        raise
    except (*READ_FAULTS, ValueError, RuntimeError, OverflowError) as error:
        cause = str(error).partition("\n")[0].rstrip(":")
        raise RecordingError(f"{path} is not a whole tar or zip archive ({cause}); copy it again") from None


def _members(file: IO[bytes], resources: ExitStack) -> Members:
    zipped = file.read(2) == b"PK" and zipfile.is_zipfile(file)
    file.seek(0)
    if zipped:
        archive = resources.enter_context(zipfile.ZipFile(file))
        return {PurePosixPath(i.filename): (i.file_size, partial(archive.open, i)) for i in archive.infolist()}
    tar = resources.enter_context(tarfile.open(fileobj=file))  # noqa: SIM115
    files = (item for item in islice(tar, _MAX_MEMBERS) if item.isfile())
    return {PurePosixPath(item.name): (item.size, partial(tar.extractfile, item)) for item in files}
