"""The market in which policies act: each PT makes one offer or none, and an ST takes the best that it can sign."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..common.errors import InputError
from ..matching import Agent, Algorithm, Lease, MarketTerms, Peer, PrimaryView, SecondaryView
from ..matching.agents import Outgoing, grid_lease
from ..matching.algorithms.paper import OFFER, Paper, PaperSecondary, read_answer
from ..matching.auction import Book
from ..matching.built_in import Solved
from ..matching.rules import clears, compiled, primary_value, secondary_value
from ..matching.terms import Floats, Grid
from ..matching.wire import whole
from .observing import Observation, Observer, features

Actions = NDArray[np.int64]


def choices(terms: MarketTerms, secondaries: int) -> tuple[int, int, int]:
    """How many values each of an action's numbers has: the secondary, with a last for none, the share and the price."""
    return secondaries + 1, len(terms.grid[1]), len(terms.grid[0])


def checked(given: Any, counts: tuple[int, int, int], *shape: int) -> Actions:
    actions = np.asarray(given)
    if actions.shape == (*shape, 3) and actions.dtype.kind in "iuf":
        whole_ = (
            np.nan_to_num(actions, nan=-1).astype(np.int64) if actions.dtype.kind == "f" else actions.astype(np.int64)
        )
        if ((whole_ == actions) & (whole_ >= 0) & (whole_ < counts)).all():
            return whole_
    raise InputError(
        f"an action should be three whole numbers from 0: a secondary up to {counts[0] - 1}, which means none, "
        f"a share up to {counts[1] - 1} and a price up to {counts[2] - 1}; not {given!r:.60}"
    )


def greedy(observation: Any, terms: MarketTerms) -> Actions:
    """The rule of the other primaries, for one observation or a batch.

    It goes to the relay that promises most, with the share nearest to 0.8 and the price nearest to 0.25.
    """
    prices, shares = terms.grid
    best = features(observation)["relayed_rate"].argmax(axis=-1)
    return np.stack(np.broadcast_arrays(best, abs(shares - 0.8).argmin(), abs(prices - 0.25).argmin()), axis=-1)


class _OneOffer(Agent):
    """An offer under the PT's own minimum is not made."""

    def __init__(self, view: PrimaryView, action: Actions) -> None:
        s, self._share, self._price = action.tolist()
        self._offer, self._is_held = grid_lease(view.terms, view.index, s, self._price, self._share), False
        party = (
            float(view.relayed_rate[s]) if s < view.secondaries else np.nan,
            view.terms.money[0],
            float(view.min_rate),
        )
        self._waits = primary_value(party, self._offer.price, self._offer.share) > -np.inf

    def start(self) -> Outgoing:
        return [(Peer("secondary", self._offer.secondary), whole(OFFER, 1, self._price, self._share))] * self._waits

    def receive(self, peer: Peer, message: bytes) -> Outgoing:
        self._waits, self._is_held = False, read_answer(message)[0]
        return []

    def absent(self, peer: Peer) -> Outgoing:
        if peer == Peer("secondary", self._offer.secondary):
            self._waits = self._is_held = False
        return []

    @property
    def settled(self) -> bool:
        return not self._waits

    @property
    def lease(self) -> Lease | None:
        return self._offer if self._is_held else None


class _Offers(Algorithm):
    """Its messages and its STs are those of ``paper``."""

    name = "policy"

    def __init__(self, choose: Callable[[PrimaryView, dict[str, Any]], Actions]) -> None:
        self._choose, self._terms = choose, MarketTerms()

    def message_bytes(self, primaries: int, secondaries: int) -> int:
        return Paper(self._terms).message_bytes(primaries, secondaries)

    def primary(self, view: PrimaryView, memory: dict[str, Any]) -> Agent:
        self._terms = view.terms
        return _OneOffer(view, self._choose(view, memory))

    def secondary(self, view: SecondaryView, memory: dict[str, Any]) -> Agent:
        return PaperSecondary(view)

    def describe(self, message: bytes, sender: Peer) -> dict[str, Any]:
        return Paper(self._terms).describe(message, sender)


def as_algorithm(policy: Callable[[Observation], Any]) -> Algorithm:
    """Makes an algorithm of a function from an observation to an action, which every PT then follows.

    Give it a name in a file, and set ``market.algorithm`` to ``file.py:name``.
    """
    if not callable(policy):
        raise InputError(f"as_algorithm takes a function from an observation to an action, not {policy!r:.60}")

    def choose(view: PrimaryView, memory: dict[str, Any]) -> Actions:
        observer = memory.get("observer") or memory.setdefault("observer", Observer(1, view.secondaries))
        return checked(policy(observer.see_view(view)), choices(view.terms, view.secondaries))

    return _Offers(choose)


@compiled
def _take_offers(books: Book, grid: Grid, actions: Actions) -> tuple[Any, Floats, Floats, Any]:
    a, b, primary_min, secondary_min, _, money = books
    runs, primaries, secondaries = a.shape
    partner, offers = np.full((runs, primaries), -1), np.zeros((runs, primaries), np.int64)
    price, share, values = np.zeros((runs, primaries)), np.zeros((runs, primaries)), np.zeros(primaries)
    for run, p in np.ndindex(runs, primaries):
        s, share[run, p], price[run, p] = actions[run, p, 0], grid[1][actions[run, p, 1]], grid[0][actions[run, p, 2]]
        if (
            s == secondaries
            or primary_value((a[run, p, s], money[0], primary_min[run, p]), price[run, p], share[run, p]) == -np.inf
        ):
            continue
        offers[run, p], holder = 1, -1
        values[p] = secondary_value((b[run, p, s], money[1], secondary_min[run, s]), price[run, p], share[run, p])
        for other in range(p):
            holder = other if partner[run, other] == s else holder
        if clears(values[p], p, (values[holder] if holder >= 0 else -np.inf, -float(holder))):
            partner[run, p] = s
            if holder >= 0:
                partner[run, holder] = -1
    return partner, price, share, offers


class Chosen(_Offers):
    """An environment's: it offers what it has been told, as ``actions`` [run, primary, 3]."""

    usual_rounds = 2, 0, 0, 0

    def __init__(self, terms: MarketTerms) -> None:
        super().__init__(lambda view, _: self.actions[self._run, view.index])
        self.actions, self._run, self._grid = np.zeros((1, 1, 3), np.int64), 0, terms.grid

    def solve_runs(self, books: Book) -> Solved:
        return _take_offers(books, self._grid, self.actions)

    def of_run(self, run: int) -> Algorithm:
        self._run = run
        return self
