"""The bytes of a file, unpacked as they are read if it is compressed."""

import bz2
import gzip
import lzma
import re
import shutil
import stat
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

from .datatypes import RecordingError
from .recording import READ_FAULTS

MAX_UNPACKED_BYTES = 4 << 30
PACKED_SUFFIXES = (".gz", ".xz", ".bz2")
HEAD_BYTES = 1 << 14
_PACKINGS: dict[str, tuple[bytes, Callable[[IO[bytes]], Any]]] = {
    "gzip": (rb"\x1f\x8b\x08[\x00-\x1f]", gzip.open),
    "xz": (rb"\xfd7zXZ\x00", lzma.open),
    "bzip2": (rb"BZh[1-9]1AY&SY", bz2.open),
}


@dataclass(frozen=True)
class Source:
    path: str
    file: IO[bytes]
    head: bytes
    """Its first bytes, by which its kind is told."""
    resources: ExitStack
    stored_size: int
    packing: str | None = None

    @staticmethod
    def open(path: Path, resources: ExitStack) -> "Source":
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise RecordingError(f"{path} is {'a folder' if path.is_dir() else 'a pipe or device'}; name a file")
        file = resources.enter_context(path.open("rb"))
        return Source(str(path), file, file.read(HEAD_BYTES), resources, status.st_size)

    def unpacked(self) -> "Source":
        """What a compressed file holds; any other file as it is."""
        for packing, (magic, unpack) in _PACKINGS.items():
            if re.match(magic, self.head):
                self.file.seek(0)
                inner = replace(self, file=self.resources.enter_context(unpack(self.file)), packing=packing)
                try:
                    return replace(inner, head=inner.file.read(HEAD_BYTES))
                except READ_FAULTS as error:
                    raise inner.damaged(error) from None
        return self

    def size(self) -> int:
        """A compressed file does not say this reliably, so it is read through once."""
        if not self.packing:
            return self.stored_size
        try:
            if self.stored_size > MAX_UNPACKED_BYTES or self.file.seek(MAX_UNPACKED_BYTES + 1) > MAX_UNPACKED_BYTES:
                raise RecordingError(
                    f"{self.path} unpacks to over {MAX_UNPACKED_BYTES >> 30} GiB, the limit for {self.packing}; "
                    "unpack it first, and it may be of any size"
                )
        except READ_FAULTS as error:
            raise self.damaged(error) from None
        return self.file.tell()

    def scratch(self) -> IO[bytes]:
        """A temporary file that lasts while the recording is open."""
        return self.resources.enter_context(tempfile.TemporaryFile())

    def seekable(self) -> IO[bytes]:
        """For a reader that jumps back, which in a compressed file means starting again."""
        if not self.packing:
            return self.file
        self.size()
        self.file.seek(0)
        shutil.copyfileobj(self.file, copy := self.scratch())
        return copy

    def damaged(self, error: Exception) -> RecordingError:
        return RecordingError(f"{self.path} is not a whole {self.packing} file ({error}); copy it again")


def unpacked_name(name: str) -> str:
    return name.rpartition(".")[0] if name.lower().endswith(PACKED_SUFFIXES) else name
