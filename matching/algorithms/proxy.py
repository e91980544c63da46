"""``proxy``: deferred acceptance over every grid contract, with each contest played out at the ST."""

from typing import Any, NamedTuple

import numpy as np

from ...common.errors import MessageError
from .. import auction, rules
from ..agents import BROADCAST, Agent, Outgoing, Peer, TurnTaker, expect_sender, grid_lease
from ..auction import Book
from ..built_in import GridAlgorithm, Solved
from ..market import Lease
from ..offers import Message, Transcript
from ..rules import Rank
from ..terms import MAX_USERS, Grid, MarketTerms
from ..views import PrimaryView, SecondaryView
from ..wire import Reader, real, whole

TERMS, BID, STATUS, SHEET, FLOORS = range(5)


class Terms(NamedTuple):
    """ST to all: its minimum, and b on each band."""

    min_rate: float
    own_rate: list[float]

    def pack(self) -> bytes:
        return whole(TERMS) + real([self.min_rate, *self.own_rate])


class Bid(NamedTuple):
    """PT to one ST: its a and minimum, and the last contract (i, j) to which it would go."""

    number: int
    i: int
    j: int
    relayed_rate: float
    min_rate: float

    def pack(self) -> bytes:
        return whole(BID, self.number, self.i, self.j) + real([self.relayed_rate, self.min_rate])


class Status(NamedTuple):
    """ST to all: its rank, the (number, i, j) that it holds of that rank's PT, and a refused (PT, number)."""

    rank: Rank
    held: tuple[int, int, int] | None
    refused: tuple[int, int] | None

    def pack(self) -> bytes:
        flags = bool(self.held) + 2 * bool(self.refused)
        return whole(STATUS, flags, *self.held or (), *self.refused or ()) + _pack_rank(self.rank)


class Sheet(NamedTuple):
    """A PT's whole row, disclosed in a bidding war; an ST passes it on to all."""

    primary: int
    min_rate: float
    relayed_rate: list[float]
    priority: list[float]

    def pack(self) -> bytes:
        row = (real([a]) + whole(int(q)) for a, q in zip(self.relayed_rate, self.priority, strict=True))
        return whole(SHEET, self.primary) + real([self.min_rate]) + b"".join(row)


class Floors(NamedTuple):
    """PT to all: for some STs, a rank that they are sure to reach."""

    ranks: dict[int, Rank]

    def pack(self) -> bytes:
        return whole(FLOORS) + b"".join(whole(s) + _pack_rank(rank) for s, rank in self.ranks.items())


def _pack_rank(rank: Rank) -> bytes:
    return real([rank[0] if rank[0] >= 0 else -1]) + whole(int(-rank[1]))


def _read_rank(reader: Reader, primaries: int) -> Rank:
    value = reader.real(-1)
    return value if value >= 0 else float("-inf"), -float(reader.whole(primaries))


def unpack(
    message: bytes, grid: Grid, primaries: int = MAX_USERS, secondaries: int = MAX_USERS
) -> Terms | Bid | Status | Sheet | Floors:
    reader = Reader(message)

    def numbered_contract() -> tuple[int, int, int]:
        return reader.whole(), reader.whole(len(grid[0])), reader.whole(len(grid[1]))

    kind = reader.whole()
    if kind == TERMS:
        result = Terms(reader.real(0), [])
        while reader.more:
            result.own_rate.append(reader.real(0, missing=True))
    elif kind == BID:
        result = Bid(*numbered_contract(), reader.real(0), reader.real(0))
    elif kind == STATUS:
        flags = reader.whole(4)
        held = numbered_contract() if flags & 1 else None
        refused = (reader.whole(primaries), reader.whole()) if flags & 2 else None
        result = Status(_read_rank(reader, primaries), held, refused)
    elif kind == SHEET:
        result = Sheet(reader.whole(primaries), reader.real(0), [], [])
        while reader.more:
            result.relayed_rate.append(reader.real(0, missing=True))
            result.priority.append(reader.whole())
    elif kind == FLOORS:
        result = Floors({})
        while reader.more:
            s = reader.whole(secondaries)
            result.ranks[s] = _read_rank(reader, primaries)
    else:
        raise MessageError(f"proxy has no message of kind {kind}")
    reader.end()
    return result


