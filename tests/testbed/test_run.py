"""Whole experiments over simulated radios."""

import json
import math
import subprocess

import numpy as np
import pytest
from support.labs import RELAYLAB
from support.network import (
    BRIEF,
    SMALL,
    TWO_RELAYS,
    assert_leases_are_the_in_memory_ones,
    assert_sound,
    direct_bits,
    simulate,
)

from relaylab.estimation import read_capture
from relaylab.nodes.plan import Plan
from relaylab.nodes.roles.stint import Stint
from relaylab.nodes.roles.strands import Actor
from relaylab.results.epoch_events import Burst, EpochEvents
from relaylab.results.scoring.violations import count_violations
from relaylab.testbed import load_run, load_scenario


@pytest.fixture(scope="module")
def default_run(tmp_path_factory):
    """What `relaylab run --json` prints, and where it ran."""
    folder = tmp_path_factory.mktemp("default")
    return json.loads(subprocess.check_output([*RELAYLAB, "run", "--json"], cwd=folder)), folder


@pytest.mark.long
def test_the_default_run(default_run):
    summary, tmp_path = default_run
    assert (summary["epochs"], summary["lease_violations"], summary["unfinished_negotiations"]) == (20, 0, 0)
    assert summary["leased_share"] >= 0.85
    assert summary["control_packets"] > 0 and summary["air_seconds"] > 0 and summary["wall_seconds"] > 0
    folder = tmp_path / summary["run_dir"]
    files = {"run.json", "run.log", "scenario.toml", "links.csv", "epochs.jsonl", "ledger.csv", "report.html"}
    assert {path.name for path in folder.iterdir()} == files | {"figures"}
    assert load_scenario(folder) == load_scenario()
    assert len(read_capture(folder / "links.csv").times) == 20

    result = load_run(folder)
    assert_sound(result, leased=0.85)
    assert result.primary_bits == summary["primary_bits"] and result.estimation_rms_db < 0.5
    assert_leases_are_the_in_memory_ones(result)
    leased = [user for record in result.records() for user in record["primaries"] if user["mode"] == "leased"]
    assert all(0 < user["estimate_age_s"] < 2 for user in leased)
    assert np.median([abs(user["slot_snr_db"] - user["expected_snr_db"]) for user in leased]) < 0.5
    ledger = (folder / "ledger.csv").read_text().splitlines()[1:]
    paid = sum(user.payments for user in result.users if user.name.startswith("S"))
    assert len(ledger) == len(leased) and sum(float(line.split(",")[5]) for line in ledger) == pytest.approx(paid)


def test_the_closing_table(cli, no_charts):
    done = cli("run", "classroom", "--epochs", 2, "--details")
    assert done.returncode == 0 and "2/2" in done.stderr
    for words in (
        "PT1",
        "ST2",
        "promised",
        "carried",
        "alone",
        "of central's",
        "Nothing carried",
        "overhead",
        "dB RMS",
    ):
        assert words in done.stdout


@pytest.mark.long
def test_leasing_doubles_what_the_primaries_deliver(default_run, tmp_path, size):
    summary, folder = default_run
    leasing = simulate(tmp_path, epochs=100) if size(False, True) else load_run(folder / summary["run_dir"])
    alone = simulate(tmp_path, {"network.secondaries": 0}, epochs=leasing.epochs)
    print(f"with and without secondaries: {leasing.primary_bits} and {alone.primary_bits} bits")
    print(f"estimated for the direct links: {alone.direct_bits} bits")
    assert leasing.primary_bits >= 2 * alone.primary_bits > 0
    assert alone.primary_bits == pytest.approx(alone.direct_bits, rel=0.1)
    assert_leases_are_the_in_memory_ones(leasing)


