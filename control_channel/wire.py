"""Control packets over ZeroMQ instead of the radio."""

from collections import OrderedDict
from typing import Protocol

import zmq

# More than the packets of the largest network's longest wait between posting and collecting.
_KEPT = 4096


class Wire(Protocol):
    """Carries sealed packets to every node. ``key`` names the slot that a packet would have had on the air."""

    def post(self, key: bytes, packet: bytes) -> None: ...

    def collect(self, key: bytes) -> bytes | None:
        """The packet of that slot, if it has come. Any number of nodes may ask."""
        ...


class Mailbox:
    """The latest packets that came over a wire, by slot."""

    def __init__(self) -> None:
        self._packets: OrderedDict[bytes, bytes] = OrderedDict()

    def put(self, key: bytes, packet: bytes) -> None:
        self._packets[key] = packet
        if len(self._packets) > _KEPT:
            self._packets.popitem(last=False)

    def get(self, key: bytes) -> bytes | None:
        return self._packets.get(key)


class LocalWire:
    """The wire of nodes that share a process. It opens no network port."""

    def __init__(self) -> None:
        self._context = zmq.Context(io_threads=0)
        self._inlet, self._outlet = self._context.socket(zmq.PAIR), self._context.socket(zmq.PAIR)
        self._outlet.bind("inproc://control")
        self._inlet.connect("inproc://control")
        self._mailbox = Mailbox()

    def post(self, key: bytes, packet: bytes) -> None:
        self._inlet.send_multipart([key, packet])
        self._mailbox.put(*self._outlet.recv_multipart())

    def collect(self, key: bytes) -> bytes | None:
        return self._mailbox.get(key)

    def close(self) -> None:
        self._context.destroy(linger=0)
