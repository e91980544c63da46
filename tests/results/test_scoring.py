"""The figures that people publish: each one against its right value."""

import json
from pathlib import Path

import pytest
from support.network import BRIEF, TWO_RELAYS, assert_leases_are_the_in_memory_ones, simulate

from relaylab.nodes.events import Began, Sent
from relaylab.nodes.plan import Plan
from relaylab.nodes.roles.secondary_tx import SecondaryTransmitter
from relaylab.results import metrics
from relaylab.results.explain import wording
from relaylab.testbed import load_run, load_scenario
from relaylab.testbed.simulation.world import SimulatedWorld

STORED = Path(__file__).parents[1] / "stored"
NOTHING_TO_SEND = {"network.links.PT0-PR0": -20, "network.links.PT0-ST0": -12}


def users(result, side):
    return [user for record in result.records() for user in record[side]]


def test_a_lease_that_promises_nothing_is_not_signed(tmp_path):
    result = simulate(tmp_path, NOTHING_TO_SEND, "small", epochs=2)
    assert result.leased_share == 0 and result.minimums_kept is None
    assert all(user["mode"] == "direct" and user["sent_bits"] for user in users(result, "primaries"))
    assert result.notes[1].startswith("Primary 0 gets no rate at all through a relay. A lease needs")
    assert "dB more on both hops" in " ".join(result.notes)
    assert "whose slot is too short" in " ".join(result.notes)


def test_a_pinned_lease_that_carries_nothing_keeps_no_minimum(tmp_path):
    pinned = {"market.algorithm": "fixed", "market.leases": [{"primary": 0, "secondary": 0, "share": 0.1, "price": 0}]}
    result = simulate(tmp_path, NOTHING_TO_SEND | pinned, "small", epochs=2)
    assert (result.leased_share, result.primary_bits, result.minimums_kept) == (1, 0, 0)
    assert "too short for a packet" in " ".join(result.notes)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_the_version_of_the_rules_is_dropped_from_a_stored_scenario(tmp_path, version):
    stored = (STORED / "run-1" / "scenario.toml").read_text()
    (tmp_path / "old.toml").write_text(stored.replace("[control]", f"[control]\nversion = {version}"))
    assert "[control]" in stored
    assert load_scenario(tmp_path / "old.toml").control == load_scenario(STORED / "run-1").control


@pytest.mark.long
@pytest.mark.parametrize("algorithm", ["paper", "proxy", "central", "random"])
@pytest.mark.parametrize(
    "settings",
    [
        {"frame.symbols": 1000},
        {"frame.symbols": 2000, "market": {"primary_min_rate": 0, "secondary_min_rate": 30, "rates": "shannon"}},
        {"market.rates": "modem", "market.secondary_money_weight": 0, "market.secondary_min_rate": 0},
    ],
    ids=["short frames", "greedy secondaries", "free leases"],
)
def test_every_signed_slot_holds_a_packet(tmp_path, algorithm, settings):
    weak = {"network": {"primaries": 2, "secondaries": 3, "primary_snr_db": 0}, "frame.per_epoch": 8}
    result = simulate(tmp_path, weak | settings | {"market.algorithm": algorithm}, epochs=3)
    leased = [user for side in ("primaries", "secondaries") for user in users(result, side) if user["mode"] == "leased"]
    assert leased and all(user["breakdown"]["overhead"] > 0 and user["promised_rate"] > 0 for user in leased)
    assert_leases_are_the_in_memory_ones(result)


def test_without_a_lease_direct_sending_is_its_own_baseline(tmp_path):
    result = simulate(tmp_path, {"network.secondary_snr_db": -20}, "classroom")
    assert result.leased_share == 0 and 0 < result.outage == result.direct_outage
    assert result.direct_bits == result.primary_bits


def test_weak_relays_that_never_send_are_no_gain_at_equal_energy(tmp_path):
    result = simulate(tmp_path, {"network.secondary_snr_db": -20}, "classroom", epochs=3, baselines="within")
    assert (result.leased_share, result.equal_energy_db) == (0, 0)
    assert result.primary_goodput_bps < result.equal_energy_goodput_bps == result.alone_goodput_bps
    assert "keeps its power" in wording.goodput_table(result)[2]


def test_the_baselines_do_not_depend_on_the_algorithm(tmp_path):
    settings = BRIEF | {"channel.fading": "doppler", "air.turnaround_ms": 2}
    runs = [
        simulate(tmp_path, settings | {"market.algorithm": name}, epochs=2, baselines="within")
        for name in ("paper", "central")
    ]
    assert runs[0].air_seconds != runs[1].air_seconds
    for name in ("alone_goodput_bps", "equal_energy_goodput_bps", "alone_rate_outage"):
        assert getattr(runs[0], name) == getattr(runs[1], name) > 0


