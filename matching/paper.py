"""``paper``: the offers and concessions of Bayat et al., Tables II and III; and ``random``, their baseline.

An offer is (OFFER, number, i, j); its answer is (HOLD or REFUSE, number). A refusal may follow a hold.
"""

from typing import Any

import numpy as np

from . import rules
from .agents import Agent, GridAlgorithm, Outgoing, Peer, expect_sender, grid_lease
from .errors import MessageError
from .market import Lease
from .terms import Floats, Grid
from .views import PrimaryView, SecondaryView
from .wire import Reader, whole

OFFER, HOLD, REFUSE = range(3)


def _read_offer(message: bytes, grid: Grid) -> tuple[int, int, int]:
    reader = Reader(message)
    reader.whole(OFFER + 1)
    offer = reader.whole(), reader.whole(len(grid[0])), reader.whole(len(grid[1]))
    reader.end()
    return offer


def _read_answer(message: bytes) -> tuple[bool, int]:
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
        held, number = _read_answer(message)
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


class Paper(GridAlgorithm):
    name = "paper"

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
        held, number = _read_answer(message)
        return {"kind": "hold" if held else "refuse", "number": number}


def _mix(x: np.ndarray) -> np.ndarray:
    """The SplitMix64 step. Unlike a NumPy generator's shuffle, it is the same in every version."""
    x = x + np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ x >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ x >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return x ^ x >> np.uint64(31)


def random_pairs(primaries: int, secondaries: int, seed: int, epoch: int, epochs: int = 1) -> np.ndarray:
    """Whether each pair is drawn, [epoch, primary, secondary], for consecutive epochs."""
    start = _mix(np.array([seed % 2**64], np.uint64)) + np.uint64(epoch % 2**64)
    streams = _mix(start + np.arange(epochs, dtype=np.uint64))
    keys = _mix(streams[:, None] + np.arange(max(primaries, secondaries), dtype=np.uint64))
    return np.argsort(keys, axis=1)[:, :primaries, None] == np.arange(secondaries)


class Random(Paper):
    name = "random"

    def primary(self, view: PrimaryView, memory: dict[str, Any]) -> Agent:
        drawn = random_pairs(view.primaries, view.secondaries, view.seed, view.epoch)[0, view.index]
        return PaperPrimary(view, np.where(drawn, view.relayed_rate, np.nan))