_PRIMARIES, _SECONDARIES = Peer("primary", BROADCAST), Peer("secondary", BROADCAST)


class _Ledger:
    """The part of the market that one node has learnt, laid out for the compiled steps."""

    def __init__(self, view: PrimaryView | SecondaryView, secondaries: int) -> None:
        shape = view.primaries, secondaries
        self.a, self.b, self.priority = np.full(shape, np.nan), np.full(shape, np.nan), np.zeros(shape)
        self.primary_min, self.secondary_min = np.zeros(view.primaries), np.zeros(secondaries)
        self.book = self.a, self.b, self.primary_min, self.secondary_min, self.priority, view.terms.money
        self.ranks = np.full((secondaries, 2), rules.NO_RANK)

    def rank(self, s: int) -> rules.Rank:
        return float(self.ranks[s, 0]), float(self.ranks[s, 1])

    def enter(self, sheet: Sheet) -> None:
        p = sheet.primary
        self.a[p], self.priority[p], self.primary_min[p] = sheet.relayed_rate, sheet.priority, sheet.min_rate


class ProxyPrimary(TurnTaker):
    def __init__(self, view: PrimaryView) -> None:
        self._view, self._grid = view, view.terms.grid
        self._sheet = Sheet(view.index, view.min_rate, view.relayed_rate.tolist(), view.priority.tolist())
        self._ledger = _Ledger(view, view.secondaries)
        self._ledger.enter(self._sheet)
        self._options = auction.fresh_options(1, view.secondaries)[0]
        self._awaited = set(np.flatnonzero(~np.isnan(view.relayed_rate)).tolist())
        self._has_terms = np.zeros(view.secondaries, np.bool_)
        self._disclosed = np.arange(view.primaries) == view.index
        self._gone: set[int] = set()
        self._number = 0
        self._target = -1
        self._must_bid = self._has_disclosed = self._all_sheets_in = False
        self._lease: Lease | None = None

    def _bid(self) -> Outgoing:
        self._must_bid, self._target, self._lease = True, -1, None
        return [] if self.waits_for_turn else self.take_turn()

    def take_turn(self) -> Outgoing:
        if not self._must_bid:
            return []
        view, ledger = self._view, self._ledger
        s, i, j, _ = auction.choose_bid(ledger.book, self._grid, view.index, ledger.ranks, self._options)
        self._must_bid, self._target = False, s
        if s < 0:
            return []
        self._number += 1
        bid = Bid(self._number, i, j, float(view.relayed_rate[s]), view.min_rate)
        war = self._end_war() if self._number % auction.WAR_BIDS == 0 or self._all_sheets_in else []
        return [*war, (Peer("secondary", s), bid.pack())]

    def _disclose(self) -> Outgoing:
        """Once, through the ST that it is dealing with. A PT that has given up has nothing to add."""
        if self._has_disclosed or self._target < 0:
            return []
        self._has_disclosed = True
        return [(Peer("secondary", self._target), self._sheet.pack())]

    def _end_war(self) -> Outgoing:
        ledger, out, self._all_sheets_in = self._ledger, self._disclose(), False
        # A rival with an option that we cannot price would seem keener than it is, so it is left out.
        known = self._disclosed & (np.isnan(ledger.a) | self._has_terms).all(axis=1)
        found = auction.war_floors(ledger.book, self._grid, known, ledger.ranks).tolist()
        floors = {s: (value, p) for s, (value, p) in enumerate(found) if (value, p) > ledger.rank(s)}
        return [*out, (_SECONDARIES, Floors(floors).pack())] if floors else out

    def _stop_awaiting(self, s: int) -> Outgoing:
        if s not in self._awaited:
            return []
        self._awaited.remove(s)
        return [] if self._awaited else self._bid()

    def receive(self, peer: Peer, message: bytes) -> Outgoing:
        view, ledger = self._view, self._ledger
        s = expect_sender(peer, "secondary", view.secondaries)
        content = unpack(message, self._grid, view.primaries, view.secondaries)
        if s in self._gone:
            return []
        if isinstance(content, Status):
            return self._take_status(s, content)
        if isinstance(content, Terms) and len(content.own_rate) == view.primaries:
            ledger.b[:, s], ledger.secondary_min[s] = content.own_rate, content.min_rate
            self._has_terms[s] = True
            return self._stop_awaiting(s)
        if isinstance(content, Sheet) and len(content.relayed_rate) == view.secondaries:
            if content.primary != view.index:
                ledger.enter(content)
                self._disclosed[content.primary] = True
                self._all_sheets_in = bool(self._disclosed.all())
            # One PT's war soon displaces the others, so all join in ending it.
            return self._disclose()
        raise MessageError(f"secondary {s} sent a {type(content).__name__.lower()} message that does not fit")

    def _take_status(self, s: int, status: Status) -> Outgoing:
        me = self._view.index
        newest = status.rank >= self._ledger.rank(s)
        if newest:
            self._ledger.ranks[s] = status.rank
        if s != self._target:
            return []
        if status.refused == (me, self._number):
            return self._bid()
        if newest and status.held and (-status.rank[1], status.held[0]) == (me, self._number):
            self._lease = grid_lease(self._view.terms, me, s, *status.held[1:])
        return []

    def absent(self, peer: Peer) -> Outgoing:
        if peer.side != "secondary":
            return []
        s = peer.index
        self._gone.add(s)
        self._options[0, s] = -np.inf
        self._ledger.a[self._view.index, s], self._has_terms[s] = np.nan, False
        return self._bid() if s == self._target else self._stop_awaiting(s)

    @property
    def settled(self) -> bool:
        return not (self._awaited or self._must_bid) and (self._target < 0 or self._lease is not None)

    @property
    def lease(self) -> Lease | None:
        return self._lease


