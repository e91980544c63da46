"""Checks on an outcome: is it allowed, and is it stable?"""

import math
import operator
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..common.blame import broken_rule
from ..common.errors import AlgorithmError
from .auction import Book
from .market import Lease, Market
from .optimum import books_of
from .rules import best_contract, compiled, ticks
from .terms import Floats, Grid


def as_lease(item: Any, author: str, *authors: object) -> Lease:
    """What ``author`` gave as a lease, in Python's own numbers: JSON does not take NumPy's."""
    try:
        primary, secondary, price, share = Lease.from_json(item) if isinstance(item, Mapping) else item
        return Lease(operator.index(primary), operator.index(secondary), float(price), float(share))
    except (TypeError, ValueError, KeyError, OverflowError):
        message = f"{author} gave {item!r:.60}; a lease is Lease(primary, secondary, price, share)"
        raise broken_rule(message, *authors) from None


def _fault(market: Market, lease: Lease) -> str | None:
    p, s = lease.primary, lease.secondary
    if not (0 <= p < market.primaries and 0 <= s < market.secondaries):
        return f"the market has {market.primaries} primaries and {market.secondaries} secondaries, from 0"
    if not (0 <= lease.price <= 1 and 0 <= lease.share <= 1):
        return "price and share lie between 0 and 1"
    if not market.terms.pins_leases and (fault := _unsignable(market, lease)):
        return f"{fault}; to let such a lease hold, set market.enforce_minimums = false"
    return None


def _unsignable(market: Market, lease: Lease) -> str | None:
    p, s, promise = lease.primary, lease.secondary, market.promise(lease)
    if math.isnan(promise.primary_rate + promise.secondary_rate):
        return "the pair lacks a link"
    # Room for a price and a share that were rounded to nine places.
    slack = 1e-9 * (1 + market.relayed_rate[p, s] + market.own_rate[p, s] + market.terms.money[1])
    for what, value, least in (
        ("the primary's rate", promise.primary_rate, market.primary_min_rate[p]),
        ("the secondary's rate", promise.secondary_rate, market.secondary_min_rate[s]),
        ("the secondary's utility", promise.secondary_utility, 0.0),
    ):
        if value < least - slack:
            return f"{what} would be {value:.6g}, below its minimum of {least:.6g}"
    return None


def checked_leases(market: Market, leases: Any, author: str, *authors: object) -> tuple[Lease, ...]:
    """The leases in order of primary, if both sides can sign each and nobody has two.

    ``author`` is the name for messages, and ``authors`` the code that ``broken_rule`` judges.
    """
    if not isinstance(leases, Iterable):
        raise broken_rule(f"{author} should return a list of leases, not {leases!r:.60}", *authors)
    result: list[Lease] = []
    for item in leases:
        lease = as_lease(item, author, *authors)
        twice = any(lease.primary == x.primary or lease.secondary == x.secondary for x in result)
        if fault := "a user can hold only one lease" if twice else _fault(market, lease):
            raise broken_rule(f"{author} gave {lease}, but {fault}", *authors)
        result.append(lease)
    return tuple(sorted(result))


@compiled
def _or_nothing(rate: float) -> float:
    """A pinned lease may lack a link."""
    return 0.0 if math.isnan(rate) else rate


@compiled
def blocking_contracts(
    books: Book, grid: Grid, partner: np.ndarray, price: Floats, share: Floats, found: np.ndarray
) -> None:
    """Puts each blocking pair's (i, j) in ``found`` [market, primary, secondary, 2], given full of −1."""
    a, b, primary_min, secondary_min, priority, money = books
    markets, primaries, secondaries = a.shape
    has = np.empty(secondaries)
    for m in range(markets):
        has[:] = -np.inf
        for p in range(primaries):
            s = partner[m, p]
            if s >= 0:
                has[s] = ticks((1 - share[m, p]) * _or_nothing(b[m, p, s]) - money[1] * price[m, p])
        for p in range(primaries):
            own = partner[m, p]
            now = (-np.inf, -np.inf)
            if own >= 0:
                now = (priority[m, p, own], ticks(share[m, p] * _or_nothing(a[m, p, own]) + money[0] * price[m, p]))
            for s in range(secondaries):
                primary = (a[m, p, s], money[0], primary_min[m, p])
                secondary = (b[m, p, s], money[1], secondary_min[s])
                # No PT has an index of −1, so a tie does not clear this bar.
                i, j, value, _ = best_contract(primary, secondary, grid, p, (has[s], 1.0))
                if s != own and i >= 0 and (priority[m, p, s], value) > now:
                    found[m, p, s, 0], found[m, p, s, 1] = i, j


def blocking_pairs(market: Market, leases: Iterable[Lease]) -> list[Lease]:
    """For each pair that would both do strictly better together, the primary's best such grid contract.

    With fairness, a primary does better with any secondary of higher priority and with none of lower.
    """
    partner = np.full((1, market.primaries), -1, np.int64)
    price, share = np.zeros(partner.shape), np.zeros(partner.shape)
    for p, s, *contract in leases:
        if not (0 <= p < market.primaries and 0 <= s < market.secondaries):
            raise AlgorithmError(f"the market has no pair of primary {p} and secondary {s}")
        partner[0, p], (price[0, p], share[0, p]) = s, contract
    prices, shares = grid = market.terms.grid
    found = np.full((1, market.primaries, market.secondaries, 2), -1, np.int64)
    blocking_contracts(books_of(market), grid, partner, price, share, found)
    return [
        Lease(p, s, float(prices[found[0, p, s, 0]]), float(shares[found[0, p, s, 1]]))
        for p, s in np.argwhere(found[0, ..., 0] >= 0).tolist()
    ]
