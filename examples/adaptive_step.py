"""An algorithm of your own, as agents: each primary adapts its step (Bayat et al., Section V-F).

Small steps find better leases and take more offers. Here a primary doubles its step after an epoch in
which it sent more than ``target_offers``, and shrinks it after one in which it sent under half as many.
It concedes as in the paper, on price or share, whichever costs it less.

    relaylab run --set market.algorithm=examples/adaptive_step.py:AdaptiveStep \\
                 --set market.parameters.target_offers=6

The link delivers each pair's messages once and in order, so they need no numbers.
"""

import struct
from typing import Any

from relaylab.matching import (
    Agent,
    Algorithm,
    Lease,
    MarketError,
    MarketTerms,
    MessageError,
    Peer,
    PrimaryView,
    SecondaryView,
)

Outgoing = list[tuple[Peer, bytes]]

# Prices, shares and steps are whole thousandths, so both sides hold exactly the same numbers.
UNIT = 1000
SMALLEST_STEP, LARGEST_STEP = 10, 400
OFFER = struct.Struct("<HH")
HOLD, REFUSE = b"h", b"r"


def read_offer(message: bytes) -> tuple[float, float]:
    if len(message) != OFFER.size or max(OFFER.unpack(message)) > UNIT:
        raise MessageError("not an offer")
    price, share = OFFER.unpack(message)
    return price / UNIT, share / UNIT


class Primary(Agent):
    def __init__(self, view: PrimaryView, memory: dict[str, Any], target_offers: float) -> None:
        self.view, self.memory = view, memory
        step = memory.get("step", round(view.terms.share_step * UNIT))
        if memory.get("offers", 0) > target_offers:
            step *= 2
        elif memory.get("offers", target_offers) < target_offers / 2:
            step = step * 4 // 5
        memory.update(step=min(max(step, SMALLEST_STEP), LARGEST_STEP), offers=0)

        opening = round(view.terms.price_start * UNIT), round(view.terms.share_start * UNIT)
        self.standing = {s: opening for s in range(view.secondaries) if self.can_sign(s, opening)}
        self.asked: int | None = None
        self.held = False

    def can_sign(self, secondary: int, offer: tuple[int, int]) -> bool:
        # A missing link is NaN, which fails this comparison too.
        return min(offer) > 0 and offer[1] / UNIT * self.view.relayed_rate[secondary] >= self.view.min_rate

    def utility(self, secondary: int, offer: tuple[int, int]) -> float:
        return (offer[1] * self.view.relayed_rate[secondary] + offer[0] * self.view.terms.money[0]) / UNIT

    def start(self) -> Outgoing:
        def preference(s: int) -> tuple[float, float]:
            return self.view.priority[s], self.utility(s, self.standing[s])

        self.asked, self.held = max(self.standing, key=preference, default=None), False
        if self.asked is None:
            return []
        self.memory["offers"] += 1
        return [(Peer("secondary", self.asked), OFFER.pack(*self.standing[self.asked]))]

    def receive(self, peer: Peer, message: bytes) -> Outgoing:
        if message not in (HOLD, REFUSE):
            raise MessageError("not an answer")
        s = peer.index
        if s != self.asked:
            return []
        if message == HOLD:
            self.held = True
            return []
        (price, share), step = self.standing[s], self.memory["step"]
        choices = [x for x in ((price - step, share), (price, share - step)) if self.can_sign(s, x)]
        if not choices:
            return self.absent(peer)
        self.standing[s] = max(choices, key=lambda offer: self.utility(s, offer))
        return self.start()

    def absent(self, peer: Peer) -> Outgoing:
        self.standing.pop(peer.index, None)
        return self.start() if peer.index == self.asked else []

    @property
    def settled(self) -> bool:
        return self.held or self.asked is None

    @property
    def lease(self) -> Lease | None:
        if self.asked is None or not self.held:
            return None
        price, share = self.standing[self.asked]
        return Lease(self.view.index, self.asked, price / UNIT, share / UNIT)


class Secondary(Agent):
    def __init__(self, view: SecondaryView) -> None:
        self.view = view
        self.holding: Lease | None = None

    def rate(self, lease: Lease) -> float:
        return (1 - lease.share) * self.view.own_rate[lease.primary]

    def rank(self, lease: Lease) -> tuple[float, int]:
        return self.rate(lease) - self.view.terms.money[1] * lease.price, -lease.primary

    def receive(self, peer: Peer, message: bytes) -> Outgoing:
        offer = Lease(peer.index, self.view.index, *read_offer(message))
        can_sign = self.rate(offer) >= self.view.min_rate and self.rank(offer)[0] >= 0
        if not can_sign or (self.holding and self.rank(offer) < self.rank(self.holding)):
            return [(peer, REFUSE)]
        displaced, self.holding = self.holding, offer
        return [(peer, HOLD)] + ([(Peer("primary", displaced.primary), REFUSE)] if displaced else [])

    def absent(self, peer: Peer) -> Outgoing:
        if self.holding and self.holding.primary == peer.index:
            self.holding = None
        return []

    @property
    def lease(self) -> Lease | None:
        return self.holding


class AdaptiveStep(Algorithm):
    name = "adaptive step"

    def __init__(self, terms: MarketTerms) -> None:
        self.target_offers = terms.parameters.get("target_offers", 8)
        if not isinstance(self.target_offers, int | float) or self.target_offers < 1:
            raise MarketError("market.parameters.target_offers should be a number, 1 or more")

    def message_bytes(self, primaries: int, secondaries: int) -> int:
        return OFFER.size

    def primary(self, view: PrimaryView, memory: dict[str, Any]) -> Agent:
        return Primary(view, memory, self.target_offers)

    def secondary(self, view: SecondaryView, memory: dict[str, Any]) -> Agent:
        return Secondary(view)

    def describe(self, message: bytes, sender: Peer) -> dict[str, Any]:
        if sender.side == "secondary":
            return {"kind": "hold" if message == HOLD else "refuse"}
        price, share = read_offer(message)
        return {"kind": "offer", "price": price, "share": share}
