"""Where users' data enters and leaves a run: files on this host, and UDP ports on its loopback."""

import socket
import threading
from base64 import b64decode
from collections import Counter, deque
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from ..config.names import receiver_of
from ..config.scenario import Scenario
from ..errors import InputError
from .datagrams import QUEUE_BYTES
from .files import Content, Spans

MAX_FILE_BYTES = 200_000_000
# What a controller passes on in one turn of its loop, in well under a millisecond.
STEP_BYTES = 1 << 16
# A datagram costs at least as much to pass on as this many bytes.
_LEAST_COST_BYTES = 512
# How far a file is handed to its sender ahead of what has arrived: more than an epoch carries.
_LEAD_BYTES = 4 << 20
_LISTED_GAPS = 1000
_LOOPBACK = "127.0.0.1"


class _FileFlow:
    """No step takes longer for a larger file: it is handed over as needed, and checked piece by piece."""

    def __init__(self, sender: str, path: Path, connected: bool) -> None:
        self._sender, self._name = sender, path.name
        self._content = Content()
        if connected:
            self._content.add(_read(sender, path))
        self.size = self._content.size
        self._given = 0
        self._have = Spans()
        self._damaged = False
        self._whole_in: int | None = None

    def begin(self, folder: Path) -> None:
        self._shown = f"received/{receiver_of(self._sender)}/{self._name}"
        self._path = folder / f"{self._shown}.partial"
        self._path.parent.mkdir(parents=True)
        self._path.touch()

    def intake(self, fresh: bool, most_bytes: int) -> list[bytes]:
        start = 0 if fresh else self._given
        self._given = end = min(start + most_bytes, self._have.end + _LEAD_BYTES, self._content.size)
        return [self._content.read(at, min(at + STEP_BYTES, end)) for at in range(start, end, STEP_BYTES)]

    def learn(self, position: int, item: bytes) -> None:
        if position <= self._content.size < position + len(item):
            self._content.add(item[self._content.size - position :])
            self.size = max(self.size, self._content.size)

    def arrived(self, fragments: list[tuple[int, bytes]], epoch: int) -> None:
        if self._whole_in is not None:
            return
        with self._path.open("r+b") as file:
            for position, data in fragments:
                if (end := position + len(data)) <= self._content.size:
                    file.seek(position)
                    file.write(data)
                    self._have.add(position, end)
                    self._damaged |= data != self._content.read(position, end)
        if self._have.covers(self.size) and not self._damaged:
            self._path.replace(self._path.with_suffix(""))
            self._whole_in = epoch

    def result(self) -> tuple[dict[str, Any], str]:
        size = self.size
        if not size:
            self.arrived([], 0)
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


class _UdpFlow:
    def __init__(self, sender: str, port_in: int, port_out: int, connected: bool) -> None:
        self._port_out = port_out
        self._counts = Counter(dict.fromkeys(("taken", "delivered", "sent", "dropped"), 0))
        self._waiting: deque[bytes] = deque()
        # Each count has one writer: the reading thread has the first three.
        self._taken = self._refused = self._bytes_in = self._bytes_out = 0
        self._stop = threading.Event()
        self._socket = _bind(sender, port_in) if connected else None
        self._thread = threading.Thread(target=self._read, name=f"udp-{sender}", daemon=True)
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
                self._refused += 1
            else:
                self._waiting.append(datagram)
                self._bytes_in += len(datagram) + 1
            if self._stop.is_set():
                return

    def begin(self, folder: Path) -> None:
        """Datagrams are not stored."""

    def intake(self, fresh: bool, most_bytes: int) -> list[bytes]:
        items: list[bytes] = []
        while self._waiting and most_bytes > 0:
            items.append(self._waiting.popleft())
            most_bytes -= max(len(items[-1]), _LEAST_COST_BYTES)
        self._bytes_out += sum(len(item) + 1 for item in items)
        return items

    def carried(self, event: dict[str, Any]) -> None:
        self._counts.update({key: event.get(key, 0) for key in ("sent", "dropped")})

    def arrived(self, fragments: list[tuple[int, bytes]], epoch: int) -> None:
        self._counts["delivered"] += len(fragments)
        for _, datagram in fragments:
            # Whether anybody listens there is the user's affair.
            with suppress(OSError):
                if self._socket:
                    self._socket.sendto(datagram, (_LOOPBACK, self._port_out))

    def result(self) -> tuple[dict[str, Any], str]:
        sent, delivered = self._counts["sent"], self._counts["delivered"]
        dropped = self._counts["dropped"] + self._refused
        taken = max(self._taken, sent + dropped)
        counts = {"delivered": delivered, "lost": sent - delivered, "dropped": dropped}
        counts["unsent"] = taken - sent - dropped
        return {"kind": "udp", "datagrams": taken, **counts}, (
            "of {0:,} datagrams, {delivered:,} were delivered, {lost:,} lost on the air, {dropped:,} dropped "
            "from a full queue and {unsent:,} not yet sent.".format(taken, **counts)
        )

    def close(self) -> None:
        self._stop.set()
        self._thread.join()
        if self._socket:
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


class Gateway:
    """An observer of a run, and a context manager. Unless ``connected`` it reads no file and opens no port."""

    def __init__(self, scenario: Scenario, connected: bool = True) -> None:
        self._flows: dict[str, _FileFlow | _UdpFlow] = {}
        try:
            for sender, flow in scenario.traffic.items():
                if flow.file is not None:
                    self._flows[sender] = _FileFlow(sender, Path(flow.file), connected)
                else:
                    self._flows[sender] = _UdpFlow(sender, flow.udp_in or 0, flow.udp_out or 0, connected)
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        for flow in self._flows.values():
            flow.close()

    def begin(self, folder: Path) -> None:
        for flow in self._flows.values():
            flow.begin(folder)

    def intake(self, sender: str, fresh: bool = False, most_bytes: int = STEP_BYTES) -> list[bytes]:
        return self._flows[sender].intake(fresh, most_bytes)

    def file_bytes(self) -> dict[str, int]:
        """The size of each sender's file."""
        return {sender: flow.size for sender, flow in self._flows.items() if isinstance(flow, _FileFlow)}

    def expect(self, sender: str, size: int) -> None:
        """For a replay: the size of a file, of which the recording may hold only the start."""
        if isinstance(flow := self._flows.get(sender), _FileFlow):
            flow.size = size

    def learn(self, sender: str, position: int, item: bytes) -> None:
        """For a replay: an item that the sender was given."""
        if isinstance(flow := self._flows.get(sender), _FileFlow):
            flow.learn(position, item)

    def note(self, event: dict[str, Any]) -> None:
        if event["kind"] == "carried" and isinstance(flow := self._flows[event["node"]], _UdpFlow):
            flow.carried(event)
        elif event["kind"] == "arrived":
            fragments = [(position, b64decode(data)) for position, data in event["fragments"]]
            self._flows[event["sender"]].arrived(fragments, event["epoch"])

    def results(self) -> tuple[dict[str, Any], list[str]]:
        """Each sender's figures, and a sentence on each."""
        results = {sender: flow.result() for sender, flow in self._flows.items()}
        sentences = [f"{sender} to {receiver_of(sender)}: {text}" for sender, (_, text) in results.items()]
        return {sender: figures for sender, (figures, _) in results.items()}, sentences
