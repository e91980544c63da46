"""IP packets between two TUN interfaces: over the air one way, and over the wire the other."""

import threading
from collections import deque
from collections.abc import Mapping
from pathlib import Path

from ..common.stored import Json
from .datagrams import QUEUE_BYTES, DatagramReceiver, DatagramSender
from .flow import HeldFlow, Options
from .fragments import Fragment
from .items import Stamped
from .tun_device import Interface, open_tun

MAX_AGE_MS, _AGE_TURNAROUNDS = 2000.0, 40
# Packets a second that are read from each interface: more than a lease carries, and than its acknowledgements need.
SOURCE_PER_S, REPLIES_PER_S = 5000, 1000
# No IP packet is empty, so this item stands for one that was dropped at the source.
_DROPPED = b""
_MOST_DROPPED = 1000
_ADDRESSES = "10.0.0.1", "10.0.0.2"


def usual_age_ms(turnaround_ms: float) -> float:
    """Short enough for TCP, and longer than a small network's pause between epochs, which on radios is turnarounds."""
    return max(MAX_AGE_MS, _AGE_TURNAROUNDS * turnaround_ms)


class PacketSender(DatagramSender):
    def add(self, item: bytes, came_s: float) -> None:
        if item == _DROPPED:
            self._counts["dropped"] += 1
        else:
            super().add(item, came_s)


class TunFlow(HeldFlow):
    real_time = True

    def __init__(self, sender: str, receiver: str, options: Options) -> None:
        super().__init__(sender, receiver, options)
        self._names = {sender: str(options["tun_in"]), receiver: str(options["tun_out"])}
        self._max_age_ms = float(options.get("max_age_ms", MAX_AGE_MS))
        self._interfaces: dict[str, Interface] = {}
        self._lock = threading.Lock()
        self._waiting: deque[bytes] = deque()
        self._waiting_bytes = self._dropped = 0

    def packer(self) -> PacketSender:
        return PacketSender(self._max_age_ms / 1e3)

    def unpacker(self) -> DatagramReceiver:
        return DatagramReceiver()

    def hold(self, role: str) -> int:
        key = f"traffic.{self.sender}.{'tun_in' if role == self.sender else 'tun_out'}"
        return open_tun(self._names[role], key, (self._names[self.sender], self._names[self.receiver]))

    def advice(self, role: str) -> str:
        name, (own, peer) = self._names[role], _ADDRESSES[:: 1 if role == self.sender else -1]
        inside = f"sudo ip netns exec {name}"
        then = f"try `{inside} ping {peer}`" if role == self.sender else f"run servers with `{inside} COMMAND`"
        return (
            f"{role}'s interface {name} is ready. On its host, give it a namespace and an address:\n"
            f"  sudo ip netns add {name}; sudo ip link set dev {name} netns {name}\n"
            f"  sudo ip -n {name} address add {own} peer {peer} dev {name}; sudo ip -n {name} link set dev {name} up\n"
            f"Once both ends are up, {then}." + " Their replies go over the wire, not the air." * (role != self.sender)
        )

    def open_source(self) -> None:
        source = Interface(self._names[self.sender], self.held[self.sender], self._keep, SOURCE_PER_S)
        self._interfaces[self.sender] = source
        with self._lock:
            self._dropped += source.stale

    def _keep(self, packet: bytes) -> None:
        with self._lock:
            self._waiting.append(Stamped(packet))
            self._waiting_bytes += len(packet)
            while self._waiting_bytes > QUEUE_BYTES:
                self._waiting_bytes -= len(self._waiting.popleft())
                self._dropped += 1

    def intake(self, fresh: bool, most_bytes: int) -> list[bytes]:
        with self._lock:
            items = [_DROPPED] * min(self._dropped, _MOST_DROPPED)
            self._dropped -= len(items)
            while self._waiting and most_bytes > 0:
                items.append(packet := self._waiting.popleft())
                most_bytes -= len(packet)
                self._waiting_bytes -= len(packet)
        return items

    def open_sink(self, folder: Path) -> None:
        name = self._names[self.receiver]
        self._interfaces[self.receiver] = Interface(name, self.held[self.receiver], self.reply, REPLIES_PER_S)

    def deliver(self, fragments: list[Fragment], epoch: int) -> None:
        for _, packet in fragments:
            self._interfaces[self.receiver].write(packet)

    def take_reply(self, item: bytes) -> None:
        self._interfaces[self.sender].write(item)

    def result(self) -> tuple[Mapping[str, Json], str]:
        counts = {key: self.counts[key] for key in ("sent", "delivered", "dropped", "replies")}
        counts["lost"] = counts["sent"] - counts["delivered"]
        return {"kind": "tun", **counts, "replies_over": "wire", "max_age_ms": self._max_age_ms}, (
            "of {sent:,} IP packets sent, {delivered:,} were delivered and {lost:,} lost on the air; {dropped:,} more "
            "were dropped from the queue. Replies travelled over the wire, not the air ({replies:,} packets): the "
            "scheme has no reverse channel.".format(**counts)
        )

    def close(self) -> None:
        for interface in self._interfaces.values():
            interface.stop()
