"""What a link test asks of the air, and the simulated air as such a bench."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ...channels.models import make_channel
from ...lab.messages.link import Batch, Packets, Tally
from ...nodes.host.host import Host, band_plan, impairments
from ...nodes.schedules.frames import GUARD
from ...scenario.keys import Scenario
from ...sdr import Air, Channel
from .plan import BAND, SOURCE, LinkPlan
from .roles import make_link_role


class Carried(NamedTuple):
    tallies: dict[str, Tally]
    """By node."""
    snrs: NDArray[np.float64]
    """The true linear SNRs, as [hop, packet]. No node knows them."""


def fade(channel: Channel, link: LinkPlan, batch: Batch, start_s: float) -> NDArray[np.float64]:
    """Gives each packet of a batch that starts then a fading block of its own, and returns the SNRs of its slots."""
    rate, snrs = link.plan.band_rate, np.empty((len(link.hops), batch.count))
    for packet in range(batch.count):
        source = link.source_window(packet)
        channel.next_block(start_s + source.at / rate)
        windows = (source, source, link.relay_window(packet))
        for hop, ((tx, rx), window) in enumerate(zip(link.hops, windows, strict=False)):
            snrs[hop, packet] = channel.snr(BAND, tx, rx, start_s + (window.at + window.length / 2) / rate)
    return snrs


class LinkBench(ABC):
    """A context manager, for one protocol. Making one checks its input, and starts nothing."""

    link: LinkPlan
    label: str
    """What the results are: "simulated", "hardware with emulated fading" and so on."""
    batch_packets: int

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        return None

    @abstractmethod
    def tune(self, scenario: Scenario) -> None:
        """Begins a point, with this scenario's channel."""

    @abstractmethod
    def carry(self, batch: Batch) -> Carried: ...

    def remarks(self) -> Iterable[str]:
        """What a reader of the results should know, once it has been left."""
        return ()


# A batch's bursts stay in memory, and its nodes keep time by one beacon.
_BATCH_SAMPLES, _BATCH_PACKETS = 2_000_000, 250


class SimulatedBench(LinkBench):
    label = "simulated"

    def __init__(self, scenario: Scenario, packets: Packets) -> None:
        self.link = LinkPlan(scenario, packets)
        self.batch_packets = min(max(_BATCH_SAMPLES // self.link.frame, 1), _BATCH_PACKETS)

    def tune(self, scenario: Scenario) -> None:
        self._air = Air(band_plan(scenario), make_channel(scenario), impairments(scenario), scenario.seed)
        self._now_s = 0.0

    def carry(self, batch: Batch) -> Carried:
        air, link = self._air, self.link
        ports = {name: air.port(name) for name in link.nodes}
        clocks = {name: air.clock(name) for name in link.nodes}
        for name, port in ports.items():
            port.advance(clocks[name].position(self._now_s))
        air.forget(self._now_s)
        air.take_log()
        air.channel.next_block(self._now_s)
        origin = ports[SOURCE].now + 2 * link.turnaround + GUARD
        snrs = fade(air.channel, link, batch, clocks[SOURCE].seconds(origin))
        # A node that missed the beacon would search for ever.
        self._now_s = clocks[SOURCE].seconds(origin + link.end(batch) + link.turnaround + GUARD)

        roles = {name: make_link_role(name, link, batch) for name in link.nodes}
        hosts = {name: Host(ports[name], air.plan, [role], lambda event: None) for name, role in roles.items()}
        due_s = {name: clocks[name].seconds(host.due) for name, host in hosts.items()}
        while due_s[name := min(due_s, key=due_s.__getitem__)] < self._now_s:
            ports[name].advance(hosts[name].due)
            hosts[name].run()
            due_s[name] = clocks[name].seconds(due) if (due := hosts[name].due) < math.inf else math.inf
        return Carried({name: role.tally for name, role in roles.items()}, snrs)