def test_a_lone_packet_that_comes_an_epoch_late_is_lost_in_neither(tmp_path):
    links = {"network": {"primaries": 1, "secondaries": 0, "links": {"PT0-PR0": 10}}, "channel.fading": "none"}
    result = simulate(tmp_path, links | {"control.extra_loss": 1, "frame.per_epoch": 4}, epochs=6)
    each = users(result, "primaries")
    waiting = [0] + [user["packets_under_way"] for user in each]
    assert any(waiting) and not waiting[-1]
    for user, before, after in zip(each, waiting, waiting[1:], strict=False):
        assert user["packets_sent"] + before == user["packets_delivered"] + user["packets_lost"] + after
    assert any(user["packets_delivered"] > user["packets_sent"] - user["packets_under_way"] for user in each)
    assert sum(user["packets_lost"] for user in each) == result.users[0].packets_lost


def test_filler_is_carried_and_only_a_flows_own_data_is_delivered(tmp_path):
    flow = {"kind": "poisson", "rate_bps": 20e3, "packet_bytes": 100}
    result = simulate(tmp_path, {"traffic.PT0": flow, "frame.per_epoch": 4}, "small", epochs=2)
    (flow,), (headings, (line, _), _) = result.flows, wording.user_table(result)
    assert flow.delivered_bytes == 100 * flow.delivered < result.primary_bits / 8 / 3
    cells = dict(zip(headings, line, strict=True))
    assert float(cells["flow delivered kbit"]) == pytest.approx(0.8 * flow.delivered, abs=0.05) and flow.delivered > 10
    assert float(cells["carried kbit"]) == pytest.approx(result.primary_bits / 1e3, abs=0.05)
    assert wording.goodput_table(result)[1][1][:2] == [
        "  flows delivered",
        f"{0.8 * flow.delivered / result.air_seconds:.1f}",
    ]


def test_no_two_metrics_have_the_same_words():
    rows = [*metrics.OF_EPOCHS, *metrics.OF_A_FLOW, *metrics.OF_A_CHEAT]
    assert len({row.words for row in rows}) == len(rows)


class Absence:
    """Switches the timekeeper off in epoch 1, and notes the true time of each beacon."""

    def __init__(self, simulator, after_s):
        self.simulator, self.after_s, self.began_s = simulator, after_s, []

    def hear(self, event):
        if isinstance(event, Began):
            self.began_s.append(self.simulator.seconds(event.epoch, 0))
            if event.epoch == 1:
                self.simulator.outage(self.simulator.timekeeper, self.began_s[-1] + self.after_s, 3.0)

    def epoch(self, record):
        pass


@pytest.mark.long
@pytest.mark.parametrize("after_s", [0.02, 0.1], ids=["while negotiating", "during the data"])
def test_the_time_without_a_timekeeper_counts(tmp_path, after_s):
    seen, settings = [], TWO_RELAYS | {"network.timekeeper": "SR1", "frame.per_epoch": 6}
    result = simulate(tmp_path, settings, epochs=4, observer=lambda s: seen.append(Absence(s, after_s)) or seen[0])
    records, true_s = list(result.records()), [at - seen[0].began_s[0] for at in seen[0].began_s]
    assert [record["time_s"] for record in records] == pytest.approx(true_s, abs=1e-3)
    assert result.air_seconds == pytest.approx(true_s[-1] + records[-1]["air_seconds"], abs=1e-3)
    assert 3 < result.gap_seconds < 3.5 and result.lease_violations == 0
    assert result.primary_goodput_bps == pytest.approx(result.primary_bits / result.air_seconds)
    assert "without a timekeeper" in wording.figures_of(result)["Time"]


def test_data_as_long_as_a_pilot_is_a_violation(tmp_path, monkeypatch):
    take_part = SecondaryTransmitter.take_part

    def intrude(self):
        rounds = yield from take_part(self)
        if self.index == 1:
            yield from self.send(0, self.schedule.frame_at(rounds, 1), self.phy.pilot(self.name).samples, "own")
        return rounds

    monkeypatch.setattr(SecondaryTransmitter, "take_part", intrude)
    result = simulate(tmp_path, TWO_RELAYS | {"frame.per_epoch": 2}, epochs=2)
    assert result.lease_violations == 2 and not any(record["stray_soundings"] for record in result.records())


def test_a_refused_write_is_not_sent(tmp_path):
    def refuse_three_in_four(simulator):
        port, calls = simulator.air.port("PT0"), iter(range(1000))
        write = port.write
        port.write = lambda *given: (given[-1] != "PT0 source" or next(calls) % 4 == 0) and write(*given)

    settings = TWO_RELAYS | {"frame.per_epoch": 4}
    whole, refused = (simulate(tmp_path, settings, epochs=1, prepare=one) for one in (None, refuse_three_in_four))
    (before,), (after,) = users(whole, "primaries"), users(refused, "primaries")
    assert after["sent_bits"] == after["delivered_bits"] == before["sent_bits"] / 4
    assert "PT0's radio refused its bursts" in refused.notes[0]


