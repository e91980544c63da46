"""What the nodes sign for by default is what they get."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.network import BRIEF, PAPER, assert_leases_are_the_in_memory_ones, assert_sound, simulate

from relaylab.common.toml import read_toml
from relaylab.control_channel.codec import BackOff, Receipt, Report
from relaylab.matching import Lease, LinkBatch, MarketTerms, PrimaryView, SecondaryView, solve_batch
from relaylab.modem import CODES, bytes_by_length, packet_sizes
from relaylab.nodes.plan import Plan
from relaylab.nodes.rates import choose_relaying
from relaylab.nodes.schedules.phases import Phases
from relaylab.results.record import kept_minimum
from relaylab.results.scoring import breakdown
from relaylab.testbed import Scenario, init, load_scenario, match

SMALL = {"frame.per_epoch": 2, "channel.oscillator_ppm": 2}


def leases(result):
    for record in result.records():
        for lease in record["leases"]:
            yield record["primaries"][lease["primary"]], record["secondaries"][lease["secondary"]]


def test_a_scenario_has_the_modems_rates_and_a_bare_market_shannons(tmp_path):
    terms = (Scenario(), Scenario(market=MarketTerms(budget=2)), load_scenario(None, ["market.budget=2"]))
    assert {one.market.rates for one in terms} == {"modem"}
    assert MarketTerms().rates == Scenario(market=MarketTerms(rates="shannon")).market.rates == "shannon"
    assert load_scenario("paper") == load_scenario(None, ["market.rates=shannon"])
    line = {"snr_db": {"direct": [0], "first_hop": [[10]], "second_hop": [[10]], "own": [[0]]}}
    assert next(match([line])).market.own_rate[0, 0] == pytest.approx(10)


def test_init_pins_no_default(tmp_path):
    written = read_toml(init(tmp_path / "mine"))
    assert {key: value for key, value in written.items() if value != {}} == {"format": 1}


@pytest.mark.parametrize("code", CODES)
def test_the_bytes_of_all_lengths_at_once_are_those_of_each(code):
    for rate in CODES[code].rates[::4]:
        lengths = range(0, 6001, 37)
        assert bytes_by_length(6000, rate)[lengths].tolist() == [sum(packet_sizes(n, rate)) for n in lengths]


DECIBELS = st.integers(-1400, 3500).map(lambda hundredths: hundredths / 100)


@settings(max_examples=25)
@given(
    st.fixed_dictionaries(
        {
            "frame.symbols": st.sampled_from([1000, 5001, 20_000]),
            "market.algorithm": st.sampled_from(["paper", "central"]),
            "market.secondary_min_rate": st.sampled_from([0, 0.1, 4]),
            "market.primary_min_rate": st.sampled_from(["direct", 0, 2]),
            "relay": st.sampled_from(
                [
                    {"protocol": "af"},
                    {"protocol": "df", "tau": 0.3},
                    {"protocol": "cf"},
                    {"protocol": "best", "tau": "best"},
                ]
            ),
        }
    ),
    st.lists(st.tuples(DECIBELS, DECIBELS, DECIBELS, DECIBELS), min_size=8, max_size=8),
)
def test_every_slot_that_can_be_signed_holds_its_promise(changes, links):
    plan = Plan(load_scenario(None, changes | {"air.turnaround_ms": 0}))
    shares = np.linspace(0.001, 0.999, 333) if plan.market.algorithm.uses_hub else plan.market.terms.grid[1]
    for direct, first, second, own in links:
        hops = {"direct_db": direct, "first_hop_db": [first], "second_hop_db": [second]}
        pt = PrimaryView.from_snr(0, plan.market.terms, plan.market.rates, primaries=1, **hops)
        st_ = SecondaryView.from_snr(
            0, plan.market.terms, plan.market.rates, secondaries=1, own_db=[own], reachable=[True]
        )
        covered = breakdown.Covered(plan.frames.count, plan.market.scheme_for(direct, first, second))
        relayed, _ = choose_relaying(covered.scheme, direct, first, second, plan.phy.margin_db, False)
        pt_least, st_least = map(plan.market.least_rate, (pt, st_))
        for lease in (Lease(0, 0, 0.5, float(share)) for share in shares):
            if (promised := lease.share * pt.relayed_rate[0]) >= pt_least:
                assert (
                    breakdown.as_rate(plan, breakdown.primary_bits(plan, lease, relayed, covered), covered.frames)
                    >= promised - 1e-8
                )
            if (promised := (1 - lease.share) * st_.own_rate[0]) >= st_least:
                bits = breakdown.secondary_bits(
                    plan, lease, plan.phy.code.choose_rate(own, plan.phy.margin_db), covered
                )
                assert breakdown.as_rate(plan, bits, covered.frames) >= promised - 1e-8


@pytest.mark.parametrize("protocol", ["af", "df"])
@pytest.mark.parametrize("pin", ["auto", "qpsk-1/2"])
def test_partial_knowledge_prices_the_rate_that_the_pt_bets_on(protocol, pin):
    plan = Plan(load_scenario(None, {"relay.protocol": protocol, "modem.rate": pin}))
    for direct, first, mean in np.random.default_rng(0).uniform([-10, 3, 3], [0, 25, 25], (6, 3)).round(2):
        rate, _ = choose_relaying(plan.phy.scheme, direct, first, mean, plan.phy.margin_db, True)
        linear = 10 ** (np.array([direct, first, mean]) / 10)
        at_levels = [(plan.market.rates.relayed(*linear * [1, 1, 10 ** (db / 10)]), db) for db in range(4, -21, -1)]
        choices = {
            choose_relaying(plan.phy.scheme, direct, first, mean + db, 1, False)[0]: (x, db) for x, db in at_levels if x
        }
        whole, level_db = choices[rate]
        assert plan.market.rates.expected_relayed(*linear) == pytest.approx(whole * np.exp(-(10 ** (level_db / 10))))


def test_at_model_level_a_bet_on_the_mean_gains_nothing_from_a_good_fade():
    plan, count = Plan(load_scenario(None, {"market.knowledge": "partial"})), 20_000
    same = np.ones((count, 1, 1))
    faded_db = 15 + 10 * np.log10(np.random.default_rng(0).exponential(size=same.shape))
    links = LinkBatch(
        direct=-10 * same[:, 0], first_hop=25 * same, second_hop=faded_db, own=20 * same, second_hop_mean=15 * same
    )
    outcome = solve_batch(links, plan.market.terms, plan.market.rates)
    assert len(np.unique(outcome.primary_rate)) == 2 and outcome.primary_rate.min() == 0
    # The belief goes by whole decibels of the fade, so it is a little low.
    assert 1 <= outcome.primary_utility.mean() / outcome.believed_utility.mean() < 1.07


@pytest.mark.parametrize(("scenario", "epochs"), [("small", 2), pytest.param("classroom", 12, marks=pytest.mark.long)])
def test_a_promise_is_kept_and_is_not_far_too_low(tmp_path, scenario, epochs):
    result = simulate(tmp_path, (), scenario, epochs=epochs)
    assert [user.name for user in result.users if not 1 <= user.delivered_rate / user.promised_rate <= 1.1] == []
    assert all(user["delivered_rate"] >= user["promised_rate"] for lease in leases(result) for user in lease)
    assert_leases_are_the_in_memory_ones(result)


def test_a_report_carries_a_back_off():
    report = Report((20.5, None), 0, b"gaps", Receipt(1, 2, 3), BackOff(0b10, 37))
    assert len(report.pack()) == Report.size(2, 4, True, True) and Report.unpack(report.pack(), 2, True, True) == report


@pytest.mark.parametrize(("snr_db", "fast_from"), [(62, 1), (75, 1), (105, 2)])
def test_an_st_backs_off_from_an_sr_that_it_overdrives(tmp_path, snr_db, fast_from):
    result = simulate(tmp_path, SMALL | {"network.links.ST0-SR0": snr_db}, "small", epochs=5)
    assert_sound(result)
    rates = [secondary["rate"] for _, secondary in leases(result)]
    assert rates[0] != "256qam-7/8" and set(rates[fast_from:]) == {"256qam-7/8"}
    own = [e for e in list(result.records())[-1]["estimates"] if e["rx"] == "SR0"]
    # With noise at -62 dBFS, 45 dB is -20 dBFS.
    assert [e["back_off_db"] for e in own] == [pytest.approx(snr_db - 45, abs=1.5)]
    (note,) = result.notes
    assert note.startswith("ST0 overdrove its receiver")


def test_an_st_that_is_not_too_loud_keeps_its_power(tmp_path):
    result = simulate(tmp_path, SMALL | {"network.links.ST0-SR0": 55}, "small", epochs=2)
    assert not any(e["back_off_db"] for record in result.records() for e in record["estimates"])
    assert {secondary["rate"] for _, secondary in leases(result)} == {"256qam-7/8"}


@pytest.mark.parametrize("link", ["PT0-ST0", "ST0-PR0"])
@pytest.mark.parametrize("snr_db", [64, 90])
def test_a_hop_that_clips_gets_a_rate_that_arrives(tmp_path, link, snr_db):
    links = {"PT0-PR0": -10, "PT0-ST0": 35, "ST0-PR0": 35} | {link: snr_db}
    assert_sound(simulate(tmp_path, SMALL | {"network.links": links}, "small", epochs=2))


def deaf(*pairs):
    """These do not hear each other on the control band."""

    def prepare(simulator):
        control = simulator.plan.control_band
        simulator.air.tamper(lambda tx, rx, band, samples: samples * (band != control or (tx, rx) not in pairs))

    return prepare


@pytest.mark.parametrize("pair", [("PT0", "PR0"), ("PR0", "PT0"), ("PT0", "SR0")], ids="-".join)
def test_the_st_repeats_what_cannot_cross_a_weak_link(tmp_path, monkeypatch, pair):
    changes = SMALL | {"network.timekeeper": "ST0"}
    result = simulate(tmp_path, changes, "small", epochs=2, prepare=deaf(pair))
    assert_sound(result)
    assert all(kept_minimum(user) for lease in leases(result) for user in lease)
    # Without the repeats, this is what fails.
    monkeypatch.setattr(Phases, "report_repeats", lambda *_: [])
    monkeypatch.setattr(Phases, "commit_repeats", lambda *_: [])
    before = simulate(tmp_path, changes, "small", epochs=2, prepare=deaf(pair))
    assert not before.minimums_kept


def test_only_the_st_that_the_pr_hears_best_repeats_its_report(tmp_path):
    links = {"PT0-PR0": -3, "PT0-ST0": 16, "PT0-ST1": 16, "ST0-PR0": 15, "ST1-PR0": 20, "ST0-SR0": 18, "ST1-SR1": 18}
    changes = PAPER | SMALL | {"network": {"secondaries": 2, "links": links, "timekeeper": "SR0"}}
    for other, mode in (("ST0", "leased"), ("ST1", "lone")):
        result = simulate(tmp_path, changes, "small", epochs=1, prepare=deaf(("PR0", "PT0"), ("PR0", other)))
        assert next(result.records())["primaries"][0]["mode"] == mode


@pytest.mark.parametrize(
    ("changes", "rounds"),
    [
        ({}, 150 + 2 * 6 * 40),
        ({"network.primaries": 6, "network.secondaries": 12}, 150 + 6 * 12 * 40),
        ({"network.primaries": 16, "network.secondaries": 32}, 5000),
        ({"market.price_step": 0.01}, 150 + 2 * 6 * (99 + 20)),
        ({"control.max_rounds": 7}, 7),
        ({"control.max_rounds": " Auto"}, 630),
    ],
)
def test_the_limit_of_rounds_follows_the_market(changes, rounds):
    assert Plan(load_scenario(None, changes)).schedule.max_rounds == rounds


@pytest.mark.long
def test_a_negotiation_of_over_150_rounds_finishes(tmp_path):
    alike = {
        f"{tx}-{rx}": 20 for p in range(3) for s in range(2) for tx, rx in [(f"PT{p}", f"ST{s}"), (f"ST{s}", f"PR{p}")]
    }
    alike |= {"ST0-SR0": 20, "ST1-SR1": 20} | {f"PT{p}-PR{p}": -10 for p in range(3)}
    network = {"primaries": 3, "secondaries": 2, "links": alike}
    (record,) = simulate(tmp_path, BRIEF | {"network": network, "channel.fading": "none"}, epochs=1).records()
    assert record["finished"] and record["rounds"] > 150 and len(record["leases"]) == 2
