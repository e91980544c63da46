"""A file's transfer. Once an epoch the receiver says which bytes it lacks, and the sender sends those."""

import struct
from collections import deque
from collections.abc import Mapping
from itertools import pairwise
from pathlib import Path

from ..common.errors import InputError
from ..common.folders import move_over
from ..common.stored import Json
from .flow import STEP_BYTES, Flow, Options
from .fragments import Fragment
from .spans import Content, Span, Spans

_GAPS = 8
# The edges of the gaps, then the position from which everything is lacking.
_FEEDBACK = struct.Struct(f">{2 * _GAPS + 1}I")
_END = 2**32
MAX_FILE_BYTES = 200_000_000
# How far a file is handed to its sender ahead of what has arrived: more than an epoch carries.
_LEAD_BYTES = 4 << 20
_LISTED_GAPS = 1000


class FileSender:
    def __init__(self) -> None:
        self._content = Content()
        self._wanted: list[Span] = [(0, _END)]
        self._queue: deque[Span] = deque()
        self._furthest = self._told = 0

    def tick(self, now_s: float) -> None:
        """It does nothing by the time."""

    def came_s(self) -> float:
        """A file is all there at the start."""
        return 0.0

    def offer(self, items: list[bytes]) -> None:
        for item in items:
            self._content.add(item)

    def hear(self, feedback: bytes) -> None:
        *edges, end = _FEEDBACK.unpack(feedback)
        # What was sent beyond its end may be under way. If it was lost, it will be among the next gaps.
        fresh = max(end, self._furthest)
        self._wanted = [*zip(edges[::2], edges[1::2], strict=True), (fresh, _END), (end, fresh)]
        self._queue.clear()

    def take(self, room: int) -> Fragment | None:
        if not self._queue:
            # Room that is left over repeats what was asked for, so a file also arrives without any report.
            size = self._content.size
            self._queue.extend((start, min(end, size)) for start, end in self._wanted if start < min(end, size))
        if not self._queue:
            return None
        start, end = self._queue.popleft()
        if start + room < end:
            self._queue.appendleft((start + room, end))
        self._furthest = max(self._furthest, min(start + room, end))
        return start, self._content.read(start, min(start + room, end))

    def news(self) -> tuple[int, int]:
        """It counts bytes, each when it is first sent."""
        sent, self._told = self._furthest - self._told, self._furthest
        return sent, 0


class FileReceiver:
    def __init__(self) -> None:
        self._have = Spans()

    def take(self, position: int, data: bytes) -> Fragment | None:
        """The fragment, if any of it is new."""
        return (position, data) if self._have.add(position, min(position + len(data), _END - 1)) else None

    def feedback(self) -> bytes:
        """More gaps than fit are joined across the shortest stretches between them."""
        gaps = self._have.gaps(self._have.end)
        between = sorted(((one[1], other[0]) for one, other in pairwise(gaps)), key=lambda s: s[0] - s[1])
        kept = [edge for stretch in between[: _GAPS - 1] for edge in stretch]
        edges = [gaps[0][0], *sorted(kept), gaps[-1][1]] if gaps else []
        return _FEEDBACK.pack(*edges, *[0] * (2 * _GAPS - len(edges)), self._have.end)


class FileFlow(Flow):
    """No step takes longer for a larger file: it is handed over as needed, and checked piece by piece."""

    feedback_bytes, at_controller, in_bytes = _FEEDBACK.size, True, True

    def __init__(self, sender: str, receiver: str, options: Options) -> None:
        super().__init__(sender, receiver, options)
        self._source = Path(str(options.get("file", "")))
        self._name, self._content, self.size = self._source.name, Content(), 0
        self._shown = f"received/{receiver}/{self._name}"
        self._path: Path | None = None
        self._given = 0
        self._have = Spans()
        self._damaged = False
        self._whole_in: int | None = None

    def packer(self) -> FileSender:
        return FileSender()

    def unpacker(self) -> FileReceiver:
        return FileReceiver()

    def open_source(self) -> None:
        self._content.add(_read(self.sender, self._source))
        self.size = self._content.size

    def open_sink(self, folder: Path) -> None:
        self._path = folder / f"{self._shown}.partial"
        self._path.parent.mkdir(parents=True)
        self._path.touch()

    def intake(self, fresh: bool, most_bytes: int) -> list[bytes]:
        start = 0 if fresh else self._given
        self._given = end = min(start + most_bytes, self._have.end + _LEAD_BYTES, self._content.size)
        return [self._content.read(at, min(at + STEP_BYTES, end)) for at in range(start, end, STEP_BYTES)]

    def deliver(self, fragments: list[Fragment], epoch: int) -> None:
        if self._whole_in is not None or self._path is None:
            return
        with self._path.open("r+b") as file:
            for position, data in fragments:
                if (end := position + len(data)) <= (self.size or 0):
                    file.seek(position)
                    file.write(data)
                    self._have.add(position, end)
                    # A replay has no source to compare with.
                    self._damaged |= bool(self._content.size) and data != self._content.read(position, end)
        if self._have.covers(self.size or 0) and not self._damaged:
            move_over(self._path, self._path.with_suffix(""))
            self._whole_in = epoch

    def result(self) -> tuple[Mapping[str, Json], str]:
        size = self.size or 0
        if not size:
            self.deliver([], 0)
        gaps, whole = self._have.gaps(size), self._whole_in is not None
        missing = sum(end - start for start, end in gaps)
        figures = {
            "kind": "file",
            "name": self._name,
            "bytes": size,
            "whole": whole,
            "whole_in_epoch": self._whole_in,
            "missing_bytes": missing,
            "missing": [list(gap) for gap in gaps[:_LISTED_GAPS]],
            "path": self._shown + ("" if whole else ".partial"),
        }
        if whole:
            return figures, f"{self._name} arrived whole in epoch {self._whole_in}, as {figures['path']}."
        if not gaps:
            return figures, f"{self._name} arrived damaged: it differs from what was sent. See {figures['path']}."
        listed = ", ".join(f"{start}–{end - 1}" for start, end in gaps[:3]) + ", …" * (len(gaps) > 3)
        return figures, (
            f"{self._name} lacks {missing:,} of {size:,} bytes ({listed}); what came is in "
            f"{figures['path']}. It needs more epochs, or more leases."
        )

    def close(self) -> None:
        self._content = Content()


def _read(sender: str, path: Path) -> bytes:
    try:
        if not path.is_file():
            raise InputError(f"traffic.{sender}.file: there is no file {path}")
        if path.stat().st_size > MAX_FILE_BYTES:
            raise InputError(f"traffic.{sender}.file: {path} is over the limit of {MAX_FILE_BYTES:,} bytes")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"traffic.{sender}.file: cannot read {path}: {error.strerror}") from None
