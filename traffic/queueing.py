"""Stands around any packer, counts what goes in and out, and knows how long each fragment's item has waited."""

from collections import Counter, OrderedDict, deque

from .flow import Packer, Timed
from .fragments import Fragment
from .generated import Generator
from .items import waited_s

# For a packer that is not ``Timed``: the most times of arrival, and the most positions, that are remembered.
_KEPT = 1 << 16


class _InOrder:
    """Takes a packer's items to leave in order, the newest to be dropped, and a known position to be a repeat."""

    def __init__(self) -> None:
        self._batches: deque[tuple[float, int]] = deque()
        self._positions: OrderedDict[int, float] = OrderedDict()
        self._last_s = 0.0

    def add(self, came_s: float) -> None:
        if self._batches and (self._batches[-1][0] == came_s or len(self._batches) >= _KEPT):
            self._batches[-1] = self._batches[-1][0], self._batches[-1][1] + 1
        else:
            self._batches.append((came_s, 1))

    def remove(self, count: int, end: int) -> None:
        """``end`` is 0 for the oldest, and -1 for the newest."""
        while count > 0 and self._batches:
            came_s, there = self._batches[end]
            self._batches[end] = came_s, there - count
            if there <= count:
                del self._batches[end]
            count -= there

    def came_s(self, position: int, is_new: bool) -> float:
        if is_new or position not in self._positions:
            self._positions[position] = self._last_s = self._batches[0][0] if self._batches else self._last_s
            if len(self._positions) > _KEPT:
                self._positions.popitem(last=False)
        return self._positions[position]


class WatchedPacker:
    def __init__(self, packer: Packer) -> None:
        self.hear, self._packer = packer.hear, packer
        self._timed = packer if isinstance(packer, Timed) else None
        self._order, self._counts = _InOrder(), Counter[str]()
        self._taken: list[tuple[float, int]] = []

    def offer(self, items: list[bytes], now_s: float) -> None:
        self._counts["offered"] += len(items)
        if self._timed:
            self._timed.tick(now_s)
        else:
            for item in items:
                self._order.add(now_s - waited_s(item))
        if isinstance(self._packer, Generator):
            self._counts["offered"] += self._packer.made()
        self._packer.offer(items)
        self._order.remove(self._ask(), 0)

    def take(self, room: int) -> Fragment | None:
        fragment = self._packer.take(room)
        if self._timed:
            self._taken += [(self._timed.came_s(), len(fragment[1]))] if fragment else []
            return fragment
        sent = self._ask()
        self._taken += [(self._order.came_s(fragment[0], sent > 0), len(fragment[1]))] if fragment else []
        self._order.remove(sent, 0)
        return fragment

    def taken(self) -> list[tuple[float, int]]:
        """For each fragment that was taken since the last call: when its item came, and its bytes."""
        taken, self._taken = self._taken, []
        return taken

    def _ask(self) -> int:
        sent, dropped = self._packer.news()
        self._counts.update(sent=sent, dropped=dropped)
        self._order.remove(dropped, -1)
        return sent

    def news(self) -> tuple[int, int, int]:
        """How many items were sent, dropped and offered since the last call."""
        self._order.remove(self._ask(), 0)
        counts, self._counts = self._counts, Counter[str]()
        return counts["sent"], counts["dropped"], counts["offered"]
