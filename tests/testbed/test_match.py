"""match, users' own algorithms and rate models, and reproduce."""

import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.network import BRIEF, SMALL, assert_leases_are_the_in_memory_ones, assert_refused, assert_sound, simulate

from relaylab.matching import Lease, solve_batch
from relaylab.testbed import RunError, match, reproduce, sweep
from relaylab.testbed.paper.figures import Study
from relaylab.testbed.paper.theorems import _facts, try_theorems

ADAPTIVE = f"{Path(__file__).parents[2] / 'examples' / 'adaptive_step.py'}:AdaptiveStep"
UNSTABLE = {"snr_db": {"direct": [-10], "first_hop": [[0, 0]], "second_hop": [[20, 20]], "own": [[10, 5]]}}
OWN_CODE = """
from relaylab.matching import Lease

def halves(market):
    return [Lease(p, p, 0.0, 0.5) for p in range(market.primaries)
            if market.relayed_rate[p, p] / 2 >= market.primary_min_rate[p] and market.own_rate[p, p] >= 1]

def greedy(market):
    return [Lease(0, 0, 1.0, 1.0)]

class Flat:
    def direct(self, snr): return 0.0
    def relayed(self, direct, first, second): return 1.0
    def own(self, snr): return 2.0
"""


@pytest.fixture
def mine(tmp_path):
    (tmp_path / "mine.py").write_text(OWN_CODE)
    return tmp_path / "mine.py"


def test_the_errata_market_in_which_paper_is_unstable(cli):
    (paper,), (proxy,) = (match([UNSTABLE], name) for name in ("paper", "proxy"))
    assert paper.outcome.leases == ((0, 0, 0.34, 0.99),) and paper.blocking_pairs == ((0, 1, 0.99, 0.94),)
    assert paper.market.promise(Lease(0, 1, 0.94, 0.94)).primary_utility == pytest.approx(5.907, abs=1e-3)
    assert (paper.outcome.primary_utility, proxy.outcome.primary_utility) == pytest.approx((5.571, 5.957), abs=1e-3)
    story = cli("match", "-", "--explain", stdin=json.dumps(UNSTABLE)).stdout
    assert story.count("offer") >= paper.outcome.offers and "0.34" in story and "0.94" in story


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("{", "line 2"),
        (json.dumps(UNSTABLE | {"market": {"budget": -1}}), "budget"),
        (json.dumps(UNSTABLE | {"market": {"knowledge": "partial"}}), "second_hop_mean"),
        (json.dumps({"snr_db": UNSTABLE["snr_db"] | {"own": [[1]]}}), "own"),
        (json.dumps(UNSTABLE | {"market": {"algorithm": "os:getcwd"}}), "may not run code"),
    ],
)
def test_a_bad_line_is_named_before_any_is_answered(cli, tmp_path, line, cause):
    (tmp_path / "markets.jsonl").write_text(json.dumps(UNSTABLE) + "\n" + line + "\n")
    assert_refused(cli("match", "markets.jsonl", "--json"), "markets.jsonl", cause)


@given(st.data())
def test_a_mangled_market_file_is_matched_or_gives_a_typed_error(tmp_path_factory, data):
    text, path = json.dumps(UNSTABLE).encode(), tmp_path_factory.getbasetemp() / "mangled.jsonl"
    at = data.draw(st.integers(0, len(text)))
    path.write_bytes(text[:at] + data.draw(st.binary(max_size=6)) + text[at + data.draw(st.integers(0, 6)) :])
    try:
        assert len(list(match(path))) == 1
    except ValueError as error:
        assert error.exit_code == 2


@pytest.mark.long
def test_a_plain_function_runs_in_memory_over_the_air_and_in_sweeps(tmp_path, mine):
    result = simulate(tmp_path, BRIEF | {"market.algorithm": f"{mine}:halves"}, epochs=3)
    assert_sound(result, leased=5 / 6)
    assert {lease["share"] for record in result.records() for lease in record["leases"]} == {0.5}
    assert_leases_are_the_in_memory_ones(result, algorithm=f"{mine}:halves")
    rows = sweep(None, {"market.algorithm": [f"{mine}:halves", "paper"]}, runs=2, epochs=20, out=tmp_path / "s").rows
    own, paper = (row.mean for row in rows if row.metric == "utility_share")
    assert 0 < own < paper


