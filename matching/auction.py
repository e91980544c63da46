"""The steps of ``proxy``, compiled, for its agents and its batch loop alike.

A PT's limit travels as its *last contract*: the one best for the ST among those that the PT still prefers
to going elsewhere. The rank of that contract, its *reach*, decides every contest.
"""

import numpy as np

from .rules import Rank, best_contract, clears, compiled, favourite, last_contract
from .terms import Floats, Grid

# a and b [primary, secondary], the primaries' and the secondaries' minimums, priority, and money's worth.
Book = tuple[Floats, Floats, Floats, Floats, Floats, tuple[float, float]]

# A PT takes every so many bids as a sign of a bidding war. Few ordinary markets get this far.
WAR_BIDS = 16


@compiled
def fresh_options(primaries: int, secondaries: int) -> Floats:
    """For each PT, the values to itself [0] and to each ST [1] of its best contract there; all stale."""
    options = np.zeros((primaries, 2, secondaries))
    options[:, 1] = -np.inf
    return options


@compiled
def choose_bid(book: Book, grid: Grid, p: int, ranks: Floats, options: Floats) -> tuple[int, int, int, float]:
    """Where PT p bids (−1 for nowhere), its last contract there, and that contract's value to the ST.

    ``ranks`` holds what the PT has heard from each ST; ``options`` is its own, and is brought up to date.
    """
    a, b, primary_min, secondary_min, priority, money = book
    for s in range(len(ranks)):
        bar = (ranks[s, 0], ranks[s, 1])
        # Ranks only rise, so a best contract stays the best for as long as it clears.
        if options[0, s] > -np.inf and not clears(options[1, s], p, bar):
            primary, secondary = (a[p, s], money[0], primary_min[p]), (b[p, s], money[1], secondary_min[s])
            _, _, options[0, s], options[1, s] = best_contract(primary, secondary, grid, p, bar)
    s = favourite(options[0], priority[p], -1)
    if s < 0:
        return -1, -1, -1, -np.inf
    other = favourite(options[0], priority[p], s)
    limit = options[0, other] if other >= 0 and priority[p, other] == priority[p, s] else -np.inf
    primary, secondary = (a[p, s], money[0], primary_min[p]), (b[p, s], money[1], secondary_min[s])
    i, j, reach = last_contract(primary, secondary, grid, limit, s < other)
    return s, i, j, reach


@compiled
def contest(standing: Rank, defender: Rank, challenger: Rank) -> tuple[bool, Rank]:
    """Whether the challenger wins, and the bar that the winner's contract must clear.

    ``defender`` is the holder's reach, or the ST's standing rank if it holds nothing.
    """
    if challenger >= defender:
        return True, defender
    return False, challenger if challenger > standing else standing


@compiled
def fit(book: Book, grid: Grid, p: int, s: int, bar: Rank, ranks: Floats) -> tuple[int, int]:
    """Gives ST s the best contract of PT p that clears the bar."""
    a, b, primary_min, secondary_min, _, money = book
    primary, secondary = (a[p, s], money[0], primary_min[p]), (b[p, s], money[1], secondary_min[s])
    i, j, _, ranks[s, 0] = best_contract(primary, secondary, grid, p, bar)
    ranks[s, 1] = -p
    return i, j


@compiled
def take_bid(
    book: Book, grid: Grid, p: int, s: int, reach: float, ranks: Floats, holders: np.ndarray, reaches: Floats
) -> int:
    """Plays a bid out at ST s, and returns the loser or −1. A row of ``holders`` is (PT, i, j)."""
    holder, standing = holders[s, 0], (ranks[s, 0], ranks[s, 1])
    defender = (reaches[s], -float(holder)) if holder >= 0 else standing
    wins, bar = contest(standing, defender, (reach, -float(p)))
    if wins:
        holders[s, 0], reaches[s] = p, reach
    if holders[s, 0] >= 0:
        holders[s, 1], holders[s, 2] = fit(book, grid, holders[s, 0], s, bar, ranks)
    return holder if wins else p


@compiled
def take_floor(book: Book, grid: Grid, s: int, floor: Rank, ranks: Floats, holders: np.ndarray, reaches: Floats) -> int:
    """Raises ST s's rank to a floor, and returns the holder that cannot follow, or −1."""
    holder = holders[s, 0]
    if floor <= (ranks[s, 0], ranks[s, 1]):
        return -1
    if holder >= 0 and clears(reaches[s], holder, floor):
        holders[s, 1], holders[s, 2] = fit(book, grid, holder, s, floor, ranks)
        return -1
    ranks[s, 0], ranks[s, 1] = floor
    holders[s, 0] = -1
    return holder


@compiled
def war_floors(book: Book, grid: Grid, known: np.ndarray, heard: Floats) -> Floats:
    """The ranks at which the auction would end among the ``known`` PTs alone.

    More bidders only raise ranks, so no contract below these floors can be in the true outcome, and the
    STs may refuse them all at once without changing it.
    """
    ranks = heard.copy()
    options = fresh_options(len(known), len(ranks))
    holders, reaches = np.full((len(ranks), 3), -1), np.zeros(len(ranks))
    for first in range(len(known)):
        p = first if known[first] else -1
        while p >= 0:
            s, _, _, reach = choose_bid(book, grid, p, ranks, options[p])
            p = take_bid(book, grid, p, s, reach, ranks, holders, reaches) if s >= 0 else -1
    return ranks


@compiled
def _proxy_market(book: Book, grid: Grid, holders: np.ndarray, offers: np.ndarray) -> None:
    primaries, secondaries = book[0].shape
    ranks, reaches = np.zeros((secondaries, 2)), np.zeros(secondaries)
    ranks[:, 0] = -np.inf
    options = fresh_options(primaries, secondaries)
    disclosed, bids = np.zeros(primaries, np.bool_), np.zeros(primaries, np.int64)
    # The spare last entry takes the −1 that stands for no loser.
    must_bid = np.ones(primaries + 1, np.bool_)
    busy = True
    while busy:
        busy = False
        for p in range(primaries):
            if not must_bid[p]:
                continue
            busy, must_bid[p] = True, False
            target, _, _, reach = choose_bid(book, grid, p, ranks, options[p])
            if target < 0:
                continue
            bids[p] += 1
            offers[p] += 1
            if bids[p] % WAR_BIDS == 0:
                for other in range(primaries):
                    dealing = other == p or must_bid[other] or (holders[:, 0] == other).any()
                    offers[other] += dealing and not disclosed[other]
                    disclosed[other] |= dealing
                floors, raised = war_floors(book, grid, disclosed, ranks), False
                for s in range(secondaries):
                    floor = (floors[s, 0], floors[s, 1])
                    raised |= floor > (ranks[s, 0], ranks[s, 1])
                    must_bid[take_floor(book, grid, s, floor, ranks, holders, reaches)] = True
                offers[p] += raised
            must_bid[take_bid(book, grid, p, target, reach, ranks, holders, reaches)] = True


@compiled
def proxy_markets(books: Book, grid: Grid, held: np.ndarray, offers: np.ndarray) -> None:
    a, b, primary_min, secondary_min, priority, money = books
    for m in range(len(a)):
        _proxy_market((a[m], b[m], primary_min[m], secondary_min, priority[m], money), grid, held[m], offers[m])
