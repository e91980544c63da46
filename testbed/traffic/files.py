"""A file's transfer. Once an epoch the receiver says which bytes it lacks, and the sender sends those."""

import struct
from bisect import bisect_left, bisect_right
from collections import deque
from itertools import pairwise
from typing import Any

from .fragments import Fragment

_GAPS = 8
# The edges of the gaps, then the position from which everything is lacking.
_FEEDBACK = struct.Struct(f">{2 * _GAPS + 1}I")
FEEDBACK_BYTES = _FEEDBACK.size
_END = 2**32

Span = tuple[int, int]


class Spans:
    """A set of byte positions."""

    def __init__(self) -> None:
        self._edges: list[int] = []

    @property
    def end(self) -> int:
        return self._edges[-1] if self._edges else 0

    def add(self, start: int, end: int) -> bool:
        """Returns whether any of them is new."""
        low, high = bisect_left(self._edges, start), bisect_right(self._edges, end)
        edges = [start] * (low % 2 == 0) + [end] * (high % 2 == 0)
        changed = self._edges[low:high] != edges
        self._edges[low:high] = edges
        return changed

    def covers(self, size: int) -> bool:
        """Whether there is no gap before ``size``."""
        return not size or (bool(self._edges) and self._edges[0] == 0 and self._edges[1] >= size)

    def gaps(self, size: int) -> list[Span]:
        edges = [0, *self._edges, size]
        return [(a, min(b, size)) for a, b in zip(edges[::2], edges[1::2], strict=True) if a < min(b, size)]


class Content:
    """Bytes that come in items. They are never joined, which would take longer the larger the file."""

    def __init__(self) -> None:
        self._items: list[bytes] = []
        self._starts: list[int] = []
        self.size = 0

    def add(self, item: bytes) -> None:
        self._items.append(item)
        self._starts.append(self.size)
        self.size += len(item)

    def read(self, start: int, end: int) -> bytes:
        numbers = range(max(bisect_right(self._starts, start) - 1, 0), bisect_left(self._starts, end))
        return b"".join(self._items[n][max(start - self._starts[n], 0) : end - self._starts[n]] for n in numbers)


class FileSender:
    def __init__(self) -> None:
        self._content = Content()
        self._wanted: list[Span] = [(0, _END)]
        self._queue: deque[Span] = deque()

    def offer(self, items: list[bytes]) -> None:
        for item in items:
            self._content.add(item)

    def hear(self, feedback: bytes) -> None:
        *edges, end = _FEEDBACK.unpack(feedback)
        self._wanted = [*zip(edges[::2], edges[1::2], strict=True), (end, _END)]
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
        return start, self._content.read(start, min(start + room, end))

    def news(self) -> dict[str, Any]:
        """None: the gateway knows the file."""
        return {}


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
