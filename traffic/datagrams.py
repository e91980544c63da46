"""Datagrams. A fragment's position is its datagram's number and its place in that."""

import socket
import threading
from collections import Counter, deque
from collections.abc import Mapping
from contextlib import suppress

from ..common.errors import InputError
from ..common.stored import Json
from .flow import Flow, Options
from .fragments import Fragment
from .items import Stamped, waited_s

# Some half a minute of a good lease. Older data is of little use to anybody who chose datagrams.
QUEUE_BYTES = 1 << 20
_LENGTH_BYTES = 2
# A datagram costs at least as much to pass on as this many bytes.
_LEAST_COST_BYTES = 512
# Datagrams that wait for a retry are forgotten beyond so many, and long before their numbers come again.
_MOST_BEGUN, _FARTHEST = 1024, 2**14
_LOOPBACK = "127.0.0.1"


class DatagramSender:
    """A full queue drops what comes. With ``max_age_s``, it also drops what has waited longer, in air time."""

    def __init__(self, max_age_s: float | None = None) -> None:
        self._max_age_s = max_age_s
        self._queue: deque[tuple[float, bytes]] = deque()
        self._queued = self._number = self._at = 0
        self._now_s = self._came_s = 0.0
        self._counts: Counter[str] = Counter()

    def tick(self, now_s: float) -> None:
        self._now_s = now_s
        self._expire()

    def offer(self, items: list[bytes]) -> None:
        for item in items:
            self.add(item, self._now_s - waited_s(item))
        self._expire()

    def add(self, item: bytes, came_s: float) -> None:
        if self._queued + len(item) > QUEUE_BYTES:
            self._counts["dropped"] += 1
        else:
            self._queue.append((came_s, len(item).to_bytes(_LENGTH_BYTES, "big") + item))
            self._queued += _LENGTH_BYTES + len(item)

    def _expire(self) -> None:
        """One that is begun has as long again: under overload each begins at the limit, and none would be finished."""
        while self._max_age_s is not None and self._queue:
            if self._now_s - self._queue[0][0] <= self._max_age_s * (2 if self._at else 1):
                return
            self._pop("dropped")

    def _pop(self, fate: str) -> None:
        self._queued -= len(self._queue.popleft()[1])
        self._number, self._at = (self._number + 1) % 2**16, 0
        self._counts[fate] += 1

    def hear(self, feedback: bytes) -> None:
        """It sends nothing again by itself."""

    def take(self, room: int) -> Fragment | None:
        if not self._queue:
            return None
        self._came_s, datagram = self._queue[0]
        fragment = (self._number << 16 | self._at, datagram[self._at : self._at + room])
        self._at += room
        if self._at >= len(datagram):
            self._pop("sent")
            self._expire()
        return fragment

    def came_s(self) -> float:
        return self._came_s

    def news(self) -> tuple[int, int]:
        counts, self._counts = self._counts, Counter()
        return counts["sent"], counts["dropped"]


class DatagramReceiver:
    """A datagram that lacks a fragment holds up no other."""

    def __init__(self) -> None:
        self._begun: dict[int, dict[int, bytes]] = {}
        self._position = -1

    def take(self, position: int, data: bytes) -> Fragment | None:
        """The datagram that this fragment completes, with its number."""
        # First tries come in order, unless the sender has started again and uses its numbers anew.
        if self._position >= 0 and not 0 < (position - self._position) % 2**32 < _FARTHEST << 16:
            self._begun.clear()
        self._position = position
        return self.take_late(position, data)

    def take_late(self, position: int, data: bytes) -> Fragment | None:
        (number, at), begun = divmod(position, 2**16), self._begun
        while begun and (len(begun) > _MOST_BEGUN or _FARTHEST < (number - next(iter(begun))) % 2**16 < 3 * _FARTHEST):
            del begun[next(iter(begun))]
        (parts := begun.setdefault(number, {}))[at] = data
        whole = bytearray()
        while part := parts.get(len(whole)):
            whole += part
        if len(whole) != _LENGTH_BYTES + int.from_bytes(whole[:_LENGTH_BYTES], "big"):
            return None
        del begun[number]
        return number, bytes(whole[_LENGTH_BYTES:])

    def feedback(self) -> bytes:
        return b""


class UdpFlow(Flow):
    """From a port on loopback to another."""

    at_controller = real_time = True

    def __init__(self, sender: str, receiver: str, options: Options) -> None:
        super().__init__(sender, receiver, options)
        if not {"udp_in", "udp_out"} <= options.keys():
            raise InputError(f"traffic.{sender}: give both udp_in and udp_out")
        self._port_in, self._port_out = int(options["udp_in"]), int(options["udp_out"])
        self._waiting: deque[bytes] = deque()
        # Each count has one writer: the reading thread has the first three.
        self._taken = self.refused = self._bytes_in = self._bytes_out = 0
        self._stop = threading.Event()
        self._socket: socket.socket | None = None
        self._thread = threading.Thread(target=self._read, name=f"udp-{sender}", daemon=True)

    def packer(self) -> DatagramSender:
        return DatagramSender()

    def unpacker(self) -> DatagramReceiver:
        return DatagramReceiver()

    def open_source(self) -> None:
        self._socket = _bind(self.sender, self._port_in)
        self._thread.start()

    def _read(self) -> None:
        """Empties the socket at once, because the system would drop datagrams without counting them."""
        while self._socket:
            try:
                datagram = self._socket.recv(0xFFFF)
            except OSError:
                if self._stop.is_set():
                    return
                continue
            self._taken += 1
            if self._bytes_in - self._bytes_out + len(datagram) > QUEUE_BYTES:
                self.refused += 1
            else:
                self._waiting.append(Stamped(datagram))
                self._bytes_in += len(datagram) + 1
            if self._stop.is_set():
                return

    def intake(self, fresh: bool, most_bytes: int) -> list[bytes]:
        items: list[bytes] = []
        while self._waiting and most_bytes > 0:
            items.append(self._waiting.popleft())
            most_bytes -= max(len(items[-1]), _LEAST_COST_BYTES)
        self._bytes_out += sum(len(item) + 1 for item in items)
        return items

    def deliver(self, fragments: list[Fragment], epoch: int) -> None:
        for _, datagram in fragments:
            # Whether anybody listens there is the user's affair.
            with suppress(OSError):
                if self._socket:
                    self._socket.sendto(datagram, (_LOOPBACK, self._port_out))

    def result(self) -> tuple[Mapping[str, Json], str]:
        sent, delivered = self.counts["sent"], self.counts["delivered"]
        dropped = self.counts["dropped"] + self.refused
        taken = max(self._taken, sent + dropped)
        counts = {"delivered": delivered, "lost": sent - delivered, "dropped": dropped}
        counts["unsent"] = taken - sent - dropped
        return {"kind": "udp", "datagrams": taken, **counts}, (
            "of {0:,} datagrams, {delivered:,} were delivered, {lost:,} lost on the air, {dropped:,} dropped "
            "from a full queue and {unsent:,} not yet sent.".format(taken, **counts)
        )

    def close(self) -> None:
        self._stop.set()
        if self._socket:
            self._thread.join()
            self._socket.close()


def _bind(sender: str, port: int) -> socket.socket:
    inlet = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    try:
        inlet.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2 * QUEUE_BYTES)
        inlet.bind((_LOOPBACK, port))
    except OSError as error:
        inlet.close()
        raise InputError(f"traffic.{sender}.udp_in = {port}: {error.strerror}; choose another port") from None
    inlet.settimeout(0.05)
    return inlet
