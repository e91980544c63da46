"""Against an independent implementation's vectors, and the model's table of figures."""

import json

import numpy as np
import pytest

from relaylab.matching import MarketTerms, draw_markets, solve_batch

# The markets before these have no ties, so central's leases are defined too.
TIED_MARKETS = 60


@pytest.mark.parametrize("algorithm", ["paper", "proxy", "central"])
@pytest.mark.parametrize("agents", [False, True])
def test_the_vectors(cli, shared, algorithm, agents):
    done = cli("match", shared / "vectors/markets.jsonl", "--algorithm", algorithm, "--json", *["--explain"] * agents)
    expected = [json.loads(line)[algorithm] for line in (shared / "vectors/outcomes.jsonl").read_text().splitlines()]
    for number, (line, right) in enumerate(zip(done.stdout.splitlines(), expected, strict=True)):
        ours = json.loads(line)
        assert ours["primary_utility"] == pytest.approx(right["primary_utility"], abs=1e-5), number
        if algorithm != "central":
            exact = right.keys() - {"primary_utility"}
            assert {key: ours[key] for key in exact} == {key: right[key] for key in exact}, number
        elif number < len(expected) - TIED_MARKETS:
            assert ours["leases"] == [pytest.approx(lease, abs=1e-5) for lease in right["leases"]], number
            assert ours["offers"] is None and ours["blocking_pairs"] is None


@pytest.mark.parametrize(
    ("shape", "step", "frame", "markets", "central", "shares", "unstable", "offers"),
    [
        ((2, 10), 0.1, 10, 20_000, 33.97, (97.5, 94.8, 97.4, 43.1), 8.9, (7.4, 2.2)),
        ((2, 6), 0.05, 10, 20_000, 29.68, (96.0, 94.3, 95.8, 49.5), 23.4, (16.2, 2.3)),
        ((2, 6), 0.05, 1, 10_000, 4.53, (77.8, 76.7, 95.9, 52.8), 85.9, (44.1, 2.3)),
        ((8, 16), 0.05, 10, 500, 139.6, (88.0, 85.7, 87.5, 42.6), 96.2, (257, 37)),
    ],
)
def test_the_reference_table(shape, step, frame, markets, central, shares, unstable, offers):
    snrs = draw_markets(np.random.default_rng(1), markets, *shape)

    def solve(algorithm, knowledge="complete"):
        terms = MarketTerms(
            algorithm=algorithm, knowledge=knowledge, price_step=step, share_step=step, frame_length=frame
        )
        return solve_batch(snrs, terms, audit=algorithm != "central")

    def agrees(values, figure, rounding):
        """Within four standard errors of the difference of two samples of this size."""
        return abs(values.mean() - figure) <= 4 * np.sqrt(2 / markets) * values.std() + rounding

    best = solve("central").primary_utility.sum(axis=1)
    paper, _, proxy, _ = outcomes = solve("paper"), solve("paper", "partial"), solve("proxy"), solve("random")
    assert agrees(best, central, 0.005)
    for outcome, share in zip(outcomes, shares, strict=True):
        assert agrees(outcome.primary_utility.sum(axis=1) - share / 100 * best, 0, 0.0005 * central), share
    assert agrees(100.0 * paper.blocking_pairs.any(axis=1), unstable, 0.05) and not proxy.blocking_pairs.any()
    assert agrees(paper.offers.sum(axis=1), offers[0], 0.05)
    # Our proxy ends bidding wars early, so it may need fewer bids.
    bids = proxy.offers.sum(axis=1)
    assert agrees(bids, offers[1], 0.05) or shape[0] <= bids.mean() < offers[1]
