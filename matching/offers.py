"""The messages of a negotiation as they were stored, and the rules by which an ST judged an offer."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from .links import LinkSnrs
from .market import Lease, Market
from .rules import secondary_value

NEXT_TO_NOTHING = 1e-4


@dataclass
class Message:
    """``to`` is None for a broadcast. ``outcome`` is empty where the record tells none."""

    round: int
    sender: str
    to: str | None
    kind: str
    price: float | None
    share: float | None
    outcome: str = ""

    @property
    def contract(self) -> Lease | None:
        """What it proposes, if it is from a PT to an ST."""
        if self.sender[:2] != "PT" or (self.to or "")[:2] != "ST" or self.price is None or self.share is None:
            return None
        return Lease(int(self.sender[2:]), int((self.to or "")[2:]), self.price, self.share)


Offers = list[tuple[Message, Lease]]


class Transcript(NamedTuple):
    """A negotiation as its record has it. ``market`` is what the nodes believed, if that can be worked out again."""

    messages: list[Message]
    known: LinkSnrs
    market: Market | None
    leases: list[Lease]
    finished: bool

    @property
    def offers(self) -> Offers:
        return [(message, offer) for message in self.messages if (offer := message.contract)]

    def last_offers(self) -> Iterator[tuple[Message, Lease]]:
        """Each lease, with the offer that it came of."""
        last = {offer.primary: (message, offer.secondary) for message, offer in self.offers}
        for lease in self.leases:
            if lease.primary in last and last[lease.primary][1] == lease.secondary:
                yield last[lease.primary][0], lease


def shortfall(rate: float, least: float) -> str:
    """A rate that is under a minimum. One that is next to nothing only rules out leases that carry nothing.

    >>> shortfall(0.09996, 0.1), shortfall(0.0, 2e-6)
    ('a rate of 0.09996, below its minimum of 0.1', 'nothing')
    """
    return "nothing" if least < NEXT_TO_NOTHING else "a rate of {}, below its minimum of {}".format(*apart(rate, least))


def apart(one: float, other: float) -> tuple[str, str]:
    """Two numbers, with digits enough to show that they differ.

    >>> apart(0.09996, 0.1), apart(12.345, 3.0)
    (('0.09996', '0.1'), ('12.3', '3'))
    """
    for form in (".3g", ".4g", ".6g", ".9g"):
        if (first := format(one, form)) != (second := format(other, form)):
            return first, second
    return f"{one:.3g}", f"{other:.3g}"


def value_to_st(market: Market, offer: Lease) -> float:
    """By the rule that its agent follows."""
    p, s, price, share = offer
    party = float(market.own_rate[p, s]), market.terms.money[1], float(market.secondary_min_rate[s])
    return secondary_value(party, float(price), float(share))


def objection(market: Market, offer: Lease) -> str | None:
    """Why the ST cannot sign, whatever else it is offered."""
    if value_to_st(market, offer) > -math.inf:
        return None
    rate = (1 - offer.share) * float(market.own_rate[offer.primary, offer.secondary])
    least = float(market.secondary_min_rate[offer.secondary])
    if math.isnan(rate):
        return f"ST{offer.secondary} knew of no link to its receiver on band {offer.primary}"
    if round(rate, 9) < round(least, 9):
        return f"it would get {shortfall(rate, least)}"
    return "it would pay {} for a rate of only {}".format(*apart(market.terms.money[1] * offer.price, rate))
