"""Pinned rates and leases, and the packets and EVM that they are measured by."""

import math

import numpy as np
import pytest
from support.network import leased_users

from relaylab.matching import Lease, LinkBatch, MarketTerms, solve_batch
from relaylab.modem import CODES, SlotFormat
from relaylab.nodes.events import Sent, SlotMeasured, Unsent
from relaylab.nodes.plan import Plan
from relaylab.nodes.rates import choose_relaying
from relaylab.nodes.roles.role import Role
from relaylab.results.epoch_events import EpochEvents
from relaylab.results.scoring.delivery import _packets_sent, slot_figures
from relaylab.scenario.loading import resized
from relaylab.testbed import load_run, load_scenario, match, replay, run, sweep
from relaylab.testbed.runner import conduct, warm_up
from relaylab.testbed.simulation.world import SimulatedWorld

LDPC = CODES["ldpc"]
# The slowest LDPC rate has no packet that fits these short slots.
OLD, OLD_CODE = {"modem.code": "convolutional"}, CODES["convolutional"]
LEASE = {"primary": 0, "secondary": 0, "price": 0.123, "share": 0.7654}
FIXED = {"market.algorithm": "fixed", "market.leases": [LEASE]}
QPSK = {"modem.rate": "QPSK-1/2"}
SMALL = {"network.primaries": 1, "network.secondaries": 1, "channel.fading": "none"}
SMALL |= {"frame.symbols": 6000, "frame.per_epoch": 2}
MARKET = {"snr_db": {"direct": [0], "first_hop": [[None, 20]], "second_hop": [[20, 20]], "own": [[0, 20]]}}


def simulate(settings, epochs, out):
    """Without the report, which takes longer than the run."""
    return conduct(SimulatedWorld(load_scenario(None, settings, epochs=epochs)), out=out)


def linked(direct, first, second, own):
    return SMALL | {"network.links": {"PT0-PR0": direct, "PT0-ST0": first, "ST0-PR0": second, "ST0-SR0": own}}


def packets(symbols, name="qpsk-1/2", code=LDPC):
    return 2 * len(SlotFormat(symbols, code.rate_named(name)).packet_bytes)


@pytest.mark.parametrize("protocol", ["af", "df"])
def test_both_pins_hold_on_links_that_could_do_better(tmp_path, protocol):
    settings = linked(10, 20, 20, 15) | FIXED | QPSK | {"relay.protocol": protocol}
    result = run(None, settings, epochs=1, out=tmp_path)
    (record,) = result.records()
    (primary,), (secondary,) = record["primaries"], record["secondaries"]
    assert record["leases"] == [LEASE]
    assert primary["rate"] == secondary["rate"] == "qpsk-1/2"
    assert (primary["packets_sent"], primary["packets_lost"]) == (packets(2296), 0)
    assert (secondary["packets_sent"], secondary["packets_lost"]) == (packets(1408), 0)
    combined = 10 + (100 if protocol == "df" else 100 * 100 / 201)
    assert primary["evm_db"] == pytest.approx(-10 * math.log10(combined), abs=0.7)
    assert secondary["evm_db"] == pytest.approx(-15, abs=0.7)
    assert primary["breakdown"]["margin"] == primary["breakdown"]["shannon"]
    assert primary["breakdown"]["code"] == pytest.approx(10 * 0.7654 / 2)
    assert primary["alone_bits"] == pytest.approx(12000, rel=0.1)
    assert [(u.packets_sent, u.packets_lost) for u in result.users] == [(packets(2296), 0), (packets(1408), 0)]
    assert load_run(tmp_path).users == result.users
    assert next(match(tmp_path)).to_json()["leases"] == [LEASE]
    assert "packets lost" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("rate", ["auto", "qpsk-1/2"])
def test_a_lease_holds_without_any_link_and_counts_as_outage(tmp_path, rate):
    result = simulate(linked(-60, -60, -60, -60) | FIXED | OLD | {"modem.rate": rate}, epochs=2, out=tmp_path)
    assert (result.leased_share, result.outage, result.primary_loss) == (1, 1, 1)
    assert (result.lease_violations, result.unfinished_negotiations) == (0, 0)
    primary, secondary = result.users
    assert (
        primary.packets_lost == primary.packets_sent == 2 * packets(2296, rate.replace("auto", "bpsk-1/2x16"), OLD_CODE)
    )
    assert (
        secondary.packets_lost == secondary.packets_sent == (0 if rate == "auto" else 2 * packets(1408, code=OLD_CODE))
    )
    assert (primary.promised_rate, primary.evm_db) == (0, None)
    notes = " ".join(result.notes)
    assert "too weak for" in notes
    assert "market.rates" not in notes


