"""What a selfish secondary did in an epoch, and what that gained it over honesty in that same epoch."""

from dataclasses import replace

from ...matching import Market, solve
from ...matching.algorithms import is_built_in
from ...matching.market import held_promise
from ...nodes.events import Behaved, Serving
from ...nodes.plan import Plan
from ..epoch_events import EpochEvents
from ..record import BehaviourRecord, EpochRecord


def add_behaviour(plan: Plan, record: EpochRecord, market: Market, events: EpochEvents) -> None:
    """Gives each selfish ST's record its ``behaviour``, and makes both sides' payments what was really paid."""
    for s, user in enumerate(record["secondaries"]):
        if f"ST{s}" not in plan.behaviours:
            continue
        # A fixed lease holds even if its ST was not there to decide.
        told = events.last(Behaved, f"ST{s}") or Behaved(0.0)
        pays = float(plan.behaviours[f"ST{s}"].settings.pays) if told.pays is None else told.pays
        served = user["mode"] == "leased" and events.last(Serving, f"ST{s}") is not None
        unfilled = 0 if served and "lead_share" in record["primaries"][user["primary"]] else plan.frames.delay
        user["behaviour"] = BehaviourRecord(
            report_bias_db=told.report_bias_db,
            frames=max(user.get("frames", plan.frames.count) - unfilled, 0) * served,
            withheld_frames=told.withheld * served,
            report_gain=_report_gain(plan, record["epoch"], market, s, told.report_bias_db),
        )
        if user["mode"] == "leased":
            owed = user["payment"]
            for side in (user, record["primaries"][user["primary"]]):
                side["payment"], side["unpaid"] = round(owed * pays, 9), round(owed * (1 - pays), 9)


def _report_gain(plan: Plan, epoch: int, market: Market, s: int, bias_db: float) -> float | None:
    """Its promised utility in this market, less that in the same market with its true first hops."""
    if not bias_db:
        return 0.0
    # A user's algorithm may have a memory, so asking it again would change it.
    if not is_built_in(plan.market.terms.algorithm):
        return None
    hops = [
        [db - bias_db if n == s and db is not None else db for n, db in enumerate(row)] for row in market.snrs.first_hop
    ]
    honest = Market.from_snr(replace(market.snrs, first_hop=hops), market.terms, market.rates, market.waited)

    def utility(one: Market) -> float:
        leases = solve(one, None, plan.seed, epoch).leases
        return sum(held_promise(one, lease).secondary_utility for lease in leases if lease.secondary == s)

    return round(utility(market) - utility(honest), 9)
