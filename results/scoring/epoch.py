"""The part of an epoch's record that follows from its market, whether or not anything was sent."""

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

from ...matching import Lease, LinkSnrs, Market, RelayTerms, blocking_pairs, central, solve
from ...matching.algorithms import is_built_in
from ...matching.market import held_promise, lease_json
from ...nodes.plan import Plan
from ..record import RECORD_FORMAT, EpochRecord, EstimateRecord, Exchange, LeaseRecord, UserRecord


class Agreed(NamedTuple):
    """``market`` is what the negotiating nodes knew, and ``measured`` every estimate that was made."""

    finished: bool
    leases: Sequence[Lease]
    market: Market
    measured: LinkSnrs
    ways: Sequence[RelayTerms | None]
    """Of each lease whose PT chose."""


def new_record(
    plan: Plan,
    epoch: int,
    time_s: float,
    agreed: Agreed,
    exchange: Exchange,
    users: tuple[list[UserRecord], list[UserRecord]],
    estimates: list[EstimateRecord],
) -> EpochRecord:
    """Leases are scored on every estimate made, so that partial knowledge and lost reports count against them."""
    finished, leases, market, measured, ways = agreed
    informed_terms = market.terms.model_copy(update={"knowledge": "complete", "fairness": False})
    informed = Market.from_snr(measured, informed_terms, plan.market.rates)
    promise = held_promise if plan.market.terms.pins_leases else Market.promise
    worth = [promise(informed, lease).primary_utility for lease in leases]
    record: EpochRecord = {
        "format": RECORD_FORMAT,
        "epoch": epoch,
        "finished": finished,
        "leases": [cast(LeaseRecord, lease_json(*one)) for one in zip(leases, ways, strict=True)],
        "seed": plan.seed,
        "market": market.terms.model_dump(mode="json"),
        "relay": plan.market.relay.model_dump(mode="json"),
        "modem": plan.phy.modem.to_json(),
        "snr_db": market.snrs.to_json(),
        "waited": list(market.waited),
        "time_s": round(time_s, 6),
        **exchange,
        "blocking_pairs": None if plan.market.traits.is_optimum else len(blocking_pairs(market, leases)),
        "primary_utility": round(sum(value for value in worth if math.isfinite(value)), 9),
        "central_utility": round(central(informed, "primary_utility").primary_utility, 9),
        "primaries": users[0],
        "secondaries": users[1],
        "estimates": estimates,
    }
    if plan.market.terms.fairness and is_built_in(plan.market.terms.algorithm):
        fair, unfair = (solve(m, None, plan.seed, epoch) for m in (market, market.without_fairness()))
        record["fairness_cost"] = round(unfair.primary_utility - fair.primary_utility, 9)
    return record
