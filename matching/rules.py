"""The rules of a contract, compiled. Agents, batch loops and the audit all call these.

A contract is its place (i, j) on the grid of prices and shares. Each side's ``Party`` is its rate with
the whole frame, what a price of 1 is worth to it, and its least rate. Rates and utilities are compared in
ticks of 1e-9, held as floats, which cannot overflow.
"""

import numpy as np

from ..common.jit import njit
from .terms import Floats, Grid

Party = tuple[float, float, float]
# How an ST ranks a contract: its utility in ticks, then minus the PT's index.
Rank = tuple[float, float]
NO_RANK = (-np.inf, 0.0)

compiled = njit(cache=True, nogil=True)


@compiled
def ticks(value: float) -> float:
    return np.rint(value * 1e9)


@compiled
def primary_value(primary: Party, price: float, share: float) -> float:
    """The PT's utility in ticks, or −inf if it cannot sign."""
    rate = share * primary[0]
    return ticks(rate + primary[1] * price) if ticks(rate) >= ticks(primary[2]) else -np.inf


@compiled
def secondary_value(secondary: Party, price: float, share: float) -> float:
    """The ST's utility in ticks, or −inf if it cannot sign."""
    rate = (1 - share) * secondary[0]
    value = ticks(rate - secondary[1] * price)
    return value if value >= 0 and ticks(rate) >= ticks(secondary[2]) else -np.inf


@compiled
def clears(value: float, primary: int, bar: Rank) -> bool:
    """Whether an ST can sign a contract of this value from this PT, and ranks it at ``bar`` or above."""
    return value > -np.inf and (value > bar[0] or (value == bar[0] and -primary >= bar[1]))


@compiled
def favourite(values: Floats, priority: Floats, skip: int) -> int:
    """The ST, other than ``skip``, that a PT ranks first; −1 if all values are −inf."""
    best = -1
    for s in range(len(values)):
        if s == skip or values[s] == -np.inf:
            continue
        if best < 0 or (priority[s], values[s]) > (priority[best], values[best]):
            best = s
    return best


@compiled
def concede(primary: Party, grid: Grid, i: int, j: int) -> tuple[int, int, float]:
    """The paper's next offer after (i, j) and its value to the PT, which is −inf when it drops the ST."""
    prices, shares = grid
    last_share = j + 1 == len(shares)
    if i + 1 == len(prices):
        if last_share:
            return i, j, -np.inf
        return i, j + 1, primary_value(primary, prices[i], shares[j + 1])
    cheaper = primary_value(primary, prices[i + 1], shares[j])
    if last_share or ticks(shares[j + 1] * primary[0]) <= ticks(primary[2]):
        return i + 1, j, cheaper
    shorter = primary_value(primary, prices[i], shares[j + 1])
    return (i + 1, j, cheaper) if cheaper >= shorter else (i, j + 1, shorter)


@compiled
def best_contract(primary: Party, secondary: Party, grid: Grid, index: int, bar: Rank) -> tuple[int, int, float, float]:
    """PT ``index``'s best contract that both can sign and that clears ``bar``.

    Returns i, j and its values to the PT and the ST, which are −inf if there is none.
    """
    prices, shares = grid
    best_i, best_j, best, best_theirs = -1, -1, -np.inf, -np.inf
    # A smaller share lets the ST bear a higher price, so the edge of what clears only moves one way.
    edge = len(prices)
    for j in range(len(shares)):
        at_most = primary_value(primary, prices[0], shares[j])
        if at_most == -np.inf or at_most < best:
            break
        while edge > 0 and clears(secondary_value(secondary, prices[edge - 1], shares[j]), index, bar):
            edge -= 1
        for i in range(edge, len(prices)):
            ours = primary_value(primary, prices[i], shares[j])
            if ours < best:
                break
            theirs = secondary_value(secondary, prices[i], shares[j])
            if (ours, theirs, -i) > (best, best_theirs, -best_i):
                best_i, best_j, best, best_theirs = i, j, ours, theirs
    return best_i, best_j, best, best_theirs


@compiled
def last_contract(primary: Party, secondary: Party, grid: Grid, limit: float, wins_tie: bool) -> tuple[int, int, float]:
    """The ST's best contract among those worth more than ``limit`` to the PT: i, j and the ST's value."""
    prices, shares = grid
    best_i, best_j, best = -1, -1, -np.inf
    i = len(prices) - 1
    for j in range(len(shares)):
        while i >= 0:
            ours = primary_value(primary, prices[i], shares[j])
            if ours > limit or (wins_tie and ours == limit and ours > -np.inf):
                break
            i -= 1
        if i < 0:
            break
        theirs = secondary_value(secondary, prices[i], shares[j])
        if theirs > best:
            best_i, best_j, best = i, j, theirs
    return best_i, best_j, best