class ProxySecondary(Agent):
    """Its ledger has one column, its own."""

    def __init__(self, view: SecondaryView) -> None:
        self._view, self._grid = view, view.terms.grid
        self._ledger = _Ledger(view, 1)
        self._ledger.b[:, 0], self._ledger.secondary_min[0] = view.own_rate, view.min_rate
        self._holders = np.full((1, 3), -1, np.int64)
        self._state = self._ledger.ranks, self._holders, np.zeros(1)
        self._numbers = [0] * view.primaries
        self._gone: set[int] = set()

    def start(self) -> Outgoing:
        return [(_PRIMARIES, Terms(self._view.min_rate, self._view.own_rate.tolist()).pack())]

    def _status(self, loser: int, to: Peer = _PRIMARIES) -> Outgoing:
        holder, i, j = self._holders[0].tolist()
        held = (self._numbers[holder], i, j) if holder >= 0 else None
        refused = (loser, self._numbers[loser]) if loser >= 0 else None
        return [(to, Status(self._ledger.rank(0), held, refused).pack())]

    def _release(self, p: int) -> None:
        # The rank stays: PTs keep the highest that they have heard.
        if self._holders[0, 0] == p:
            self._holders[0, 0] = -1

    def receive(self, peer: Peer, message: bytes) -> Outgoing:
        view = self._view
        p = expect_sender(peer, "primary", view.primaries)
        content = unpack(message, self._grid, view.primaries, view.secondaries)
        if p in self._gone:
            return []
        if isinstance(content, Bid):
            return self._take_bid(p, content)
        if isinstance(content, Sheet) and len(content.relayed_rate) == view.secondaries:
            return [(_PRIMARIES, message)]
        if isinstance(content, Floors):
            floor = content.ranks.get(view.index, rules.NO_RANK)
            if floor <= self._ledger.rank(0):
                return []
            return self._status(auction.take_floor(self._ledger.book, self._grid, 0, floor, *self._state))
        raise MessageError(f"primary {p} sent a {type(content).__name__.lower()} message that does not fit")

    def _take_bid(self, p: int, bid: Bid) -> Outgoing:
        view, ledger = self._view, self._ledger
        if bid.number <= self._numbers[p]:
            return self._status(-1 if self._holders[0, 0] == p else p, Peer("primary", p))
        gain, cost = view.terms.money
        last = float(self._grid[0][bid.i]), float(self._grid[1][bid.j])
        reach = rules.secondary_value((float(view.own_rate[p]), cost, view.min_rate), *last)
        if -np.inf in (reach, rules.primary_value((bid.relayed_rate, gain, bid.min_rate), *last)):
            raise MessageError(f"primary {p} bid a contract that cannot be signed")
        self._numbers[p] = bid.number
        self._release(p)
        ledger.a[p, 0], ledger.primary_min[p] = bid.relayed_rate, bid.min_rate
        return self._status(auction.take_bid(ledger.book, self._grid, p, 0, reach, *self._state))

    def absent(self, peer: Peer) -> Outgoing:
        if peer.side == "primary":
            self._gone.add(peer.index)
            self._release(peer.index)
        return []

    @property
    def lease(self) -> Lease | None:
        holder, i, j = self._holders[0].tolist()
        return grid_lease(self._view.terms, holder, self._view.index, i, j) if holder >= 0 else None


