"""Keeps a replayed node to the control packets that the recorded one heard."""

from collections import Counter

from ....modem import PacketFormat, Reception
from ...protocol.plan import RESIDUAL_CFO
from ...roles.receiver import ControlReceiver
from ...roles.requests import Samples


class RecordedReceiver(ControlReceiver):
    """A packet that the recorded node missed would lead to offers and leases that nobody in the recording answers.

    ``plain``: that node did not clean its windows. Then the role gets what it got, and ``gained`` counts the rest.
    """

    def __init__(self, name: str, gained: Counter[str]) -> None:
        self.plain = False
        self._name, self._gained = name, gained

    def receive(self, packet: PacketFormat, window: Samples, max_cfo: float = RESIDUAL_CFO) -> Reception | None:
        reception = packet.receive(window, max_cfo, clean=not self.plain)
        if self.plain and reception is None and packet.receive(window, max_cfo):
            self._gained[self._name] += 1
        return reception

    def search(self, packet: PacketFormat, samples: Samples, max_cfo: float) -> list[Reception]:
        found = packet.search(samples, max_cfo, clean=not self.plain)
        if self.plain and (more := len(packet.search(samples, max_cfo)) - len(found)) > 0:
            self._gained[self._name] += more
        return found
