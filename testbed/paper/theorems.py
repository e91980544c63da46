"""The paper's Lemma 1 and Theorems 1 to 4, each tried on random markets and on every small one in round numbers."""

from collections.abc import Callable, Iterator
from itertools import permutations, product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...matching import BatchOutcome, LinkBatch, MarketTerms, ShannonRates, solve_batch, tables
from ...matching.terms import Floats
from .claims import Claim
from .figures import PRIMARIES, Study, offers_of

ALGORITHMS = ("paper", "proxy")
_TERMS, _SECONDARIES, _TOLERANCE = MarketTerms(), 6, 1e-8
_ROUND_DB = range(-10, 31, 5)
# Of [primary, secondary, contract], this many markets are held at once.
_BLOCK = 200


class _Facts(NamedTuple):
    """By market, and then by primary. They are worked out from every contract of the grid, without any algorithm."""

    tops: Floats
    """The most that each secondary would sign to give it."""
    best_stable: Floats
    iterations: Floats
    """Theorem 3's bound, rounded up as in its proof."""


def _best_stable(primary: Floats, secondary: Floats) -> list[float]:
    """Each of two primaries' most in any stable matching, from both sides' utilities; −inf where one cannot sign."""
    tops, best = primary.max(axis=2), [-np.inf, -np.inf]
    # Either may go without, which is a last secondary with a single contract that is worth nothing.
    nobody = tops.shape[1]
    for partners in (*permutations(range(nobody + 1), 2), (nobody, nobody)):
        free = [s for s in range(nobody) if s not in partners]
        least = tops[:, free].max(axis=1, initial=-np.inf) - _TOLERANCE
        if any(least[p] > (tops[p, s] if s < nobody else -np.inf) for p, s in enumerate(partners)):
            continue
        has, rival_gets = [], []
        for p, s in enumerate(partners):
            if s == nobody:
                has.append(np.full(1, -np.inf))
                rival_gets.append(has[-1])
                continue
            kept = np.isfinite(primary[p, s]) & (primary[p, s] >= least[p])
            outbids = secondary[1 - p, s] > secondary[p, s, kept, None] + _TOLERANCE
            has.append(primary[p, s, kept])
            rival_gets.append(np.where(outbids, primary[1 - p, s], -np.inf).max(axis=1) - _TOLERANCE)
        first, second = np.nonzero((has[0][:, None] >= rival_gets[1]) & (rival_gets[0][:, None] <= has[1]))
        best = [has[0][first].max(initial=best[0]), has[1][second].max(initial=best[1])]
    return best


def _facts(snrs: LinkBatch) -> _Facts:
    rates, (gain, cost) = ShannonRates(), _TERMS.money
    price, share = (axis.ravel() for axis in np.meshgrid(*_TERMS.grid))
    least = tables.direct_rates(_TERMS, rates, snrs.direct)
    a = tables.relayed_rates(_TERMS, rates, snrs.direct, snrs.first_hop, np.asarray(snrs.second_hop))
    b, tops, best = tables.own_rates(_TERMS, rates, snrs.own), [], []
    for part in (slice(at, at + _BLOCK) for at in range(0, len(a), _BLOCK)):
        rate, own = share * a[part, ..., None], (1 - share) * b[part, ..., None]
        signs = (rate >= least[part, :, None, None]) & (own >= np.maximum(cost * price, _TERMS.secondary_min_rate))
        primary, secondary = np.where(signs, rate + gain * price, -np.inf), own - cost * price
        tops.append(primary.max(axis=3))
        # A lone primary has its pick.
        best += map(_best_stable, primary, secondary) if a.shape[1] > 1 else list(tops[-1].max(axis=2))
    shares = np.maximum(_TERMS.share_start - (least[..., None] / a).min(axis=(1, 2)), 0) / _TERMS.share_step
    return _Facts(np.concatenate(tops), np.array(best), np.ceil(_TERMS.price_start / _TERMS.price_step + shares))


def _utilities(outcome: BatchOutcome) -> Floats:
    return np.where(outcome.secondary >= 0, outcome.primary_utility + _TOLERANCE, -np.inf)


def _all_could_gain(outcome: BatchOutcome, facts: _Facts) -> NDArray[np.bool_]:
    gains = facts.tops > _utilities(outcome)[..., None]
    # Each of one or two primaries can have a secondary of its own.
    return np.all(gains.any(axis=2), axis=-1) & (gains.any(axis=1).sum(axis=1) >= gains.shape[1])


def _too_many_packets(outcome: BatchOutcome, facts: _Facts) -> NDArray[np.bool_]:
    primaries, secondaries = facts.tops.shape[1:]
    return 2 * offers_of(outcome).sum(axis=1) > (primaries + max(primaries, secondaries)) * facts.iterations


# What each claims, what shows it false, and the markets in which that is so.
_THEOREMS: dict[str, tuple[str, str, Callable[[BatchOutcome, _Facts], Any]]] = {
    "Theorem 1": ("is stable", "a blocking pair", lambda outcome, _: np.asarray(outcome.blocking_pairs).any(axis=1)),
    "Lemma 1": (
        "gives each primary the most that a stable matching can",
        "a better stable matching",
        lambda outcome, facts: (facts.best_stable > _utilities(outcome)).any(axis=1),
    ),
    "Theorem 2": ("is weakly Pareto optimal for the primaries", "a matching that is better for all", _all_could_gain),
    "Theorem 3": (
        "ends within the bound on iterations",
        "a PT with more offers",
        lambda outcome, facts: offers_of(outcome).max(axis=1) > facts.iterations,
    ),
    "Theorem 4": (
        "keeps within the bound on packets, with its constants at 1",
        "more offers and replies",
        _too_many_packets,
    ),
}


def _small_markets(secondaries: int) -> LinkBatch:
    """One primary, and secondaries that are alike, with every link a multiple of 5 dB. Those nearest to 0 dB first."""
    links = np.array(sorted(product(_ROUND_DB, repeat=4), key=lambda row: sum(map(abs, row))), float)
    first, second, own = (np.repeat(hop[:, None, None], secondaries, axis=2) for hop in links.T[1:])
    return LinkBatch(direct=links[:, :1], first_hop=first, second_hop=second, own=own)


def try_theorems(study: Study) -> Iterator[Claim]:
    """A claim that fails has the first counterexample among the small markets, or else among the random ones."""
    batches = [_small_markets(1), _small_markets(2), study.draw(_SECONDARIES)]
    facts = list(map(_facts, batches))
    outcomes = {name: [solve_batch(snrs, algorithm=name, audit=True) for snrs in batches] for name in ALGORITHMS}
    for (source, (claim, sign, fails)), name in product(_THEOREMS.items(), ALGORITHMS):
        failing = list(map(fails, outcomes[name], facts))
        found = next((snrs[int(one.argmax())] for snrs, one in zip(batches, failing, strict=True) if one.any()), None)
        value = 100 * float(failing[-1].mean())
        result = f"{sign} in {value:.2f}% of {PRIMARIES} × {_SECONDARIES} markets"
        result += f"; the smallest counterexample is {found.primaries} × {found.secondaries}" if found else ""
        market = found and {"market": {"algorithm": name}, "snr_db": found.to_json()}
        yield Claim(source, f"{name} {claim}", result, value, "no counterexample", not found, market)
