"""A match in words."""

import math
from collections.abc import Iterator
from typing import Any

from ...matching import BROADCAST, Lease, Peer, why_no_lease
from ...matching.algorithms import traits_of
from ...matching.market import held_promise
from ...scenario.network import peer_name
from ..match import Match


def _name(peer: Peer) -> str:
    if peer.side == "hub":
        return "hub"
    return f"all {peer_name(peer)[:2]}s" if peer.index == BROADCAST else peer_name(peer)


def _terms(price: float, share: float) -> str:
    return f"price {round(price, 9):g}, share {round(share, 9):g}"


def _worth(result: Match, primary: int, secondary: int, price: float, share: float) -> str:
    promise = result.market.promise(Lease(primary, secondary, price, share))
    return f"worth {promise.primary_utility:.4g} to PT{primary} and {promise.secondary_utility:.4g} to ST{secondary}"


def _refusal(result: Match, secondary: int, primary: int, price: float, share: float) -> str:
    promise = result.market.promise(Lease(primary, secondary, price, share))
    least = result.market.secondary_min_rate[secondary]
    if math.isnan(promise.secondary_rate):
        return "it has no link of its own on that band"
    if round(promise.secondary_rate, 9) < round(least, 9):
        return f"its rate would be {promise.secondary_rate:.4g}, below its minimum of {least:g}"
    if round(promise.secondary_utility, 9) < 0:
        return "the price is more than its rate is worth"
    return "it holds an offer that it ranks higher"


def _steps(result: Match) -> Iterator[str]:
    offers: dict[tuple[int, int], tuple[float, float]] = {}
    for number, (sender, recipient, content) in enumerate(result.outcome.steps, 1):
        rest: dict[str, Any] = {k: v for k, v in content.items() if k not in ("kind", "number")}
        kind = str(content.get("kind", "message"))
        parts = []
        if "holder" in rest:
            kind += f" PT{rest.pop('holder')}"
        if "price" in rest and "share" in rest:
            contract = rest.pop("price"), rest.pop("share")
            parts.append(("as far as " if kind == "bid" else "") + _terms(*contract))
            if (sender.side, recipient.side) == ("primary", "secondary") and recipient.index != BROADCAST:
                offers[sender.index, recipient.index] = contract
                parts.append(_worth(result, sender.index, recipient.index, *contract))
        elif kind == "refuse" and sender.side == "secondary" and (recipient.index, sender.index) in offers:
            parts.append(_refusal(result, sender.index, recipient.index, *offers[recipient.index, sender.index]))
        if "refused" in rest:
            parts.append(f"PT{rest.pop('refused')} is outbid")
        parts += [f"{key} {value}" for key, value in rest.items()]
        details = f": {'; '.join(parts)}" if parts else ""
        yield f"{number:6}  {_name(sender):>4} -> {_name(recipient):8} {kind}{details}"


def narrate(result: Match) -> Iterator[str]:
    """The lines that ``relaylab match`` prints for one market."""
    market, outcome = result.market, result.outcome
    yield f"{result.origin}: {market.primaries} x {market.secondaries}, {result.algorithm}"
    yield from _steps(result)
    for lease in outcome.leases:
        promise, way = held_promise(market, lease), market.way(lease)
        terms = _terms(lease.price, lease.share) + (f", by {way.protocol} with tau {way.tau:g}" if way else "")
        yield (
            f"  primary {lease.primary} leases to secondary {lease.secondary} at {terms}: "
            f"promised rates {promise.primary_rate:.4g} (direct {market.direct_rate[lease.primary]:.4g}) "
            f"and {promise.secondary_rate:.4g}"
        )
    unleased = sorted(set(range(market.primaries)) - {lease.primary for lease in outcome.leases})
    if unleased:
        yield f"  sending directly: {', '.join(f'primary {p}' for p in unleased)}"
        if not traits_of(result.algorithm).pins_leases and (result.explained or not outcome.leases):
            yield from (f"  {reason}" for reason in why_no_lease(market))
    for pair in (result.blocking_pairs or ()) if result.explained else ():
        yield f"  blocking pair: {_terms(pair.price, pair.share)} would be {_worth(result, *pair)}"
    totals = {
        "primary utility": f"{outcome.primary_utility:.6g}",
        "offers": outcome.offers,
        "blocking pairs": None if result.blocking_pairs is None else len(result.blocking_pairs),
        "cost of fairness": None if result.fairness_cost is None else f"{result.fairness_cost:.4g}",
    }
    yield "  " + ", ".join(f"{name} {value}" for name, value in totals.items() if value is not None)
