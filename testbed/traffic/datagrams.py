"""Datagrams, sent once each. A fragment's position is its datagram's number and its place in that."""

from collections import Counter, deque
from typing import Any

from .fragments import Fragment

# Some half a minute of a good lease. Older data is of little use to anybody who chose datagrams.
QUEUE_BYTES = 1 << 20
_LENGTH_BYTES = 2


class DatagramSender:
    def __init__(self) -> None:
        self._queue: deque[bytes] = deque()
        self._queued = self._number = self._at = 0
        self._counts: Counter[str] = Counter()

    def offer(self, items: list[bytes]) -> None:
        for item in items:
            if self._queued + len(item) > QUEUE_BYTES:
                self._counts["dropped"] += 1
            else:
                self._queue.append(len(item).to_bytes(_LENGTH_BYTES, "big") + item)
                self._queued += len(self._queue[-1])

    def hear(self, feedback: bytes) -> None:
        """Nothing is sent again."""

    def take(self, room: int) -> Fragment | None:
        if not self._queue:
            return None
        fragment = (self._number << 16 | self._at, self._queue[0][self._at : self._at + room])
        self._at += room
        if self._at >= len(self._queue[0]):
            self._queued -= len(self._queue.popleft())
            self._number, self._at = (self._number + 1) % 2**16, 0
            self._counts["sent"] += 1
        return fragment

    def news(self) -> dict[str, Any]:
        """The datagrams sent and dropped since the last call."""
        counts, self._counts = self._counts, Counter()
        return dict(counts)


class DatagramReceiver:
    def __init__(self) -> None:
        self._number, self._parts = 0, b""

    def take(self, position: int, data: bytes) -> Fragment | None:
        """The datagram that this fragment completes, with its number."""
        number, at = divmod(position, 2**16)
        if at == 0:
            self._number, self._parts = number, b""
        if (number, at) != (self._number, len(self._parts)):
            return None
        self._parts += data
        if len(self._parts) != _LENGTH_BYTES + int.from_bytes(self._parts[:_LENGTH_BYTES], "big"):
            return None
        return number, self._parts[_LENGTH_BYTES:]

    def feedback(self) -> bytes:
        return b""