def test_the_same_seed_gives_the_same_run_and_another_seed_does_not(tmp_path):
    texts = [
        (simulate(tmp_path, SMALL, seed=seed, epochs=2).run_dir / "epochs.jsonl").read_text() for seed in (5, 5, 6)
    ]
    assert texts[0] == texts[1] != texts[2]


@pytest.mark.long
@pytest.mark.parametrize("schedule", ["paper", "continuous"])
def test_pluto_like_radios_lease_and_deliver(tmp_path, schedule):
    result = simulate(tmp_path, {"control.schedule": schedule}, "pluto-like", epochs=4)
    # One of the eight secondary leases gets a rate of 256-QAM that these radios cannot carry.
    assert_sound(result, lost=0.13)
    assert schedule == "paper" or result.secondary_loss == result.primary_loss == 0
    assert result.outage <= 0.25 and not result.faults
    assert_leases_are_the_in_memory_ones(result)


@pytest.mark.parametrize(
    "settings",
    [
        {"market.algorithm": "proxy"},
        {"market.algorithm": "random", "market.rates": "shannon"},
        {"market.algorithm": "central"},
        {"market.algorithm": "central", "market.objective": "secondary_rate"},
        {"market.knowledge": "partial"},
        {"market.fairness": True, "market.algorithm": "proxy"},
        {"relay.protocol": "df", "relay.tau": 0.7},
        {"relay.protocol": "df", "relay.tau": 0.35, "market.rates": "modem"},
        {"control.transport": "zmq"},
        {"channel.fading": "doppler", "channel.doppler_hz": 0.2, "market.algorithm": "proxy"},
        {"channel.fading": "static"},
    ],
    ids=str,
)
def test_every_kind_of_market_runs_over_the_air(tmp_path, settings):
    result = simulate(tmp_path, SMALL | settings, epochs=4)
    assert_sound(result, leased=7 / 8)
    assert result.unfinished_negotiations == 0 and result.outage <= 0.3
    assert_leases_are_the_in_memory_ones(result)


def test_central_pays_for_its_reports_in_air_time(tmp_path):
    for record in simulate(tmp_path, BRIEF | {"market.algorithm": "central"}, epochs=2).records():
        assert {row[1] for row in record["trace"]} == {"timekeeper", "PT0", "PT1", *(f"ST{n}" for n in range(6))}
        assert record["negotiation_seconds"] > 0


def test_with_partial_knowledge_a_primary_gets_only_the_average(tmp_path):
    last = list(simulate(tmp_path, TWO_RELAYS | {"market.knowledge": "partial"}, epochs=3).records())[-1]
    reading = next(e for e in last["estimates"] if (e["tx"], e["rx"]) == ("ST0", "PR0"))
    assert "second_hop" not in last["snr_db"]
    assert last["snr_db"]["second_hop_mean"][0][0] == reading["mean_snr_db"] != reading["snr_db"]


@pytest.mark.long
def test_modem_rates_keep_both_minimums(tmp_path, size):
    for rates in size(["modem"], ["shannon", "modem"]):
        result = simulate(tmp_path, {"market.rates": rates}, epochs=size(20, 100))
        print(f"{rates}: both minimums kept {result.minimums_kept:.1%}, leased {result.leased_share:.1%}")
    assert result.minimums_kept >= 0.95 and result.leased_share >= 0.8


@pytest.mark.long
def test_proxy_negotiates_in_a_quarter_of_the_time_through_slow_hosts(tmp_path, size):
    def ninetieth(algorithm):
        settings = {
            "market.algorithm": algorithm,
            "air.turnaround_ms": 50,
            "frame.per_epoch": 8,
            "frame.symbols": 13_000,
        }
        runs = [simulate(tmp_path, settings, seed=seed, epochs=size(10, 20)) for seed in range(size(3, 10))]
        return np.percentile([record["negotiation_seconds"] for run in runs for record in run.records()], 90)

    proxy, paper = ninetieth("proxy"), ninetieth("paper")
    print(f"90th percentile of negotiation time: proxy {proxy:.2f} s, paper {paper:.2f} s")
    assert proxy <= paper / 4


