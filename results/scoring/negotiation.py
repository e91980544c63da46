"""Judges one epoch's negotiation: what the nodes knew, what they agreed, and whether they had finished."""

from dataclasses import dataclass

from ...matching import Lease, LinkSnrs, MarketTerms
from ...nodes.events import Closed, Committed, Knowledge, Negotiated
from ...nodes.plan import Plan
from ...nodes.relays.scheme import RelayScheme
from ...scenario.network import TIMEKEEPER, peer_name
from ..epoch_events import EpochEvents
from ..record import TraceRow


@dataclass(frozen=True)
class Negotiation:
    finished: bool
    leases: list[Lease]
    known: LinkSnrs
    waited: list[int]
    terms: MarketTerms
    """With the minimums that the nodes asked for."""
    offers: int
    trace: list[TraceRow]


def announced_rounds(plan: Plan, events: EpochEvents) -> int | None:
    """A timekeeper may be lost after it has announced the last round, so the primaries' word counts too."""
    endings = [events.last(Closed, TIMEKEEPER), *(events.last(Committed, f"PT{p}") for p in range(plan.primaries))]
    return next((ending.rounds for ending in endings if ending), None)


def scheme_of(plan: Plan, events: EpochEvents, primary: int) -> RelayScheme:
    commit = events.last(Committed, f"PT{primary}")
    return plan.phy.scheme_of(commit and commit.way)


def judge(plan: Plan, events: EpochEvents) -> Negotiation:
    pts, sts = [f"PT{n}" for n in range(plan.primaries)], [f"ST{n}" for n in range(plan.secondaries)]
    accounts = {name: one for name in (*pts, *sts, TIMEKEEPER) if (one := events.last(Negotiated, name))}
    gave_up = {frozenset((name, peer_name(peer))) for name, one in accounts.items() for peer in one.absent}
    spoke = {frozenset((name, peer_name(peer))) for name, one in accounts.items() for peer in one.exchanged}

    def cut(one: str, other: str) -> bool:
        return one not in accounts or other not in accounts or frozenset((one, other)) in gave_up

    def linked(pt: str, st: str) -> bool:
        if any((pt, st) == (f"PT{lease.primary}", f"ST{lease.secondary}") for lease in leases):
            return True
        if plan.market.algorithm.uses_hub:
            return not cut(pt, TIMEKEEPER) and not cut(st, TIMEKEEPER)
        return not cut(pt, st)

    def agreed(pt: str) -> bool:
        commit, secondary = events.last(Committed, pt), held[pt].secondary
        return (
            (fixed or held.get(f"ST{secondary}") == held[pt]) and commit is not None and commit.secondary == secondary
        )

    # Both sides hold a fixed lease from the start, whatever they hear of each other.
    fixed = plan.market.traits.pins_leases
    held = {name: one.lease for name, one in accounts.items() if one.lease and name != TIMEKEEPER}
    leases = [held[pt] for pt in pts if pt in held and agreed(pt)]
    finished = fixed or (
        any(pt in accounts for pt in pts)
        and all(one.idle or not plan.secondaries for one in accounts.values())
        and len(held) == 2 * len(leases)
        and not any(cut(*pair) for pair in spoke)
    )
    nothing = Knowledge(None, [None] * len(sts), [None] * len(sts), [None] * len(pts))
    knew = {name: accounts[name].knew if name in accounts else nothing for name in (*pts, *sts)}
    second = [list(knew[pt].second_hop) for pt in pts]
    snrs = LinkSnrs(
        direct=[knew[pt].direct for pt in pts],
        first_hop=[
            [db if linked(pt, st) else None for st, db in zip(sts, knew[pt].first_hop, strict=True)] for pt in pts
        ],
        own=[[knew[st].own[p] for st in sts] for p in range(len(pts))],
        **{"second_hop" if plan.market.terms.knowledge != "partial" else "second_hop_mean": second},
    )
    offers = sum(len(accounts[pt].said) for pt in pts if pt in accounts)
    trace = [
        (said.round, name, said.to and peer_name(said.to), said.kind, said.price, said.share)
        for name, one in accounts.items()
        for said in one.said
    ]
    waited = [knew[st].waited for st in sts]
    terms = plan.market.terms
    for key, names in (("primary_min_rate", pts), ("secondary_min_rate", sts)):
        if any(knew[name].min_rate for name in names):
            stated = getattr(terms, key)
            stated = stated if isinstance(stated, tuple) else (stated,) * len(names)
            asked = tuple(knew[name].min_rate or least for name, least in zip(names, stated, strict=True))
            terms = terms.model_copy(update={key: asked})
    return Negotiation(finished, leases, snrs, waited, terms, offers, sorted(trace, key=lambda row: row[0]))
