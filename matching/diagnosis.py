"""Says in plain words why primaries cannot lease."""

import math
from collections.abc import Callable

import numpy as np

from . import tables
from .market import Market
from .rules import NO_RANK, best_contract

_MOST_DB = 60.0


def _lacking_db(enough: Callable[[float], bool]) -> float:
    """The least gain, to 0.1 dB, that is enough; infinite if _MOST_DB is not."""
    if not enough(_MOST_DB):
        return math.inf
    low, high = 0, round(10 * _MOST_DB)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if enough(middle / 10) else (middle, high)
    return high / 10


def _reason(market: Market, p: int) -> str | None:
    terms, view = market.terms, market.primary_view(p)
    gain, cost = terms.money
    direct, first, second, own = map(
        tables.decibels, ([view.direct_db], [view.first_hop_db], [view.second_hop_db], market.snrs.own[p])
    )
    linked = np.flatnonzero(~np.isnan(market.relayed_rate[p] + market.own_rate[p])).tolist()
    if not linked:
        counts = [int(np.isnan(x).sum()) for x in (first, second, own)]
        names = ("the first hop", "the second hop", "the secondary's own link")
        parts = [f"{name} is missing for {n}" for name, n in zip(names, counts, strict=True) if n]
        return f"has all three links with none of the {market.secondaries} secondaries: {', '.join(parts)}."

    def signers(hops_db: float, own_db: float) -> list[int]:
        a = tables.relayed_rates(terms, market.rates, direct, first + hops_db, second + hops_db)[0]
        b = tables.own_rates(terms, market.rates, own + own_db)
        parties = [((a[s], gain, view.min_rate), (b[s], cost, market.secondary_min_rate[s])) for s in linked]
        found = [best_contract(*pair, terms.grid, p, NO_RANK)[0] >= 0 for pair in parties]
        return [s for s, signs in zip(linked, found, strict=True) if signs]

    if signers(0, 0):
        return None
    best = max(linked, key=lambda s: market.relayed_rate[p, s])
    rate = terms.share_start * market.relayed_rate[p, best]
    if rate == 0 < view.min_rate:
        cause = "gets no rate at all through a relay"
    elif rate < view.min_rate:
        whose = "its direct rate" if view.min_rate == view.direct_rate else "its minimum"
        cause = f"gets a rate of at most {rate:.3g} through a relay (secondary {best})"
        cause += f", below {whose} of {view.min_rate:.3g}"
    else:
        cause = "can spare no share of the frame that meets a secondary's minimum and covers the price"
    mends = []
    for links, with_gain in (
        ("both hops of", lambda x: signers(x, 0)),
        ("the own link of", lambda x: signers(0, x)),
    ):
        lacking = _lacking_db(lambda x, with_gain=with_gain: bool(with_gain(x)))
        if lacking < math.inf:
            mends.append(f"{lacking:.1f} dB more on {links} secondary {with_gain(lacking)[0]}")
    if not mends and (lacking := _lacking_db(lambda x: bool(signers(x, x)))) < math.inf:
        mends.append(f"{lacking:.1f} dB more on all three links of secondary {signers(lacking, lacking)[0]}")
    if not mends:
        # A modem has a fastest rate, and half of that may be less than a good direct link carries.
        direct_wins = bool(0 < view.min_rate == view.direct_rate > rate)
        mend = "weaken the direct link, or " * direct_wins + "lower the minimum rates"
        return f"{cause}. Even {_MOST_DB:g} dB more would not do: {mend}."
    return f"{cause}. A lease needs {', or '.join(mends)}."


def why_no_lease(market: Market) -> list[str]:
    """A sentence for each primary that has no grid contract with any secondary, with the dB it lacks."""
    if market.secondaries == 0:
        return ["There are no secondaries to lease to."]
    reasons = ((p, _reason(market, p)) for p in range(market.primaries))
    return [f"Primary {p} {reason}" for p, reason in reasons if reason]
