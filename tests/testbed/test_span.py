"""The same roles on three radios that see one continuous span, as on hardware."""

import numpy as np
from support.network import PAPER, assert_sound, simulate

from relaylab.channels.geometry import mean_snr_db, nodes_of
from relaylab.modem import shape
from relaylab.nodes.events import Began, Closed
from relaylab.nodes.host.host import Host, band_plan, impairments, make_role
from relaylab.nodes.plan import Plan
from relaylab.results.epoch_events import Burst
from relaylab.results.events import FaultsCounted, Started
from relaylab.sdr import Channel, Channeliser, SpanAir
from relaylab.testbed import load_scenario
from relaylab.testbed.runner import World, conduct

RADIOS = {"PT0": ["PT0"], "ST0": ["ST0", "timekeeper"], "PR0": ["PR0", "SR0"]}
SETTINGS = {"air.turnaround_ms": 10, "frame.per_epoch": 4, "network.links.ST0-SR0": 20, "network.timekeeper": "ST0"}
# Epochs are compared bit for bit, and on the finer ladder the estimates' scatter moves the rate.
SETTINGS |= PAPER | {"modem.code": "convolutional"}


class SpanWorld(World):
    label = "simulated"

    def __init__(self, disturb):
        self.scenario = scenario = load_scenario("small", SETTINGS, epochs=3)
        self.plan, bands = Plan(scenario), band_plan(scenario)
        places = [nodes_of(scenario).index(name) for name in RADIOS]
        mean_snr = 10 ** (mean_snr_db(scenario)[:, places][:, :, places] / 10)
        self.air = SpanAir(bands, Channel(list(RADIOS), 2, mean_snr, "none"), impairments(scenario), 0, 2e6)
        self.ports = {name: Channeliser(self.air.radio(name), bands) for name in RADIOS}
        self.disturb, self.origins = disturb, {}

    def run(self, experiment):
        def emit(event):
            if isinstance(event, Began):
                self.origins[event.epoch] = event.origin
            if isinstance(event, Closed) and event.epoch == 1:
                data_at = event.origin + self.plan.schedule.frame_at(event.rounds)
                self.disturb(self.air, self.air.clock("ST0").seconds(data_at))
            experiment.hear(event)

        hosts = {
            name: Host(port, port.plan, [make_role(role, self.plan) for role in RADIOS[name]], emit)
            for name, port in self.ports.items()
        }
        experiment.hear(Started(self.label))
        while any(host.due < np.inf for host in hosts.values()):
            name = self.air.behind()
            self.ports[name].pump()
            hosts[name].run()
        for burst in self.ports["ST0"].take_log():
            epoch = max(epoch for epoch, origin in self.origins.items() if origin <= burst.start)
            experiment.burst(
                Burst("ST0", burst.band, epoch, *(at - self.origins[epoch] for at in (burst.start, burst.end)))
            )
        for _ in range(3):
            experiment.close_epoch()
        for name, port in self.ports.items():
            experiment.hear(FaultsCounted(port.faults(), node=name, epoch=2))


def on_span(folder, disturb=lambda air, at_s: None):
    return conduct(SpanWorld(disturb), out=folder)


def delivered(result):
    return [(r["primaries"][0]["delivered_bits"], r["secondaries"][0]["delivered_bits"]) for r in result.records()]


def test_the_span_agrees_with_the_per_band_simulator(tmp_path):
    span, bands = on_span(tmp_path / "span"), simulate(tmp_path, SETTINGS, "small", epochs=3)
    assert_sound(span)
    assert not any(count for faults in span.faults.values() for count in faults.values())
    assert delivered(span) == delivered(bands)
    for ours, theirs in zip(span.records(), bands.records(), strict=True):
        assert ours["leases"] == theirs["leases"]
        for one, other in zip(ours["estimates"], theirs["estimates"], strict=True):
            assert abs(one["snr_db"] - other["snr_db"]) < 4 * np.hypot(one["std_db"], other["std_db"])


def test_a_gap_costs_only_the_packets_in_it(tmp_path):
    result = on_span(tmp_path, lambda air, at_s: air.drop("PR0", at_s + 0.125, 0.005))
    before, during, after = delivered(result)
    assert result.faults["PR0"]["lost_samples"] == 10_000 and result.lease_violations == 0
    assert before == after and 0.7 * before[0] <= during[0] < before[0]


def test_a_neighbouring_band_30_db_stronger_costs_nothing(tmp_path):
    symbols = np.exp(0.5j * np.pi * np.random.default_rng(0).integers(4, size=36_000)).astype(np.complex64)
    result = on_span(tmp_path, lambda air, at_s: air.inject(1, at_s, shape(symbols), 20 + 30))
    before, during, _ = delivered(result)
    assert result.leased_share == 1 and during == before and min(before) > 0
