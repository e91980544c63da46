"""What holds in every market. Stability is judged here by brute force, without the product's audit."""

from itertools import permutations, product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from relaylab.matching import (
    LinkSnrs,
    Market,
    MarketTerms,
    Peer,
    blocking_pairs,
    draw_markets,
    load_algorithm,
    solve,
    solve_batch,
)
from relaylab.matching.exchange import agreed_leases, make_agents, recipients

SEEDS = st.integers(0, 2**32)


def market_from(seed, most=3, step=None, ties=False):
    rng = np.random.default_rng(seed)
    primaries, secondaries = (int(n) for n in rng.integers(1, most + 1, 2))

    def links(low, high, *shape):
        values = rng.uniform(low, high, shape)
        return np.where(rng.random(shape) < 0.1, np.nan, values.round(-1) if ties else values)

    hops = {name: links(0, 25, primaries, secondaries) for name in ("first_hop", "second_hop", "own")}
    step = step or float(rng.choice([0.05, 0.1, 0.3]))
    terms = MarketTerms(
        price_step=step,
        share_step=step,
        frame_length=float(rng.choice([1, 10])),
        primary_money_weight=float(rng.choice([1, 0.3, 8])),
        secondary_min_rate=float(rng.choice([0, 0.1, 2])),
    )
    return Market.from_snr(LinkSnrs(direct=links(-15, 5, primaries), **hops), terms)


def contracts(market, p, s):
    """Both utilities of each grid contract that the pair can sign."""
    a, b, (gain, cost) = market.relayed_rate[p, s], market.own_rate[p, s], market.terms.money
    return [
        (round(share * a + gain * price, 9), round((1 - share) * b - cost * price, 9))
        for price, share in product(*market.terms.grid)
        if round(share * a, 9) >= round(market.primary_min_rate[p], 9)
        and round((1 - share) * b, 9) >= market.secondary_min_rate[s]
        and round((1 - share) * b - cost * price, 9) >= 0
    ]


def blockers(table, held):
    """`held` maps leased pairs to their utilities."""
    primary, secondary = {p: u[0] for (p, _), u in held.items()}, {s: u[1] for (_, s), u in held.items()}
    return {
        (p, s)
        for (p, s), options in table.items()
        if (p, s) not in held and any(u > primary.get(p, -1) and v > secondary.get(s, -1) for u, v in options)
    }


def tabulate(market, leases):
    table = {(p, s): contracts(market, p, s) for p in range(market.primaries) for s in range(market.secondaries)}
    return table, {lease[:2]: tuple(round(u, 9) for u in market.promise(lease)[2:4]) for lease in leases}


@given(SEEDS, st.booleans())
def test_proxy_is_stable_and_the_audit_finds_what_brute_force_finds(seed, ties):
    market = market_from(seed, 4, ties=ties)
    assert not blockers(*tabulate(market, solve(market, "proxy").leases))
    for algorithm in ("paper", "random"):
        leases = solve(market, algorithm).leases
        assert {pair[:2] for pair in blocking_pairs(market, leases)} == blockers(*tabulate(market, leases))


@given(SEEDS)
def test_no_stable_outcome_is_better_for_any_primary_than_proxys(seed):
    market = market_from(seed, step=0.3)
    table, ours = tabulate(market, solve(market, "proxy").leases)
    utility, stable = {p: u for (p, _), (u, _) in ours.items()}, 0
    for partners in set(permutations([*range(market.secondaries), *[None] * market.primaries], market.primaries)):
        pairs = [(p, s) for p, s in enumerate(partners) if s is not None]
        for chosen in product(*(table[pair] for pair in pairs)):
            held = dict(zip(pairs, chosen, strict=True))
            if not blockers(table, held):
                stable += 1
                assert all(u <= utility.get(p, -1) for (p, _), (u, _) in held.items())
    assert stable


@given(SEEDS, st.booleans(), st.sampled_from(["paper", "proxy", "central", "random"]))
def test_no_lease_breaks_a_minimum_and_nobody_has_two(seed, ties, algorithm):
    market = market_from(seed, 5, ties=ties)
    outcome = solve(market, algorithm)
    assert len({x.primary for x in outcome.leases}) == len({x.secondary for x in outcome.leases}) == len(outcome.leases)
    for lease in outcome.leases:
        promise = market.promise(lease)
        assert promise.primary_rate >= market.primary_min_rate[lease.primary] - 1e-8
        assert promise.secondary_rate >= market.secondary_min_rate[lease.secondary] - 1e-8
        assert promise.secondary_utility >= -1e-8
    assert outcome.primary_utility <= solve(market, "central").primary_utility + 1e-8


