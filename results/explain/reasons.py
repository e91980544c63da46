"""Why each secondary went without a lease, from an epoch's record alone. What it does not tell is "not known"."""

import math
from enum import Enum
from functools import cached_property
from typing import NamedTuple

from ...matching import Lease, LinkSnrs, Market, MarketTerms
from ...matching.algorithms import traits_of
from ...matching.offers import apart, shortfall
from ...matching.rules import NO_RANK, best_contract
from ..record import EpochRecord, EstimateRecord

# Rates within this of each other are equal to the agents.
_TICK = 1e-9
# Noise can put a link that is this far above the floor at it.
_FLOOR_SPREAD_DB = 6.0


class Cause(Enum):
    """In order of how near the secondary came to a lease."""

    AWAY = "a node of its links had left, or had yet to join"
    UNHEARD = "a link was too weak to measure, or is missing"
    UNSOUNDED = "a link's pilots were not heard, though it was strong enough"
    CONTROL = "control packets were lost, or a node was away"
    WEAK_RELAY = "relaying through it would not give the primary its minimum rate"
    WEAK_OWN = "no share of the frame met both sides' minimum rates"
    GRID = "no price and share on offer suited both sides"
    NOT_LISTED = "market.leases does not name it"
    NOT_DRAWN = "the random draw did not pair it"
    UNFINISHED = "the negotiation did not finish"
    FAIRNESS = "another secondary had waited longer"
    RIVAL = "the primary did as well or better with another"
    ASSIGNED = "the best assignment left it out"
    PASSED_OVER = "the negotiation missed a contract that suited both"
    CHOICE = "a lease was possible, but the algorithm did not make it, for reasons that are not known"
    UNKNOWN = "the reason is not known"


_NEARNESS = {cause: number for number, cause in enumerate(Cause)}


class Reason(NamedTuple):
    cause: Cause
    text: str


def nearest(reasons: list[Reason]) -> Cause:
    """The cause on the band where a lease came nearest."""
    return max((reason.cause for reason in reasons), key=_NEARNESS.__getitem__)


