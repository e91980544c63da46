"""``fixed``: the leases of ``market.leases``, whatever the links and the minimums."""

from typing import Any

import numpy as np

from ...common.errors import MessageError
from ..agents import Agent, Outgoing, Peer
from ..auction import Book
from ..built_in import BuiltIn, Solved
from ..market import Lease
from ..terms import MarketTerms
from ..views import PrimaryView, SecondaryView


class Holder(Agent):
    """Every node reads its lease from the terms, so there is nothing to say and nothing to lose."""

    def __init__(self, lease: Lease | None) -> None:
        self._lease = lease

    def receive(self, peer: Peer, message: bytes) -> Outgoing:
        raise MessageError(f"a message came from {peer.side} {peer.index}, but fixed leases are not negotiated")

    @property
    def lease(self) -> Lease | None:
        return self._lease


class Fixed(BuiltIn):
    name, pins_leases, usual_rounds = "fixed", True, (2, 0, 0, 0)
    about_offers = "There are no offers: the leases are those of market.leases."

    def __init__(self, terms: MarketTerms) -> None:
        self._leases = [Lease(**dict(entry)) for entry in terms.leases or ()]

    def message_bytes(self, primaries: int, secondaries: int) -> int:
        return 1

    def primary(self, view: PrimaryView, memory: dict[str, Any]) -> Agent:
        return Holder(next((lease for lease in self._leases if lease.primary == view.index), None))

    def secondary(self, view: SecondaryView, memory: dict[str, Any]) -> Agent:
        return Holder(next((lease for lease in self._leases if lease.secondary == view.index), None))

    def solve_many(self, books: Book, terms: MarketTerms, seed: int, epoch: int) -> Solved:
        partner = np.full(books[0].shape[:2], -1, np.int64)
        price, share = np.full(partner.shape, np.nan), np.full(partner.shape, np.nan)
        for entry in terms.fixed_leases():
            p = entry.primary
            partner[:, p], price[:, p], share[:, p] = entry.secondary, entry.price, entry.share
        return partner, price, share, np.zeros(partner.shape, np.int64)