def through_a_bad_link(market, name, rng):
    agents = make_agents(market, load_algorithm(name, market.terms), 0, 0, {})
    pending = []

    def post(sender, messages):
        pending.extend((sender, peer, message) for to, message in messages for peer in recipients(agents, sender, to))

    for peer, agent in agents.items():
        post(peer, agent.start())
    while pending:
        # Any message may come next. One that is lost stays to be tried again, and so does a duplicate.
        index, fate = rng.integers(len(pending)), rng.random()
        sender, peer, message = pending[index] if fate < 0.5 else pending.pop(index)
        if fate > 0.3:
            post(peer, agents[peer].receive(sender, message))
    return agreed_leases(market, agents, name)


@given(SEEDS, st.booleans(), st.sampled_from(["paper", "proxy"]))
def test_reordering_duplication_and_loss_with_retries_change_nothing(seed, ties, name):
    market = market_from(seed, 4, ties=ties)
    assert through_a_bad_link(market, name, np.random.default_rng(seed)) == solve(market, name).leases


@pytest.mark.parametrize("algorithm", ["paper", "proxy", "central", "random"])
@pytest.mark.parametrize("changes", [{}, {"knowledge": "partial"}, {"fairness": True}])
def test_the_batch_path_equals_the_agents(algorithm, changes, size):
    snrs = draw_markets(np.random.default_rng(0), size(25, 2000), 3, 4)
    terms, waited = MarketTerms(algorithm=algorithm, **changes), None
    batch = solve_batch(snrs, terms, seed=4)
    for epoch in range(len(snrs)):
        market = Market.from_snr(snrs[epoch], terms, waited=waited)
        agents = solve(market, seed=4, epoch=epoch, explain=True)
        waited = market.waited_after(agents.leases)
        assert agents.steps and np.ravel(agents.leases) == pytest.approx(np.ravel(batch.leases(epoch)))
        assert algorithm not in ("paper", "random") or agents.offers == batch.offers[epoch].sum()


@given(SEEDS, st.sampled_from(["paper", "proxy"]))
def test_with_fairness_every_feasible_secondary_leases_in_any_two_s_epochs(seed, algorithm):
    plain = market_from(seed, 6)
    terms, waited = plain.terms.model_copy(update={"fairness": True}), None
    feasible = [s for s in range(plain.secondaries) if any(contracts(plain, p, s) for p in range(plain.primaries))]
    for _ in range(6 * plain.secondaries):
        market = Market.from_snr(plain.snrs, terms, waited=waited)
        waited = market.waited_after(solve(market, algorithm).leases)
        assert all(waited[s] < 2 * plain.secondaries for s in feasible)


@given(st.binary(max_size=40), st.sampled_from(["paper", "proxy", "central"]))
def test_an_agent_given_arbitrary_bytes_answers_or_raises_a_typed_error(message, name):
    market = market_from(7)
    agents = make_agents(market, load_algorithm(name, market.terms), 0, 0, {})
    for peer, agent in agents.items():
        agent.start()
        sender = {"primary": "secondary", "secondary": "primary", "hub": "primary"}[peer.side]
        try:
            assert isinstance(
                agent.receive(Peer("hub" if name == "central" and peer.side != "hub" else sender, 0), message), list
            )
        except ValueError as error:
            assert type(error).__name__ == "MessageError"


@pytest.mark.parametrize("seed", range(5))
def test_a_bidding_war_ends_at_the_same_leases_in_any_order(seed):
    rng = np.random.default_rng(seed)
    hops = {name: rng.normal(20, 0.5, (5, 3)) for name in ("first_hop", "second_hop", "own")}
    market = Market.from_snr(LinkSnrs(direct=[-10] * 5, **hops))
    told = solve(market, "proxy", explain=True)
    assert "floors" in {step.content["kind"] for step in told.steps} and told.offers < 150
    assert through_a_bad_link(market, "proxy", rng) == told.leases == solve(market, "proxy").leases
    assert not blockers(*tabulate(market, told.leases))


def test_identical_secondaries_do_not_start_a_long_bidding_war():
    hops = {name: [[20.0] * 2] * 3 for name in ("first_hop", "second_hop", "own")}
    market = Market.from_snr(LinkSnrs(direct=[-10] * 3, **hops))
    proxy = solve(market, "proxy", explain=True)
    print(f"identical 3 × 2: proxy {proxy.offers} messages, paper {solve(market, 'paper').offers}")
    assert proxy.offers < solve(market, "paper").offers and not blockers(*tabulate(market, proxy.leases))
