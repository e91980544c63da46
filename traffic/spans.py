"""The pieces of a file: which of its bytes are there, and the bytes themselves."""

from bisect import bisect_left, bisect_right

Span = tuple[int, int]


class Spans:
    """A set of byte positions."""

    def __init__(self) -> None:
        self._edges: list[int] = []

    @property
    def end(self) -> int:
        return self._edges[-1] if self._edges else 0

    @property
    def size(self) -> int:
        return sum(self._edges[1::2]) - sum(self._edges[::2])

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