class Proxy(GridAlgorithm):
    name, usual_rounds = "proxy", (3, 1.6, 1.8, 0.6)
    about_offers = "A bid names the furthest that its PT would go. The ST concedes for it only as far as rivals force."
    about_chart = " A bid shows its PT's limit."

    def message_bytes(self, primaries: int, secondaries: int) -> int:
        # Room for a bid, and for an ST's terms unless they are long: those are sent only once.
        return min(max(24, 4 + 9 * primaries), 40)

    def primary(self, view: PrimaryView, memory: dict[str, Any]) -> Agent:
        return ProxyPrimary(view)

    def secondary(self, view: SecondaryView, memory: dict[str, Any]) -> Agent:
        return ProxySecondary(view)

    def describe(self, message: bytes, sender: Peer) -> dict[str, Any]:
        content = unpack(message, self.grid)
        if isinstance(content, Bid):
            return {"kind": "bid", "number": content.number} | self.contract(content.i, content.j)
        if isinstance(content, Status):
            found: dict[str, object] = {"kind": "hold" if content.held else "refuse"}
            if content.held:
                found |= {"holder": int(-content.rank[1])} | self.contract(*content.held[1:])
            return found | ({"refused": content.refused[0]} if content.refused else {})
        return {"kind": type(content).__name__.lower()}

    def solve_many(self, books: Book, terms: MarketTerms, seed: int, epoch: int) -> Solved:
        return self.on_markets(auction.proxy_markets, books)

    @classmethod
    def explain(cls, told: Transcript) -> list[Message]:
        """An ST's answers are broadcasts that name nobody here. But a PT bids again only when it has lost."""
        last = {offer.primary: message for message, offer in told.offers}
        winners = {lease.secondary: lease.primary for lease in told.leases}
        for message, (p, s, _, _) in told.offers:
            if told.known.first_hop[p][s] is None:
                message.outcome = f"No lease: PT{p} and ST{s} lost contact."
            elif message is last[p] and not told.finished:
                message.outcome = "No lease: the negotiation did not finish."
            else:
                message.outcome = f"Outbid: rivals raised what ST{s} asks beyond this limit."
                message.outcome += f" It went to PT{winners[s]}." if winners.get(s, p) != p else ""
        for message, lease in told.last_offers():
            message.outcome = f"Leased, at price {lease.price:g} and share {lease.share:g}."
        return [message for message, _ in told.offers]
