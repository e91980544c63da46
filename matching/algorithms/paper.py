"""``paper``: the offers and concessions of Bayat et al., Tables II and III.

An offer is (OFFER, number, i, j); its answer is (HOLD or REFUSE, number). A refusal may follow a hold.
"""

from collections import defaultdict, deque
from typing import Any

import numpy as np

from ...common.errors import MessageError
from .. import rules
from ..agents import Agent, Outgoing, Peer, expect_sender, grid_lease
from ..auction import Book
from ..built_in import GridAlgorithm, Solved
from ..market import Lease, Market
from ..offers import Message, Transcript, apart, objection, value_to_st
from ..rules import clears, compiled, concede, favourite, primary_value, secondary_value
from ..terms import Floats, Grid, MarketTerms
from ..views import PrimaryView, SecondaryView
from ..wire import Reader, whole

OFFER, HOLD, REFUSE = range(3)


def _read_offer(message: bytes, grid: Grid) -> tuple[int, int, int]:
    reader = Reader(message)
    reader.whole(OFFER + 1)
    offer = reader.whole(), reader.whole(len(grid[0])), reader.whole(len(grid[1]))
    reader.end()
    return offer


def read_answer(message: bytes) -> tuple[bool, int]:
    reader = Reader(message)
    kind, number = reader.whole(REFUSE + 1), reader.whole()
    reader.end()
    if kind == OFFER:
        raise MessageError("a secondary sent an offer")
    return kind == HOLD, number


class PaperPrimary(Agent):
    def __init__(self, view: PrimaryView, relayed_rate: Floats) -> None:
        self._view, self._grid = view, view.terms.grid
        gain = view.terms.money[0]
        self._parties = [(a, gain, view.min_rate) for a in relayed_rate.tolist()]
        opening = view.terms.price_start, view.terms.share_start
        self._values = np.array([rules.primary_value(party, *opening) for party in self._parties])
        self._places = [(0, 0)] * view.secondaries
        self._number = 0
        self._target = -1
        self._held = False

    def start(self) -> Outgoing:
        self._target, self._held = rules.favourite(self._values, self._view.priority, -1), False
        if self._target < 0:
            return []
        self._number += 1
        return [(Peer("secondary", self._target), whole(OFFER, self._number, *self._places[self._target]))]

    def receive(self, peer: Peer, message: bytes) -> Outgoing:
        s = expect_sender(peer, "secondary", self._view.secondaries)
        held, number = read_answer(message)
        if (s, number) != (self._target, self._number):
            return []
        if held:
            self._held = True
            return []
        i, j, self._values[s] = rules.concede(self._parties[s], self._grid, *self._places[s])
        self._places[s] = i, j
        return self.start()

    def absent(self, peer: Peer) -> Outgoing:
        if peer.side != "secondary":
            return []
        self._values[peer.index] = -np.inf
        return self.start() if peer.index == self._target else []

    @property
    def settled(self) -> bool:
        return self._held or self._target < 0

    @property
    def lease(self) -> Lease | None:
        if not self._held:
            return None
        return grid_lease(self._view.terms, self._view.index, self._target, *self._places[self._target])


class PaperSecondary(Agent):
    def __init__(self, view: SecondaryView) -> None:
        self._view, self._grid = view, view.terms.grid
        self._numbers = [0] * view.primaries
        self._gone: set[int] = set()
        self._lease: Lease | None = None
        self._rank = rules.NO_RANK

    def _status(self, p: int) -> tuple[Peer, bytes]:
        held = self._lease is not None and self._lease.primary == p
        return Peer("primary", p), whole(HOLD if held else REFUSE, self._numbers[p])

    def _release(self, p: int) -> None:
        if self._lease is not None and self._lease.primary == p:
            self._lease, self._rank = None, rules.NO_RANK

    def receive(self, peer: Peer, message: bytes) -> Outgoing:
        view = self._view
        p = expect_sender(peer, "primary", view.primaries)
        number, i, j = _read_offer(message, self._grid)
        if number <= self._numbers[p]:
            return [self._status(p)]
        self._numbers[p] = number
        self._release(p)
        offer = grid_lease(view.terms, p, view.index, i, j)
        party = float(view.own_rate[p]), view.terms.money[1], view.min_rate
        value = rules.secondary_value(party, offer.price, offer.share)
        if p in self._gone or not rules.clears(value, p, self._rank):
            return [self._status(p)]
        displaced, self._lease, self._rank = self._lease, offer, (value, -float(p))
        return [self._status(p)] + ([self._status(displaced.primary)] if displaced else [])

    def absent(self, peer: Peer) -> Outgoing:
        if peer.side == "primary":
            self._gone.add(peer.index)
            self._release(peer.index)
        return []

    @property
    def lease(self) -> Lease | None:
        return self._lease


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


