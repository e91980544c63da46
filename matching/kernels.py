"""``paper`` and ``proxy`` over many markets, compiled.

Both serve the PTs in turn, as ``exchange.negotiate`` does, so they count the same messages as the agents.
Each fills ``held`` [market, secondary, (PT, i, j)], given full of −1, and ``offers`` [market, primary].
"""

import numpy as np

from .auction import WAR_BIDS, Book, choose_bid, fresh_options, take_bid, take_floor, war_floors
from .rules import clears, compiled, concede, favourite, primary_value, secondary_value
from .terms import Grid


@compiled
def paper_markets(books: Book, grid: Grid, held: np.ndarray, offers: np.ndarray) -> None:
    a, b, primary_min, secondary_min, priority, money = books
    markets, primaries, secondaries = a.shape
    prices, shares = grid
    values, holding = np.empty((primaries, secondaries)), np.empty(secondaries)
    places = np.empty((primaries, secondaries, 2), np.int64)
    for m in range(markets):
        for s in range(secondaries):
            holding[s] = -np.inf
            for p in range(primaries):
                values[p, s] = primary_value((a[m, p, s], money[0], primary_min[m, p]), prices[0], shares[0])
                places[p, s, 0] = places[p, s, 1] = 0
        # The order of offers changes neither the outcome nor their number, so follow each loser at once.
        for first in range(primaries):
            p = first
            while p >= 0:
                s = favourite(values[p], priority[m, p], -1)
                if s < 0:
                    break
                offers[m, p] += 1
                i, j = int(places[p, s, 0]), int(places[p, s, 1])
                value = secondary_value((b[m, p, s], money[1], secondary_min[s]), prices[i], shares[j])
                if clears(value, p, (holding[s], -float(held[m, s, 0]))):
                    holding[s], held[m, s, 1], held[m, s, 2] = value, i, j
                    p, held[m, s, 0] = held[m, s, 0], p
                if p >= 0:
                    places[p, s, 0], places[p, s, 1], values[p, s] = concede(
                        (a[m, p, s], money[0], primary_min[m, p]), grid, places[p, s, 0], places[p, s, 1]
                    )


@compiled
def _proxy_market(book: Book, grid: Grid, holders: np.ndarray, offers: np.ndarray) -> None:
    primaries, secondaries = book[0].shape
    ranks, reaches = np.zeros((secondaries, 2)), np.zeros(secondaries)
    ranks[:, 0] = -np.inf
    options = fresh_options(primaries, secondaries)
    disclosed, bids = np.zeros(primaries, np.bool_), np.zeros(primaries, np.int64)
    # What each PT has ready to send: a bid, and before it perhaps floors, of which NaN marks the unsent.
    target, reach = np.full(primaries, -1), np.zeros(primaries)
    floors = np.full((primaries, secondaries, 2), np.nan)

    def prepare(p: int) -> None:
        target[p], _, _, reach[p] = choose_bid(book, grid, p, ranks, options[p])
        if target[p] >= 0:
            bids[p] += 1
            if bids[p] % WAR_BIDS == 0:
                known = disclosed.copy()
                known[p] = True
                found = war_floors(book, grid, known, ranks)
                for s in range(secondaries):
                    if (found[s, 0], found[s, 1]) > (ranks[s, 0], ranks[s, 1]):
                        floors[p, s, 0], floors[p, s, 1] = found[s, 0], found[s, 1]

    for p in range(primaries):
        prepare(p)
    busy = True
    while busy:
        busy = False
        for p in range(primaries):
            if target[p] < 0:
                continue
            busy = True
            if bids[p] % WAR_BIDS == 0:
                sent_floors = False
                offers[p] += not disclosed[p]
                disclosed[p] = True
                for s in range(secondaries):
                    floor = (floors[p, s, 0], floors[p, s, 1])
                    if not np.isnan(floor[0]):
                        sent_floors, floors[p, s, 0] = True, np.nan
                        loser = take_floor(book, grid, s, floor, ranks, holders, reaches)
                        if loser >= 0:
                            prepare(loser)
                offers[p] += sent_floors
            offers[p] += 1
            s, target[p] = target[p], -1
            loser = take_bid(book, grid, p, s, reach[p], ranks, holders, reaches)
            if loser >= 0:
                prepare(loser)


@compiled
def proxy_markets(books: Book, grid: Grid, held: np.ndarray, offers: np.ndarray) -> None:
    a, b, primary_min, secondary_min, priority, money = books
    for m in range(len(a)):
        _proxy_market(
            (a[m], b[m], primary_min[m], secondary_min, priority[m], money), grid, held[m], offers[m]
        )