@pytest.mark.parametrize("rate", ["auto", "qpsk-1/2"])
def test_a_lease_holds_through_lost_packets_and_is_served_only_under_its_commit(tmp_path, monkeypatch, rate):
    opened = Role.open

    def lossy(role, kind, packet, place, label):
        lost = (role.epoch, label) == (0, "report") or (role.epoch, label, role.name) == (1, "commit", "ST0")
        return opened(role, kind, None if lost else packet, place, label)

    warm_up(scenario := load_scenario(None, linked(10, 20, 20, 15) | FIXED | OLD | {"modem.rate": rate}, epochs=2))
    monkeypatch.setattr(Role, "open", lossy)
    result = conduct(SimulatedWorld(scenario), out=tmp_path)
    assert (result.leased_share, result.lease_violations, result.unfinished_negotiations) == (1, 0, 0)
    unreported, uncommitted = result.records()
    assert unreported["snr_db"]["direct"] == [None]
    primary, secondary = unreported["primaries"][0], unreported["secondaries"][0]
    assert primary["packets_delivered"] == packets(2296, rate.replace("auto", "bpsk-1/2x16"), OLD_CODE)
    assert secondary["packets_delivered"] == (0 if rate == "auto" else packets(1408, code=OLD_CODE))
    assert ("missed SR0's report" in secondary.get("shortfall", "")) == (rate == "auto")
    secondary = uncommitted["secondaries"][0]
    assert (secondary["served"], secondary["packets_sent"]) == (False, 0)
    assert uncommitted["primaries"][0]["evm_db"] == pytest.approx(-10, abs=0.7)


@pytest.mark.parametrize("share", [0, 1])
def test_one_side_may_have_the_whole_frame(tmp_path, share):
    settings = linked(10, 20, 20, 15) | FIXED | QPSK | {"market.leases": [Lease(0, 0, share, share)]}
    result = simulate(settings, epochs=1, out=tmp_path)
    assert [user.packets_sent for user in result.users] == [share * packets(3000), (1 - share) * packets(6000)]
    assert (result.leased_share, result.lease_violations) == (1, 0)


def test_a_direct_link_keeps_a_rate_that_it_cannot_carry_and_so_does_its_baseline(tmp_path):
    settings = SMALL | QPSK | {"network.secondaries": 0, "network.links": {"PT0-PR0": -2}}
    result = simulate(settings, epochs=1, out=tmp_path)
    (user,) = result.users
    assert user.packets_sent == user.packets_lost == packets(6000)
    assert user.evm_db == pytest.approx(2, abs=1)
    assert result.alone_goodput_bps == 0
    assert any(f"needs about {LDPC.rate_named('qpsk-1/2').threshold_db:g} dB" in note for note in result.notes)


@pytest.mark.parametrize("protocol", ["af", "df"])
def test_modem_prices_are_the_pinned_rates_or_nothing(protocol):
    settings = {"market.rates": "modem", "relay.protocol": protocol}
    free, pinned = (Plan(load_scenario(None, settings | more)) for more in ({}, QPSK))
    at_qpsk, strong = 10 ** ((LDPC.rate_named("qpsk-1/2").threshold_db + 1.3) / 10), 1e3
    assert pinned.market.rates.direct(strong) == free.market.rates.direct(at_qpsk) < free.market.rates.direct(strong)
    assert pinned.market.rates.own(strong) == free.market.rates.own(at_qpsk)
    assert pinned.market.rates.relayed(0, strong, strong) == free.market.rates.relayed(0, at_qpsk, strong) > 0
    assert (
        pinned.market.rates.direct(1.5) == pinned.market.rates.relayed(0, 1.5, 1.5) == 0 < free.market.rates.direct(1.5)
    )
    line = MARKET | {"modem": pinned.phy.modem.to_json(), "market": {"rates": "modem"}}
    assert next(match(line)).market.own_rate[0, 1] == pytest.approx(10 * pinned.market.rates.own(strong))


@pytest.mark.parametrize(("code", "name", "bits"), [("convolutional", "64qam-5/6", 6), ("ldpc", "64qam-4/5", 8)])
def test_a_decoding_relay_has_room_for_the_pinned_rate_when_nothing_is_known(code, name, bits):
    plan = Plan(load_scenario(None, {"modem": {"code": code, "rate": name}, "relay.protocol": "df"}))
    assert choose_relaying(plan.phy.scheme, -100, -100, -100, 1, False) == (CODES[code].rate_named(name), bits)


@pytest.mark.parametrize("explain", [False, True])
def test_match_scores_a_missing_link_as_no_rate(explain):
    found = next(match(MARKET | {"leases": []}, settings=FIXED, explain=explain))
    assert found.outcome.leases == (Lease(**LEASE),)
    assert (found.outcome.primary_rate, found.outcome.primary_utility, found.outcome.offers) == (0, 0.123, 0)
    assert found.outcome.secondary_rate == pytest.approx(10 * (1 - 0.7654))
    assert [pair.secondary for pair in found.blocking_pairs] == [1]


