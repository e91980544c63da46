"""Loss, other people's packets and vanishing nodes."""

import math

import numpy as np
import pytest
from support.network import BRIEF, SMALL, TWO_RELAYS, assert_leases_are_the_in_memory_ones, assert_sound, simulate

from relaylab.control_channel.codec import Beacon, Report
from relaylab.control_channel.links import PATIENCE
from relaylab.control_channel.seal import ANYWHERE, Place, Seal
from relaylab.nodes.events import Began, Knowledge, Negotiated, Sent
from relaylab.nodes.plan import Plan
from relaylab.nodes.schedules.frames import GUARD
from relaylab.results.epoch_events import EpochEvents
from relaylab.testbed import load_scenario


@pytest.mark.long
@pytest.mark.parametrize("algorithm", ["paper", "proxy"])
@pytest.mark.parametrize("transport", ["radio", "zmq"])
def test_leases_are_the_in_memory_ones_when_three_packets_in_ten_are_lost(tmp_path, size, algorithm, transport):
    settings = size(SMALL, BRIEF) | {
        "control.extra_loss": 0.3,
        "market.algorithm": algorithm,
        "control.transport": transport,
    }
    result = simulate(tmp_path, settings, epochs=size(20, 150))
    print(f"unfinished: {result.unfinished_negotiations} of {result.epochs}")
    # A PR or an ST that misses every copy of a commit loses that lease's data.
    assert_sound(result, leased=2 / 3, lost=0.05)
    assert result.unfinished_negotiations <= 0.1 * result.epochs
    assert_leases_are_the_in_memory_ones(result)


def test_without_a_control_channel_every_primary_sends_directly(tmp_path):
    result = simulate(
        tmp_path, SMALL | {"control.extra_loss": 1, "network.primary_snr_db": 15, "frame.per_epoch": 4}, epochs=3
    )
    assert (result.status, result.leased_share, result.secondary_bits, result.lease_violations) == ("complete", 0, 0, 0)
    assert all(user["mode"] == "lone" for record in result.records() for user in record["primaries"])
    plan = Plan(load_scenario(result.run_dir))
    lone_bits = result.air_seconds * plan.band_rate * lone_rate(plan, 1)
    delivered = [user.delivered_bits for user in result.users if user.name.startswith("P")]
    assert delivered == pytest.approx([lone_bits] * 2, rel=0.25)
    assert "control.extra_loss" in result.notes[1]


def test_a_negotiation_that_is_cut_off_breaks_no_lease(tmp_path):
    result = simulate(tmp_path, BRIEF | {"control.max_rounds": 3}, epochs=12)
    assert result.unfinished_negotiations > 0 and result.lease_violations == 0
    assert all(user["sent_bits"] for record in result.records() for user in record["primaries"])


def forger(kind):
    """Overpowers PR0's first report of each epoch with one that praises the direct link, so that nothing leases."""

    class Forger:
        def __init__(self, simulator):
            self.simulator = simulator

        def hear(self, event):
            if not isinstance(event, Began):
                return
            plan, epoch = self.simulator.plan, event.epoch
            slot, body = plan.schedule.reports("PR0")[0], Report((30.0, 0.0, 0.0)).pack()
            seal = Seal(b"the lab next door") if kind == "foreign" else plan.control.seal
            packet = seal.close(Report.KIND, body, Place(0, epoch + 7 * (kind == "replayed"), slot.at), slot.size)
            if kind == "damaged":
                packet = packet[:4] + bytes([packet[4] ^ 1]) + packet[5:]
            # It must arrive within the receiver's narrow range of carrier offsets.
            self.simulator.air.inject(
                1, self.simulator.seconds(epoch, slot.at + GUARD), slot.format.modulate(packet), 55
            )

        def epoch(self, record):
            pass

    return Forger


@pytest.mark.parametrize("kind", ["foreign", "replayed", "damaged", "with the key"])
def test_only_a_packet_with_this_runs_tag_for_its_slot_changes_a_decision(tmp_path, kind):
    settings = TWO_RELAYS | {"channel.oscillator_ppm": 0, "control.snr_db": 25}
    clean, attacked = (simulate(tmp_path, settings, epochs=2, observer=o) for o in (None, forger(kind)))
    same = [(r["leases"], r["snr_db"]) for r in clean.records()] == [
        (r["leases"], r["snr_db"]) for r in attacked.records()
    ]
    assert clean.leased_share == 1 and same == (kind != "with the key")


