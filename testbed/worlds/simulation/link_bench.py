"""A link test over the simulated air."""

import math

from ....sdr import Air
from ...channels.models import make_channel
from ...config.scenario import Scenario
from ...experiment.link_bench import Carried, LinkBench, fade
from ...frontend.bands import band_plan, impairments
from ...frontend.host import Host
from ...protocol.frames import GUARD
from ...protocol.link_plan import SOURCE, Batch, LinkPlan, Packets
from ...roles.link import make_link_role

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
