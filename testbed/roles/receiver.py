"""How a role gets control packets out of samples."""

from ...modem import PacketFormat, Reception
from ..protocol.plan import RESIDUAL_CFO
from .requests import Samples


class ControlReceiver:
    """The modem's own. A replay puts in one that also knows what the recorded node heard."""

    def receive(self, packet: PacketFormat, window: Samples, max_cfo: float = RESIDUAL_CFO) -> Reception | None:
        return packet.receive(window, max_cfo)

    def search(self, packet: PacketFormat, samples: Samples, max_cfo: float) -> list[Reception]:
        return packet.search(samples, max_cfo)