class _Epoch:
    def __init__(self, record: EpochRecord, market: Market | None) -> None:
        self.record, self.market, self.traits = record, market, traits_of(record["market"]["algorithm"])
        self.known = market.snrs if market else LinkSnrs.from_json(record["snr_db"])
        self.estimates = {(one["tx"], one["rx"], one["band"]): one for one in record["estimates"]}
        self.leases = {lease["primary"]: Lease.from_json(lease) for lease in record["leases"]}
        sizes = self.known.primaries, self.known.secondaries
        self.drawn = self.traits.pairs_drawn(*sizes, record["seed"], record["epoch"])

    def reason(self, p: int, s: int) -> Reason:
        market = self.market
        if self.traits.pins_leases:
            return self._not_fixed(p, s)
        return (
            self._missing_link(p, s)
            or (market and self._no_contract(market, p, s))
            or self._not_chosen(p, s)
            or self._unknown(p)
        )

    def _not_fixed(self, p: int, s: int) -> Reason:
        pairs = {lease.secondary: lease.primary for lease in self.terms.fixed_leases()}
        if pairs.get(s) == p:
            return Reason(Cause.CONTROL, f"PT{p} sent no commit: it was away, or had lost the timekeeper")
        cause = Cause.CONTROL if s in pairs else Cause.NOT_LISTED
        return Reason(cause, f"market.leases does not pair it with PT{p}")

    @cached_property
    def terms(self) -> MarketTerms:
        return MarketTerms.model_validate(self.record["market"])

    def _missing_link(self, p: int, s: int) -> Reason | None:
        known, found, events = self.known, [], self.record.get("events", [])
        complete = self.record["market"]["knowledge"] != "partial"
        for name, tx, rx, table in (
            ("first hop", f"PT{p}", f"ST{s}", known.first_hop),
            ("second hop", f"ST{s}", f"PR{p}", known.second_hop if complete else known.second_hop_mean),
            ("own link", f"ST{s}", f"SR{s}", known.own),
        ):
            if table[p][s] is not None:
                continue
            link, estimate = f"its {name}, {tx} to {rx},", self.estimates.get((tx, rx, p))
            if away := [one["who"] for one in events if one["kind"] == "away" and one["who"] in (tx, rx)]:
                found.append(Reason(Cause.AWAY, f"{link} is missing: {away[0]} was away"))
            elif estimate and estimate["bound"] == "floor":
                cause, text = self._at_the_floor(link, estimate)
                found.append(Reason(cause, text + self._under_interference(p)))
            elif "trace" not in self.record:
                found.append(Reason(Cause.UNHEARD, f"{link} is missing from the capture"))
            elif estimate is None:
                found.append(Reason(Cause.CONTROL, f"{link} was not measured: {rx} took no part in the sounding"))
            else:
                text = f"{link} was measured, but its report or the contact between the nodes was lost"
                found.append(Reason(Cause.CONTROL, text + self._under_interference(known.primaries)))
        return min(found, key=lambda reason: _NEARNESS[reason.cause], default=None)

    def _under_interference(self, band: int) -> str:
        names = [one["who"] for one in self.record.get("events", []) if one.get("band") == band]
        where = "the control band" if band == self.known.primaries else f"band {band}"
        return f", while {' and '.join(names)} sent on {where}" * bool(names)

    def _at_the_floor(self, link: str, estimate: EstimateRecord) -> Reason:
        """A receiver hears the same of a weak link as of pilots that were never sent."""
        true_db, floor_db, tx = estimate["true_db"], estimate["snr_db"], estimate["tx"]
        if true_db is not None and floor_db is not None and true_db < floor_db + _FLOOR_SPREAD_DB:
            return Reason(Cause.UNHEARD, f"{link} was too weak to measure")
        if self.record.get("sync", {}).get(tx) == "lost":
            return Reason(Cause.CONTROL, f"{link} was not heard: {tx} was away or had lost the beacon")
        if true_db is None:
            return Reason(Cause.UNHEARD, f"{link} was not heard above the noise")
        return Reason(Cause.UNSOUNDED, f"{link} was not heard, though its true SNR was {true_db:.1f} dB")

    def _best(self, market: Market, p: int, s: int) -> float:
        """The PT's utility from its best contract on the grid that both can sign; −inf without one."""
        gain, cost = market.terms.money
        primary = float(market.relayed_rate[p, s]), gain, float(market.primary_min_rate[p])
        secondary = float(market.own_rate[p, s]), cost, float(market.secondary_min_rate[s])
        return best_contract(primary, secondary, market.terms.grid, p, NO_RANK)[2] * _TICK

    def _no_contract(self, market: Market, p: int, s: int) -> Reason | None:
        relayed, needed = market.relayed_rate[p, s], market.primary_min_rate[p]
        if relayed < needed - _TICK:
            return Reason(
                Cause.WEAK_RELAY, f"even with the whole frame, relaying would give PT{p} {shortfall(relayed, needed)}"
            )
        kept = min(needed / relayed, 1) if relayed else 0
        left, least = (1 - kept) * market.own_rate[p, s], market.secondary_min_rate[s]
        if left < least - _TICK:
            return Reason(
                Cause.WEAK_OWN,
                f"PT{p} needs {kept:.0%} of the frame, and the rest gives ST{s} {shortfall(left, least)}",
            )
        if self.traits.on_grid and self._best(market, p, s) == -math.inf:
            return Reason(Cause.GRID, "no price and share on the grid meet both minimums at a price that it can bear")
        return None

    def _not_chosen(self, p: int, s: int) -> Reason | None:
        market, lease = self.market, self.leases.get(p)
        if self.drawn is not None and not self.drawn[p, s]:
            return Reason(Cause.NOT_DRAWN, f"the draw did not pair it with PT{p}")
        if lease is None and not self.record["finished"]:
            return Reason(Cause.UNFINISHED, f"the negotiation did not finish, and left PT{p} without a lease")
        if market is None or not (self.traits.on_grid or self.traits.is_optimum):
            return None
        if lease and market.priority[p, lease.secondary] > market.priority[p, s]:
            return Reason(Cause.FAIRNESS, f"fairness made PT{p} put ST{lease.secondary} first, for its wait")
        if self.traits.is_optimum:
            text = f"the assignment with the highest {market.terms.objective.replace('_', ' ')} gave PT{p} to ST"
            return lease and Reason(Cause.ASSIGNED, f"{text}{lease.secondary}")
        best = self._best(market, p, s)
        if lease is None:
            return Reason(Cause.PASSED_OVER, f"PT{p} ended without a lease, though one worth {best:.3g} suited both")
        got, head = market.promise(lease).primary_utility, f"PT{p} leased to ST{lease.secondary} for a utility of"
        if got >= best - _TICK:
            return Reason(Cause.RIVAL, "{} {}; ST{s} could give it at most {}".format(head, *apart(got, best), s=s))
        text = "{} {}; the negotiation missed a contract with ST{s} worth {}".format(head, *apart(got, best), s=s)
        return Reason(Cause.PASSED_OVER, text)

    def _unknown(self, p: int) -> Reason:
        fact = f"PT{p} leased to ST{self.leases[p].secondary}" if p in self.leases else f"PT{p} did not lease"
        if self.market is None:
            return Reason(Cause.UNKNOWN, f"{fact}; why is not known: the nodes' rates cannot be worked out again")
        return Reason(Cause.CHOICE, f"both minimums could be met, but {fact}; why the algorithm chose so is not known")


def went_without(record: EpochRecord, market: Market | None) -> dict[int, list[Reason]]:
    """For each secondary without a lease, a reason on each primary's band. ``market`` is the believed one."""
    epoch, served = _Epoch(record, market), {lease["secondary"] for lease in record["leases"]}
    bands = range(len(record["primaries"]))
    return {s: [epoch.reason(p, s) for p in bands] for s in range(len(record["secondaries"])) if s not in served}
