"""An epoch's offers in order, each with what became of it and why."""

import math
from collections import defaultdict, deque
from dataclasses import dataclass

from ...matching import Lease, LinkSnrs, Market
from ...matching.rules import secondary_value
from .believed import apart
from .record import EpochRecord

_NO_RATES = "Refused; why is not known, because the nodes' rates cannot be worked out again."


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


def _value(market: Market, offer: Lease) -> float:
    """To the ST, by the rule that its agent follows."""
    p, s, price, share = offer
    party = float(market.own_rate[p, s]), market.terms.money[1], float(market.secondary_min_rate[s])
    return secondary_value(party, float(price), float(share))


def _objection(market: Market, offer: Lease) -> str | None:
    """Why the ST cannot sign, whatever else it is offered."""
    if _value(market, offer) > -math.inf:
        return None
    rate = (1 - offer.share) * float(market.own_rate[offer.primary, offer.secondary])
    least = float(market.secondary_min_rate[offer.secondary])
    if math.isnan(rate):
        return f"ST{offer.secondary} knew of no link to its receiver on band {offer.primary}"
    if round(rate, 9) < round(least, 9):
        return "its rate would be {}, below its minimum of {}".format(*apart(rate, least))
    return "it would pay {} for a rate of only {}".format(*apart(market.terms.money[1] * offer.price, rate))


def _preference(market: Market | None, kept: Lease, lost: Lease) -> str:
    if market is None:
        return f"PT{kept.primary}'s offer, which it ranks higher"
    if _value(market, kept) == _value(market, lost):
        return f"PT{kept.primary}'s offer, which is worth the same and wins the tie by its lower number"
    more, less = apart(*(market.promise(offer).secondary_utility for offer in (kept, lost)))
    return f"PT{kept.primary}'s offer, worth {more} to it against {less}"


def _refusal(market: Market | None, offer: Lease, held: Lease | None) -> str:
    if market is None:
        return _NO_RATES
    if objection := _objection(market, offer):
        return f"Refused: {objection}."
    if held and (_value(market, held), -held.primary) > (_value(market, offer), -offer.primary):
        return f"Refused: it held {_preference(market, held, offer)}."
    return "Refused; why is not known."


def _paper(messages: list[Message], offers: Offers, market: Market | None) -> None:
    """An ST answers each offer once, in order. Right after a hold, it refuses the offer that it held before."""
    waiting: defaultdict[tuple[str, str | None], deque[tuple[Message, Lease]]] = defaultdict(deque)
    for message, offer in offers:
        waiting[message.sender, message.to].append((message, offer))
        message.outcome = "Not answered."
    held: dict[str, tuple[Message, Lease]] = {}
    displaced: dict[str, tuple[Message, Lease]] = {}
    for answer in (message for message in messages if message.sender[:2] == "ST"):
        st, queue = answer.sender, waiting[answer.to or "", answer.sender]
        before = displaced.pop(st, None)
        if before and answer.kind == "refuse" and answer.to == before[0].sender:
            before[0].outcome = f"Held, then dropped for {_preference(market, held[st][1], before[1])}."
        elif queue:
            message, offer = queue.popleft()
            if answer.kind == "refuse":
                message.outcome = _refusal(market, offer, held[st][1] if st in held else None)
                continue
            if st in held:
                displaced[st] = held[st]
            held[st], message.outcome = (message, offer), "Held, but it did not become a lease."


def _proxy(offers: Offers, record: EpochRecord) -> None:
    """An ST's answers are broadcasts that name nobody here. But a PT bids again only when it has lost."""
    last = {offer.primary: message for message, offer in offers}
    winners = {lease["secondary"]: lease["primary"] for lease in record["leases"]}
    known = LinkSnrs.from_json(record["snr_db"])
    for message, (p, s, _, _) in offers:
        if known.first_hop[p][s] is None:
            message.outcome = f"No lease: PT{p} and ST{s} lost contact."
        elif message is last[p] and not record["finished"]:
            message.outcome = "No lease: the negotiation did not finish."
        else:
            message.outcome = f"Outbid: rivals raised what ST{s} asks beyond this limit."
            message.outcome += f" It went to PT{winners[s]}." if winners.get(s, p) != p else ""


def offers_of(record: EpochRecord, market: Market | None) -> list[Message]:
    """The offers or bids of a built-in algorithm, and every message of any other. ``market`` is the believed one."""
    messages, algorithm = [Message(*row) for row in record.get("trace", ())], record["market"]["algorithm"]
    offers = [(message, offer) for message in messages if (offer := message.contract)]
    if algorithm in ("paper", "random"):
        _paper(messages, offers, market)
    elif algorithm == "proxy":
        _proxy(offers, record)
    else:
        for message, offer in offers:
            if objection := market and _objection(market, offer):
                message.outcome = f"Outside the ST's terms: {objection}."
        for message in messages:
            if message.kind == "refuse":
                message.outcome = "Why is not known: the algorithm is a user's."
        return messages
    last = {offer.primary: (message, offer.secondary) for message, offer in offers}
    for p, s, price, share in map(Lease.from_json, record["leases"]):
        if p in last and last[p][1] == s:
            terms = f", at price {price:g} and share {share:g}" * (algorithm == "proxy")
            last[p][0].outcome = f"Leased{terms}."
    return [message for message, _ in offers]
