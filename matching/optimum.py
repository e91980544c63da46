"""The best leases with continuous prices and shares."""

from typing import get_args

import numpy as np

from ..common.errors import MarketError
from .auction import Book
from .market import Lease, Market
from .terms import Floats, Objective

# Half a tick: rates that round to the same tick are equal.
_SLACK = 5e-10


def _corners(books: Book, objective: Objective) -> tuple[Floats, Floats, Floats]:
    """Each pair's best value (−inf without a contract), price and share."""
    a, b, primary_min, secondary_min, _, (gain, cost) = books
    primary_min = primary_min[..., None]
    with np.errstate(divide="ignore", invalid="ignore"):
        most = np.clip(np.where(secondary_min > 0, 1 - secondary_min / b, 1.0), 0, 1)
        least = np.minimum(np.where(primary_min > 0, primary_min / a, 0.0), most)
        feasible = (most * a >= primary_min - _SLACK) & ((1 - most) * b >= secondary_min - _SLACK)

        def price_at(share: Floats) -> Floats:
            return np.minimum(1.0, (1 - share) * b / cost) if cost > 0 else np.ones(share.shape)

        if objective == "primary_rate":
            share, value = most, most * a
        elif objective == "secondary_rate":
            share, value = least, (1 - least) * b
        else:
            # Utility is concave in the share, with one bend: where the ST can just pay the full price.
            bend = np.clip(np.where(b > 0, 1 - cost / b, 1.0), least, most)
            at_bend, at_most = bend * a + gain * price_at(bend), most * a + gain * price_at(most)
            share, value = np.where(at_bend > at_most, bend, most), np.maximum(at_bend, at_most)
        return np.where(feasible, value, -np.inf), price_at(share), share


def central_markets(books: Book, objective: Objective) -> tuple[np.ndarray, Floats, Floats]:
    """Each primary's secondary (−1 for none), price and share, [market, primary]."""
    from scipy.optimize import linear_sum_assignment

    if objective not in get_args(Objective):
        raise MarketError(f"no objective {objective!r}; use one of {', '.join(get_args(Objective))}")
    value, price, share = _corners(books, objective)
    feasible = value > -np.inf
    weight = np.where(feasible, value + _SLACK, 0.0)
    priority = books[4]
    if priority.any():
        # One level of priority outweighs all else. Levels, not waits, keep the weights' precision.
        levels = np.searchsorted(np.unique(np.append(priority, 0)), priority)
        weight += feasible * levels * (1 + weight.max(axis=2).sum(axis=1))[:, None, None]
    partner = np.full(value.shape[:2], -1)
    for m, table in enumerate(weight):
        rows, columns = linear_sum_assignment(table, maximize=True)
        partner[m, rows] = columns
    partner[at_partner(feasible, partner) != 1] = -1
    return partner, at_partner(price, partner), at_partner(share, partner)


def at_partner(table: np.ndarray, partner: np.ndarray) -> Floats:
    """table[market, primary, partner], and NaN where there is no partner."""
    if table.shape[2] == 0:
        return np.full(partner.shape, np.nan)
    return np.where(partner >= 0, np.take_along_axis(table, partner[..., None], axis=2)[..., 0], np.nan)


def books_of(market: Market) -> Book:
    """The market as a batch of one."""
    return (
        market.relayed_rate[None],
        market.own_rate[None],
        market.primary_min_rate[None],
        market.secondary_min_rate,
        market.priority[None],
        market.terms.money,
    )


def leases_of(partner: np.ndarray, price: Floats, share: Floats) -> tuple[Lease, ...]:
    rows = zip(partner.tolist(), price.tolist(), share.tolist(), strict=True)
    return tuple(Lease(p, *row) for p, row in enumerate(rows) if row[0] >= 0)


def central_leases(market: Market, objective: Objective | None = None) -> tuple[Lease, ...]:
    partner, price, share = central_markets(books_of(market), objective or market.terms.objective)
    return leases_of(partner[0], price[0], share[0])