def test_a_lease_that_breaks_a_minimum_is_refused(tmp_path, mine):
    with pytest.raises(RunError, match="below its minimum"):
        list(match([UNSTABLE], f"{mine}:greedy"))
    with pytest.raises(RunError, match="below its minimum"):
        simulate(tmp_path, BRIEF | {"market.algorithm": f"{mine}:greedy"}, epochs=1)


def test_a_users_rate_model_makes_the_promises(tmp_path, mine):
    record = next(simulate(tmp_path, BRIEF | {"market.rates": f"{mine}:Flat"}, epochs=1).records())
    assert [user["promised_rate"] for user in record["primaries"]] == pytest.approx(
        [10 * x["share"] for x in record["leases"]]
    )


@pytest.mark.long
def test_the_adaptive_step_remembers_across_epochs_and_survives_loss(tmp_path):
    def offers(target, loss):
        settings = SMALL | {"market.algorithm": ADAPTIVE, "market.parameters.target_offers": target}
        result = simulate(
            tmp_path,
            settings | {"control.extra_loss": loss, "channel.fading": "static", "market.frame_length": 1},
            "paper",
            epochs=6,
        )
        assert_sound(result, leased=0.9)
        assert_leases_are_the_in_memory_ones(result, algorithm=ADAPTIVE)
        return [record["offers"] for record in result.records()]

    hasty = offers(2, 0.1)
    assert hasty[-1] <= hasty[0] / 2 and offers(1000, 0)[-1] > hasty[0]


def test_fairness_on_air_serves_every_secondary_and_reports_its_cost(tmp_path):
    settings = BRIEF | {"channel.fading": "none", "network.secondaries": 4, "market.algorithm": "proxy"}
    plain, fair = (simulate(tmp_path, settings | {"market.fairness": on}, epochs=8) for on in (False, True))
    assert min(user.leases for user in plain.users) == 0 < min(user.leases for user in fair.users)
    assert plain.fairness_cost is None and fair.fairness_cost == pytest.approx(
        1 - fair.utility_share / plain.utility_share, abs=0.02
    )


def test_reproduce_draws_six_figures_and_judges_the_claims(tmp_path, size):
    result = reproduce(tmp_path / "paper", markets=size(300, 20_000))
    for number in range(2, 8):
        assert (result.folder / f"figure{number}.pdf").read_bytes().startswith(b"%PDF")
        assert "proxy" in (result.folder / f"figure{number}.csv").read_text()
    assert {claim.holds for claim in result.claims} == {True, False}
    assert not next(claim for claim in result.claims if "Theorem 1" in claim.source).holds
    at = {p.curve: p.y for p in result.points if (p.figure, p.secondaries, p.x) == (2, 10, 0.1)}
    assert at["paper"] / at["central"] == pytest.approx(0.975, abs=0.01)


def test_each_theorem_that_fails_has_a_counterexample_that_match_runs():
    claims = {(one.source, one.claim.split()[0]): one for one in try_theorems(Study(300, 0))}
    failing = {source: claim.counterexample for (source, _), claim in claims.items() if not claim.holds}
    assert len(claims) == 10 and all(claim.holds for (_, name), claim in claims.items() if name == "proxy")
    assert failing.keys() == {"Theorem 1", "Lemma 1", "Theorem 2", "Theorem 3", "Theorem 4"}
    assert next(match([failing["Theorem 1"]])).blocking_pairs
    for source in ("Lemma 1", "Theorem 2"):
        paper, proxy = (next(match([failing[source]], name)) for name in ("paper", "proxy"))
        assert paper.market.secondaries == 1 and proxy.blocking_pairs == ()
        assert proxy.outcome.primary_utility > paper.outcome.primary_utility + 0.1
    slow = next(match([failing["Theorem 3"]]))
    least_share = slow.market.primary_min_rate[0] / slow.market.relayed_rate.max()
    assert slow.outcome.offers > 0.99 / 0.05 + (0.99 - least_share) / 0.05 + 1


def test_the_search_over_all_stable_matchings_finds_proxy_s():
    snrs = Study(300, 1).draw(2, 15.0)
    outcome = solve_batch(snrs, algorithm="proxy")
    assert 0.5 < (outcome.secondary >= 0).mean() < 1
    assert _facts(snrs).best_stable == pytest.approx(np.where(outcome.secondary >= 0, outcome.primary_utility, -np.inf))