@pytest.mark.parametrize("fairness", [False, True])
def test_a_batch_scores_a_missing_link_as_no_rate(fairness):
    hop = np.array([[[np.nan]], [[0.0]]])
    snrs = LinkBatch(direct=np.zeros((2, 1)), first_hop=hop, second_hop=np.zeros(hop.shape), own=hop)
    outcome = solve_batch(snrs, MarketTerms(algorithm="fixed", leases=[LEASE], fairness=fairness))
    assert outcome.primary_rate[:, 0] == pytest.approx([0, 0.7654 * 5 * math.log2(2 + 1 / 3)])
    assert outcome.secondary_rate[:, 0] == pytest.approx([0, 2.346])


def test_sweeps_and_model_replays_keep_the_lease(tmp_path):
    swept = sweep(None, {"market.algorithm": ["fixed"]}, FIXED, runs=1, epochs=20, workers=1, out=tmp_path / "sweep")
    assert {row.metric: row.mean for row in swept.rows}["leased_share"] == 0.5
    simulate(linked(10, -60, 20, 15) | FIXED, epochs=2, out=tmp_path / "run")
    again = replay(tmp_path / "run", level="model", out=tmp_path / "again")
    assert [record["leases"] for record in again.records()] == [[LEASE]] * 2
    assert again.users[0].promised_rate == 0


def test_a_users_rule_may_pin_a_lease(tmp_path):
    (tmp_path / "rule.py").write_text("def pin(market):\n    return [(0, 0, 0.123, 0.7654)]\n")
    settings = linked(10, -60, -60, -60) | {"market.algorithm": f"{tmp_path}/rule.py:pin"}
    with pytest.raises(RuntimeError, match=r"lacks a link.*market\.enforce_minimums = false"):
        simulate(settings, epochs=1, out=tmp_path / "strict")
    result = simulate(settings | {"market.enforce_minimums": False}, epochs=1, out=tmp_path / "pinned")
    assert (result.leased_share, result.unfinished_negotiations, result.lease_violations) == (1, 0, 0)
    # The direct link alone carries the primary's slots.
    assert result.primary_bits == next(leased_users(result))[2] > 0 == result.secondary_bits


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"market.algorithm": "fixed"}, "needs market.leases"),
        ({"market.leases": LEASE}, "should be a list such as"),
        ({"market.leases": [[0, 0, 0.5, 0.8]]}, "should be a list such as"),
        ({"market.leases": [LEASE, LEASE | {"primary": 1}]}, "secondary 0 is in 2 leases"),
        ({"market.leases": [LEASE, LEASE | {"secondary": 1}]}, "primary 0 is in 2 leases"),
        ({"market.leases": [LEASE | {"secondary": 6}]}, "names secondary 6"),
        ({"market.leases": [LEASE | {"primary": -1}]}, "leases.0.primary = -1"),
        ({"market.leases": [LEASE | {"share": 80}]}, "leases.0.share = 80"),
        ({"market.leases": [LEASE | {"price": math.nan}]}, "leases.0.price = nan"),
        ({"market.leases": [LEASE | {"shares": 1}]}, "did you mean market.leases.0.share"),
        ({"market.leases": [{"primary": 0, "secondary": 0}]}, "leases.0.price is missing"),
        ({"modem.rate": "qpsk"}, "modem.rate: .* qpsk-1/2, qpsk-3/5"),
    ],
)
def test_bad_pins_are_refused(settings, words):
    with pytest.raises(ValueError, match=words):
        load_scenario(None, settings)


def test_a_smaller_network_keeps_the_leases_that_fit():
    scenario = load_scenario(None, FIXED)
    assert (resized(scenario, 1, 1).market.leases, resized(scenario, 2, 0).market.leases) == (
        scenario.market.leases,
        (),
    )


def test_a_dropped_burst_is_not_sent_and_evm_is_a_root_mean_square():
    events = EpochEvents()
    for event in (*[Sent(["a", "b", "c"], 600, node="PT0")] * 3, Unsent(600, node="PT0"), Unsent(node="PT0")):
        events.add(event)
    for snr_db in (0, 20, None):
        events.add(SlotMeasured(snr_db, None, node="PR0"))
    assert _packets_sent(events.all(Sent, "PT0"), events.all(Unsent, "PT0"), 4) == 6
    assert slot_figures(events.all(SlotMeasured, "PR0"), sent=True)["evm_db"] == -2.97


def test_noise_in_the_slot_of_a_silent_sender_is_no_evm():
    slots = [SlotMeasured(-10.0, None)]
    assert [slot_figures(slots, sent)["evm_db"] for sent in (False, True)] == [None, 10]
