"""What a lab asks of events and bursts: that they are plain JSON, and may come late."""

import json
from dataclasses import asdict

import pytest
from support.network import TWO_RELAYS, assert_sound, simulate

from relaylab.lab.messages.wire import Wire
from relaylab.nodes.events import RoleEvent
from relaylab.nodes.plan import Plan
from relaylab.results.epoch_events import Burst
from relaylab.results.events import Started
from relaylab.results.scoring.violations import KEPT_EPOCHS
from relaylab.testbed import RunError, load_scenario, replay
from relaylab.testbed.runner import World, conduct

IN_NUMPY = """
import numpy as np
from relaylab.matching import Agent, Algorithm, Lease, Peer

class Fixed(Agent):
    def __init__(self, index, other):
        self.mine, self.other = index == 0, other
    def start(self):
        return [(Peer(np.str_(self.other), np.int64(0)), b"x")] * self.mine
    def receive(self, peer, message):
        return []
    settled = np.True_
    @property
    def lease(self):
        return Lease(np.int64(0), np.uint8(0), np.float32({price}), np.float32(0.75)) if self.mine else None

class InNumpy(Algorithm):
    def message_bytes(self, primaries, secondaries):
        return np.int64(8)
    def primary(self, view, memory):
        return Fixed(view.index, "secondary")
    def secondary(self, view, memory):
        return Fixed(view.index, "primary")
    def describe(self, message, sender):
        return dict(kind=np.int64(3), price=np.int64(1), share=np.float32(0.75))
"""


def noted(folder, settings, **options):
    """The result, and the roles' events after a trip through JSON."""
    events, wire = [], Wire(RoleEvent)

    class Keeper:
        def __init__(self, simulator):
            pass

        def hear(self, event):
            json.dumps(asdict(event), allow_nan=False)
            if isinstance(event, RoleEvent):
                events.append(wire.decode(wire.encode(event)))

        def epoch(self, record):
            pass

    return simulate(folder, settings, observer=Keeper, epochs=1, **options), events


def in_numpy(folder, price):
    (folder / "rule.py").write_text(IN_NUMPY.format(price=price))
    return TWO_RELAYS | {"market.algorithm": f"{folder / 'rule.py'}:InNumpy"}


def test_an_algorithms_numpy_numbers_become_plain_json(tmp_path, no_charts):
    result, _ = noted(tmp_path, in_numpy(tmp_path, 0.25), record=True)
    (record,) = result.records()
    assert record["leases"] == [{"primary": 0, "secondary": 0, "price": 0.25, "share": 0.75}]
    assert_sound(result)
    assert record["finished"] is True and record["trace"][0] == [0, "PT0", "ST0", "3", 1.0, 0.75]
    assert list(replay(result.run_dir, out=tmp_path / "again", code=True).records()) == [record]


def test_a_lease_that_is_no_number_is_blamed_on_the_algorithm(tmp_path):
    with pytest.raises(RunError, match=r"InNumpy failed on .T0 in epoch 0.*must be finite"):
        noted(tmp_path, in_numpy(tmp_path, "'nan'"))


@pytest.fixture(scope="module")
def leased(tmp_path_factory):
    """The events of an epoch in which ST0 has a lease, and a burst that fills its relay slot."""
    result, events = noted(tmp_path_factory.mktemp("leased"), TWO_RELAYS)
    (record,), plan = result.records(), Plan(load_scenario(None, TWO_RELAYS))
    slot = plan.frames.split(record["leases"][0]["share"], 0.5).relay.after(plan.schedule.frame_at(record["rounds"]))
    return events, Burst("ST0", 0, 0, slot.at, slot.end)


class Scripted(World):
    label = "simulated"

    def __init__(self, scenario, script):
        self.scenario, self.plan, self._script = scenario, Plan(scenario), script

    def run(self, experiment):
        experiment.hear(Started(self.label))
        self._script(experiment)


@pytest.mark.parametrize(
    ("change", "delay", "stalled", "violations"),
    [
        ({}, 1, None, 0),
        ({}, 1, "ST0", 0),
        ({}, KEPT_EPOCHS, None, 0),
        ({}, KEPT_EPOCHS + 1, None, 1),
        ({"node": "ST1"}, 1, None, 1),
        ({"start": 0.0}, 2, None, 1),
        ({"epoch": 1}, 2, None, 1),
    ],
)
def test_a_late_burst_is_judged_by_its_own_epochs_leases(leased, tmp_path, change, delay, stalled, violations):
    (events, burst), scenario = leased, load_scenario(None, TWO_RELAYS, epochs=delay + 2)

    def script(experiment):
        for event in (event for event in events if event.node != stalled):
            experiment.hear(event)
        for _ in range(delay):
            experiment.close_epoch()
        for event in (event for event in events if event.node == stalled):
            experiment.hear(event)
        experiment.burst(burst._replace(**change))
        for _ in range(2):
            experiment.close_epoch()

    result = conduct(Scripted(scenario, script), out=tmp_path)
    assert [record["lease_violations"] for record in result.records()] == [0] * delay + [violations, 0]