def test_another_labs_beacon_is_not_followed(tmp_path):
    def beacon_first(simulator):
        slot = simulator.plan.schedule.beacons[0]
        packet = Seal(b"the lab next door").close(Beacon.KIND, Beacon(0, 9, 0).pack(), ANYWHERE, slot.size)
        simulator.air.inject(1, 0.002, slot.format.modulate(packet), 20)

    result = simulate(tmp_path, TWO_RELAYS, epochs=2, prepare=beacon_first)
    assert result.leased_share == 1 and all(not record["sync"] for record in result.records())


def test_a_primary_turns_to_another_relay_when_its_own_vanishes_and_back_when_it_returns(tmp_path):
    settings = TWO_RELAYS | {"network.timekeeper": "PR0"}
    result = simulate(tmp_path, settings, epochs=12, prepare=lambda simulator: simulator.outage("ST0", 0.25, 0.3))
    partners = "".join(str(record["leases"][0]["secondary"]) for record in result.records() if record["leases"])
    assert partners.startswith("0") and "11" in partners and partners.endswith("0")
    assert result.lease_violations == 0


def lone_rate(plan, listening):
    """Bits a sample from a PT without a beacon, which by turns sends for a spell and listens for `listening` spells."""
    schedule, stride = plan.schedule, plan.phy.lone.samples + 2 * GUARD
    spell, beacon = schedule.end(0) / 2, schedule.beacons[0].end
    packets = max(spell // stride, 1)
    # It searches in windows two beacons long and one apart.
    search = (math.ceil(listening * spell / beacon) + 1) * beacon
    return 8 * plan.phy.lone.payload_bytes * packets / (schedule.turnaround + packets * stride + search)


def test_without_the_timekeeper_primaries_send_directly_and_leasing_resumes_after(tmp_path):
    settings = TWO_RELAYS | {"network.timekeeper": "SR1", "network.links.PT0-PR0": 0}
    plan, outage_s = Plan(load_scenario(None, settings)), 3.0
    result = simulate(tmp_path, settings, epochs=6, prepare=lambda simulator: simulator.outage("SR1", 0.2, outage_s))
    records = list(result.records())
    leased_bits = records[0]["primaries"][0]["delivered_bits"]
    lone_bits = result.primary_bits - leased_bits * sum(bool(record["leases"]) for record in records)
    # The PT gives up after an epoch of PATIENCE rounds, and the restarted timekeeper waits as long. The PT also
    # listens for an epoch before it starts, and may go on through epochs whose beacons it misses.
    outage, patience = outage_s * plan.band_rate, plan.schedule.end(PATIENCE)
    unleased = sum(record["air_seconds"] for record in records if not record["leases"]) * plan.band_rate
    least, most = outage - plan.schedule.end(0), outage + patience + unleased
    assert least * lone_rate(plan, 1.25) <= lone_bits <= most * lone_rate(plan, 0.75)
    assert records[-1]["leases"] and result.lease_violations == 0


def test_an_epoch_that_nodes_coasted_through_is_not_mixed_with_the_real_one():
    events = EpochEvents()
    events.add(Negotiated(False, None, [], [], [], Knowledge(), node="PT0", incarnation=0))
    events.add(Sent([], 0, node="PT0", incarnation=0))
    events.add(Began(node="timekeeper", incarnation=81))
    events.drop_other_incarnations()
    assert not events.last(Negotiated, "PT0") and events.last(Sent, "PT0")


def test_jamming_the_control_band_stops_leases_and_not_the_primary(tmp_path):
    noise = np.random.default_rng(0).standard_normal(2 * 1_500_000).view(complex) / np.sqrt(2)
    settings = TWO_RELAYS | {"frame.per_epoch": 10, "network.links.PT0-PR0": 0}
    result = simulate(tmp_path, settings, epochs=14, prepare=lambda simulator: simulator.air.inject(1, 0.4, noise, 60))
    modes = [record["primaries"][0]["mode"] for record in result.records()]
    assert modes[0] == modes[-1] == "leased" and modes.count("lone") >= 2 and result.lease_violations == 0