_NO_RATES = "Refused; why is not known, because the nodes' rates cannot be worked out again."


def _preference(market: Market | None, kept: Lease, lost: Lease) -> str:
    if market is None:
        return f"PT{kept.primary}'s offer, which it ranks higher"
    if value_to_st(market, kept) == value_to_st(market, lost):
        return f"PT{kept.primary}'s offer, which is worth the same and wins the tie by its lower number"
    more, less = apart(*(market.promise(offer).secondary_utility for offer in (kept, lost)))
    return f"PT{kept.primary}'s offer, worth {more} to it against {less}"


def _refusal(market: Market | None, offer: Lease, held: Lease | None) -> str:
    if market is None:
        return _NO_RATES
    if why := objection(market, offer):
        return f"Refused: {why}."
    if held and (value_to_st(market, held), -held.primary) > (value_to_st(market, offer), -offer.primary):
        return f"Refused: it held {_preference(market, held, offer)}."
    return "Refused; why is not known."


class Paper(GridAlgorithm):
    name, usual_rounds = "paper", (2, -8, 1.15, 0.9)
    about_offers = "After each refusal a PT lowers its price or its share, or turns to another ST."

    def message_bytes(self, primaries: int, secondaries: int) -> int:
        return 8

    def primary(self, view: PrimaryView, memory: dict[str, Any]) -> Agent:
        return PaperPrimary(view, view.relayed_rate)

    def secondary(self, view: SecondaryView, memory: dict[str, Any]) -> Agent:
        return PaperSecondary(view)

    def describe(self, message: bytes, sender: Peer) -> dict[str, Any]:
        if sender.side == "primary":
            number, i, j = _read_offer(message, self.grid)
            return {"kind": "offer", "number": number} | self.contract(i, j)
        held, number = read_answer(message)
        return {"kind": "hold" if held else "refuse", "number": number}

    def solve_many(self, books: Book, terms: MarketTerms, seed: int, epoch: int) -> Solved:
        return self.on_markets(paper_markets, books)

    @classmethod
    def explain(cls, told: Transcript) -> list[Message]:
        """An ST answers each offer once, in order. Right after a hold, it refuses the offer that it held before."""
        waiting: defaultdict[tuple[str, str | None], deque[tuple[Message, Lease]]] = defaultdict(deque)
        for message, offer in told.offers:
            waiting[message.sender, message.to].append((message, offer))
            message.outcome = "Not answered."
        held: dict[str, tuple[Message, Lease]] = {}
        displaced: dict[str, tuple[Message, Lease]] = {}
        for answer in (message for message in told.messages if message.sender[:2] == "ST"):
            st, queue = answer.sender, waiting[answer.to or "", answer.sender]
            before = displaced.pop(st, None)
            if before and answer.kind == "refuse" and answer.to == before[0].sender:
                before[0].outcome = f"Held, then dropped for {_preference(told.market, held[st][1], before[1])}."
            elif queue:
                message, offer = queue.popleft()
                if answer.kind == "refuse":
                    message.outcome = _refusal(told.market, offer, held[st][1] if st in held else None)
                    continue
                if st in held:
                    displaced[st] = held[st]
                held[st], message.outcome = (message, offer), "Held, but it did not become a lease."
        for message, _ in told.last_offers():
            message.outcome = "Leased."
        return [message for message, _ in told.offers]
