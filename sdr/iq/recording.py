"""An open recording, read in pieces whatever its size."""

import hashlib
import lzma
import tarfile
import zipfile
import zlib
from bisect import bisect_right
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from typing import IO, Any, Self

import numpy as np
from numpy.typing import NDArray

from .datatypes import Datatype, RecordingError

MAX_CHANNELS = 4096
MAX_STRETCHES = 2_000_000
"""Of samples, each behind a header of its own."""
READ_FAULTS = (OSError, EOFError, zlib.error, lzma.LZMAError, tarfile.TarError, zipfile.BadZipFile)
_BLOCK_BYTES = 1 << 21


@dataclass(frozen=True, slots=True)
class Segment:
    """A stretch recorded without a break or a change of tuning: a SigMF capture."""

    sample_start: int
    frequency_hz: float | None = None
    index: int | None = None
    """The radio's own count at its first sample."""
    datetime: str | None = None
    """As the file writes it."""
    sample_rate: float | None = None
    """If it has a rate of its own."""


@dataclass(frozen=True, slots=True)
class Annotation:
    """A labelled stretch of a recording."""

    sample_start: int
    sample_count: int | None
    label: str | None
    fields: Mapping[str, Any]
    """What was given to `SigmfWriter.append`; other programs' keys keep their prefix."""


@dataclass
class Layout:
    """What a reader found out about a file."""

    format: str
    file: IO[bytes]
    datatype: Datatype
    end: int
    """The byte after the last sample."""
    runs: list[tuple[int, int]] = field(default_factory=lambda: [(0, 0)])
    """The first sample and the byte offset of each stretch without a header in it."""
    channels: int = 1
    sample_rate: float | None = None
    segments: list[Segment] = field(default_factory=list)
    annotations: list[Annotation] = field(default_factory=list)
    fields: dict[str, Any] = field(default_factory=dict)
    sha512: str | None = None
    notes: list[str] = field(default_factory=list)
    plane: int | None = None
    """Bytes in each channel, or in all of I, where these follow one another whole and are not interleaved."""
    own_type: Datatype | None = None
    """What the file says, whatever the user gave."""
    doubt: str | None = None
    """The note that doubts the sample type, if there is one."""


def utc_text(seconds: float) -> str | None:
    """A Unix time as SigMF writes it; None if it cannot be one."""
    if not 0 < seconds < 1e11:
        return None
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")


class Recording:
    """IQ samples on disk, from `open_recording`. Integers are scaled so that full scale is 1."""

    def __init__(self, path: str, layout: Layout, resources: ExitStack) -> None:
        self._layout = layout
        self._resources = resources
        self._doubt = layout.doubt
        self._frame = layout.datatype.size * layout.channels
        whole, spare = divmod(layout.end - layout.runs[-1][1], self._frame)
        self.path = path
        self.format = layout.format
        """ "sigmf", "wav", "npy", "mat", "sdriq", "gnuradio", "text" or "raw"."""
        self.datatype = str(layout.datatype)
        self.samples = layout.runs[-1][0] + whole
        """In each channel."""
        self.channels = layout.channels
        self.sample_rate = layout.sample_rate
        self.segments = tuple(layout.segments)
        self.annotations = tuple(layout.annotations)
        self.fields: Mapping[str, Any] = layout.fields
        """What was given to `SigmfWriter`; other programs' global keys keep their prefix."""
        notes = list(layout.notes)
        if spare:
            notes.append(f"The file ends in part of a sample ({spare} of {self._frame} bytes), which was left out.")
        for what, items in (("Captures", self.segments), ("Annotations", self.annotations)):
            if late := [item.sample_start for item in items if item.sample_start > max(self.samples - 1, 0)]:
                notes.append(f"{what} start past the end of the {self.samples:,} samples, from {min(late):,} on.")
        self.notes = tuple(notes)

    def read(self, start: int, count: int, channel: int = 0) -> NDArray[np.complex64]:
        """Samples from `start` on; fewer than `count` at the end of the recording."""
        if not 0 <= channel < self.channels:
            raise RecordingError(f"{self.path} has no channel {channel}; they run from 0 to {self.channels - 1}")
        if start < 0 or count < 0:
            raise ValueError(f"cannot read {count} samples from {start}")
        stop, step = min(start + count, self.samples), max(_BLOCK_BYTES // self._frame, 1)
        parts = [self._decoded(first, min(step, stop - first), channel) for first in range(start, stop, step)]
        return parts[0] if len(parts) == 1 else np.concatenate([np.empty(0, np.complex64), *parts])

    def _decoded(self, start: int, count: int, channel: int) -> NDArray[np.complex64]:
        datatype, plane = self._layout.datatype, self._layout.plane
        if plane is None:
            return datatype.decode(self._stored(start, count), self.channels, channel)

        def from_plane(number: int, part: Datatype) -> NDArray[np.complex64]:
            offset = self._layout.runs[0][1] + number * plane + start * part.size
            return part.decode(self._bytes(offset, count * part.size), 1, 0)

        if self.channels > 1:
            return from_plane(channel, datatype)
        real = replace(datatype, is_complex=False)
        samples = from_plane(0, real)
        samples.imag = from_plane(1, real).real
        return samples

    def _stored(self, start: int, count: int) -> bytes:
        """The bytes of these samples, without the headers between them."""
        runs, stop = self._layout.runs, min(start + count, self.samples)
        parts = []
        while start < stop:
            run = bisect_right(runs, start, key=lambda run: run[0]) - 1
            until = min(stop, runs[run + 1][0]) if run + 1 < len(runs) else stop
            parts.append(
                self._bytes(runs[run][1] + (start - runs[run][0]) * self._frame, (until - start) * self._frame)
            )
            start = until
        return b"".join(parts)

    def blocks(self, size: int = 1 << 18, channel: int = 0) -> Iterator[NDArray[np.complex64]]:
        """The whole of one channel, `size` samples at a time."""
        for start in range(0, max(self.samples, 1), size):
            if len(block := self.read(start, size, channel)):
                yield block

    def checksum_matches(self) -> bool | None:
        """Whether the data has the SHA-512 that its metadata gives; None if that gives none."""
        if self._layout.sha512 is None:
            return None
        digest, offset = hashlib.sha512(), 0
        while data := self._bytes(offset, _BLOCK_BYTES, whole=False):
            digest.update(data)
            offset += len(data)
        return digest.hexdigest() == self._layout.sha512.lower()

    def _bytes(self, offset: int, size: int, whole: bool = True) -> bytes:
        try:
            self._layout.file.seek(offset)
            data = self._layout.file.read(size)
        except READ_FAULTS as error:
            raise RecordingError(f"{self.path} cannot be read at byte {offset:,}: {error}") from None
        if whole and len(data) < size:
            raise RecordingError(f"{self.path} ends early, at byte {offset + len(data):,}; copy it again")
        return data

    def close(self) -> None:
        """Frees the recording's files, as leaving a ``with`` block does."""
        self._resources.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