def test_what_arrives_of_a_burst_that_was_called_late_was_sent(tmp_path):
    class CallsAllLate(Absence):
        def hear(self, event):
            if isinstance(event, Sent) and event.node == "PT0":
                self.simulator.hosts["PT0"].lose_bursts(100, 0)

    settings = TWO_RELAYS | {"frame.per_epoch": 4}
    (user,) = users(simulate(tmp_path, settings, epochs=1, observer=lambda s: CallsAllLate(s, 0)), "primaries")
    assert user["sent_bits"] == user["delivered_bits"] > 0


def test_on_radios_a_missed_commit_is_not_blamed_on_the_control_band_alone(tmp_path, monkeypatch):
    def drop_commits(simulator):
        port = simulator.air.port("PT0")
        write = port.write
        port.write = lambda *given: given[-1] == "PT0 commit" or write(*given)

    monkeypatch.setattr(SimulatedWorld, "has_simulated_radios", False)
    note = simulate(tmp_path, TWO_RELAYS, epochs=1, prepare=drop_commits).notes[0]
    assert "ST0 missed the commit" in note and "or PT0's radio was late with it" in note


def test_bursts_that_a_stopped_radio_still_held_are_not_sent(tmp_path):
    settings = TWO_RELAYS | {"frame.per_epoch": 6, "network.timekeeper": "SR1"}
    (whole,) = simulate(tmp_path, settings, epochs=1).records()
    plan = Plan(load_scenario(None, settings))

    class Stop(Absence):
        def hear(self, event):
            if isinstance(event, Began):
                at = plan.schedule.frame_at(whole["rounds"], 2) + 1000
                self.simulator.outage("PT0", self.simulator.seconds(0, at), 10.0)

    (user,) = users(simulate(tmp_path, settings, epochs=1, observer=lambda s: Stop(s, 0)), "primaries")
    assert user["sent_bits"] == user["delivered_bits"] == whole["primaries"][0]["sent_bits"] / 3


def test_where_the_promise_went(tmp_path):
    result = simulate(tmp_path, TWO_RELAYS | {"modem.code": "convolutional", "market.rates": "shannon"}, epochs=2)
    lease, steps = next(result.records())["leases"][0], result.breakdown["primaries"]
    # Both hops have 20 dB and the direct link -5: 17.0 dB combined, so 16qam-5/6, whose threshold is 15.2 dB.
    part = 10 * lease["share"] / 2
    assert [steps[stage] / part for stage in ("shannon", "margin", "ladder", "code")] == pytest.approx(
        [5.67, 5.35, 5.09, 10 / 3], abs=0.06
    )
    assert steps["shannon"] == pytest.approx(result.users[0].promised_rate, rel=1e-3)
    assert steps["overhead"] == steps["losses"] == pytest.approx(result.users[0].delivered_rate)
    assert steps["control"] == pytest.approx(10 * result.primary_goodput_bps / 500e3)
    assert result.breakdown["secondaries"]["control"] == pytest.approx(10 * result.secondary_goodput_bps / 500e3)


def test_a_secondary_that_gets_less_than_it_pays_for_is_told(tmp_path):
    settings = TWO_RELAYS | {"market.secondary_min_rate": 3, "market.budget": 4, "market.primary_money_weight": 9}
    shannon, modem = (simulate(tmp_path, settings | {"market.rates": name}, epochs=2) for name in ("shannon", "modem"))
    user = next(user for user in shannon.users if user.name == "ST0")
    assert user.realised_utility == pytest.approx(user.delivered_rate - user.payments / 2)
    assert user.realised_utility < 0 <= user.promised_utility
    assert (user.minimum_rate, user.minimums_kept, user.overpaid_leases) == (3, 0, 2)
    assert "In 2 of 2 leases the secondary got less than it paid for." in shannon.notes
    assert 'broke a minimum in 2 of 2 leases; market.rates = "modem" keeps' in shannon.notes[-1]
    assert modem.minimums_kept == 1 and not modem.notes


def test_outage_is_judged_against_a_stated_rate(tmp_path):
    sound = simulate(tmp_path, TWO_RELAYS, epochs=1, baselines="within")
    assert sound.outage_bps == 50e3 and (sound.rate_outage, sound.alone_rate_outage, sound.primary_loss) == (0, 1, 0)
    just_above = simulate(tmp_path, TWO_RELAYS | {"scoring.outage_bps": sound.primary_goodput_bps + 1}, epochs=1)
    assert (just_above.outage, just_above.rate_outage) == (0, 1)


def test_a_released_run_has_goodput_and_says_that_it_lacks_baselines():
    result = load_run(STORED / "run-1")
    assert result.primary_goodput_bps == pytest.approx(result.primary_bits / result.air_seconds)
    assert result.alone_goodput_bps is None and "without baselines" in wording.goodput_table(result)[2]
    assert json.dumps(result.to_json(), allow_nan=False)