@pytest.mark.long
def test_eight_primaries_and_sixteen_secondaries_finish_with_proxy(tmp_path, size):
    settings = BRIEF | {"network.primaries": 8, "network.secondaries": 16, "market.algorithm": "proxy"}
    result = simulate(tmp_path, settings, epochs=size(2, 60))
    most_rounds = max(record["rounds"] for record in result.records())
    print(f"unfinished: {result.unfinished_negotiations} of {result.epochs}; most rounds: {most_rounds}")
    assert_sound(result, leased=size(1, 0.9), lost=size(0, 0.01))
    assert result.unfinished_negotiations <= 0.05 * result.epochs
    assert_leases_are_the_in_memory_ones(result)


def test_nodes_follow_the_samples_and_not_the_truth(tmp_path):
    rng = np.random.default_rng(0)

    def noise_for_the_best_first_hop(tx, rx, band, samples):
        if (tx, rx, band) != ("PT0", "ST0", 0):
            return samples
        return (rng.standard_normal(2 * len(samples)).view(complex) * samples.std() / math.sqrt(2)).astype(np.complex64)

    honest = simulate(tmp_path, TWO_RELAYS, epochs=2)
    fooled = simulate(tmp_path, TWO_RELAYS, epochs=2, prepare=lambda s: s.air.tamper(noise_for_the_best_first_hop))
    assert [record["leases"][0]["secondary"] for record in honest.records()] == [0, 0]
    for record in fooled.records():
        reading = next(e for e in record["estimates"] if (e["tx"], e["rx"]) == ("PT0", "ST0"))
        assert (reading["true_db"], reading["bound"]) == (20, "floor")
        assert record["leases"][0]["secondary"] == 1 and record["snr_db"]["first_hop"][0][0] is None


def test_when_nothing_leases_it_says_why(tmp_path):
    result = simulate(tmp_path, TWO_RELAYS | {"network.links.PT0-PR0": 25}, epochs=1)
    assert result.leased_share == 0 and result.primary_bits == direct_bits(result) > 0
    assert "below its direct rate" in result.notes[1] and "dB more" in result.notes[1]


@pytest.mark.parametrize("schedule", ["paper", "continuous"])
def test_a_secondary_that_sends_outside_its_lease_is_caught(tmp_path, monkeypatch, schedule):
    def early(self, band, at, samples, slot, *more):
        return Actor.send(self, band, at - 200 * (slot == "own"), samples, slot, *more)

    monkeypatch.setattr(Stint, "send", early)
    result = simulate(tmp_path, TWO_RELAYS | {"control.schedule": schedule}, epochs=3)
    assert result.lease_violations == sum(record["secondaries"][0].get("frames", 1) for record in result.records())


def test_a_pilot_out_of_place_is_counted_apart_from_data():
    plan = Plan(load_scenario())
    pilot, end, data = len(plan.phy.pilot("ST0").samples), plan.schedule.end(3), plan.schedule.frame_at(3)

    def counts(*starts, length=pilot):
        found = count_violations(
            plan, 3, [], [Burst("ST0", 0, 0, at, at + length) for at in starts], None, EpochEvents()
        )
        return found["lease_violations"], found["stray_soundings"]

    assert counts(plan.schedule.sounding("ST0").at + 32) == (0, 0)
    assert counts(-50_000) == counts(end + 9000) == (0, 1)
    assert counts(data) == counts(0) == counts(-50_000, length=500) == (1, 0)
    assert counts(plan.schedule.quiet_sounding.at + 32) == (0, 0)
    # The usual sounding and the quiet one.
    assert counts(-50_000, -40_000, -30_000, -20_000) == (2, 2)
    assert not any(count_violations(plan, 3, [], [Burst("PT0", 0, 0, 0, 500)], None, EpochEvents()).values())
