"""``paper`` and ``proxy`` over many markets, compiled.

Both count the same messages as the agents do under ``exchange.negotiate``.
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
