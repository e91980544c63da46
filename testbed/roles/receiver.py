"""How a role gets control packets out of samples."""

from functools import lru_cache

import numpy as np

from ...modem import PacketFormat, Reception
from ..protocol.plan import RESIDUAL_CFO
from .requests import Samples

# The turns of a round in the largest network.
_KEPT_WINDOWS = 64


class ControlReceiver:
    """The modem's own. A replay puts in one that also knows what the recorded node heard."""

    def receive(self, packet: PacketFormat, window: Samples, max_cfo: float = RESIDUAL_CFO) -> Reception | None:
        return packet.receive(window, max_cfo)

    def search(self, packet: PacketFormat, samples: Samples, max_cfo: float) -> list[Reception]:
        return packet.search(samples, max_cfo)

    def centred_power(self, samples: Samples) -> float:
        """The power, weighted by the cosine of its frequency: highest when a burst is on the carrier."""
        return float(np.vdot(samples[:-1], samples[1:]).real)


class SharedReceiver(ControlReceiver):
    """For the roles of one radio. They listen to the same windows, so it works each out once."""

    def __init__(self) -> None:
        self._receive = lru_cache(_KEPT_WINDOWS)(_receive)
        self._search = lru_cache(_KEPT_WINDOWS)(_search)

    def receive(self, packet: PacketFormat, window: Samples, max_cfo: float = RESIDUAL_CFO) -> Reception | None:
        return self._receive(packet, window.tobytes(), max_cfo)

    def search(self, packet: PacketFormat, samples: Samples, max_cfo: float) -> list[Reception]:
        return list(self._search(packet, samples.tobytes(), max_cfo))


def _receive(packet: PacketFormat, window: bytes, max_cfo: float) -> Reception | None:
    return packet.receive(np.frombuffer(window, np.complex64), max_cfo)


def _search(packet: PacketFormat, samples: bytes, max_cfo: float) -> list[Reception]:
    return packet.search(np.frombuffer(samples, np.complex64), max_cfo)
