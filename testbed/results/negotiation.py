"""Judges one epoch's negotiation: what the nodes knew, what they agreed, and whether they had finished."""

from dataclasses import dataclass
from typing import Any

from ...matching import Lease, LinkSnrs
from ..config.names import TIMEKEEPER
from ..protocol.plan import Plan
from .notes import EpochNotes

_PREFIX = {"primary": "PT", "secondary": "ST"}


@dataclass(frozen=True)
class Negotiation:
    """``trace`` has a row for each message: round, sender, recipient (None for all), kind, price, share."""

    finished: bool
    leases: list[Lease]
    known: LinkSnrs
    waited: list[int]
    offers: int
    trace: list[list[Any]]


def peer_name(side: str, index: int) -> str:
    return TIMEKEEPER if side == "hub" else f"{_PREFIX[side]}{index}"


def announced_rounds(plan: Plan, notes: EpochNotes) -> int | None:
    """A timekeeper may be lost after it has announced the last round, so the primaries' word counts too."""
    endings = [notes.last("closed", TIMEKEEPER), *(notes.last("committed", f"PT{p}") for p in range(plan.primaries))]
    return next((note["rounds"] for note in endings if note), None)


def judge(plan: Plan, notes: EpochNotes) -> Negotiation:
    pts, sts = [f"PT{n}" for n in range(plan.primaries)], [f"ST{n}" for n in range(plan.secondaries)]
    accounts = {name: note for name in (*pts, *sts, TIMEKEEPER) if (note := notes.last("negotiated", name))}
    gave_up = {frozenset((name, peer_name(*peer))) for name, note in accounts.items() for peer in note["absent"]}
    spoke = {frozenset((name, peer_name(*peer))) for name, note in accounts.items() for peer in note["exchanged"]}

    def cut(one: str, other: str) -> bool:
        return one not in accounts or other not in accounts or frozenset((one, other)) in gave_up

    def linked(pt: str, st: str) -> bool:
        if any((pt, st) == (f"PT{lease.primary}", f"ST{lease.secondary}") for lease in leases):
            return True
        if plan.algorithm.uses_hub:
            return not cut(pt, TIMEKEEPER) and not cut(st, TIMEKEEPER)
        return not cut(pt, st)

    held = {name: tuple(note["lease"]) for name, note in accounts.items() if note["lease"] and name != TIMEKEEPER}
    leases = [
        Lease(*held[pt])
        for pt in pts
        if pt in held
        and held.get(f"ST{held[pt][1]}") == held[pt]
        and notes.last("committed", pt).get("secondary") == held[pt][1]
    ]
    finished = (
        any(pt in accounts for pt in pts)
        and all(note["idle"] for note in accounts.values())
        and len(held) == 2 * len(leases)
        and not any(cut(*pair) for pair in spoke)
    )

    def known(pt: str, link: str) -> list[float | None]:
        return accounts[pt]["knew"][link] if pt in accounts else [None] * len(sts)

    first = [[db if linked(pt, st) else None for st, db in zip(sts, known(pt, "first_hop"), strict=True)] for pt in pts]
    second = [known(pt, "second_hop") for pt in pts]
    snrs = LinkSnrs(
        direct=[accounts[pt]["knew"]["direct"] if pt in accounts else None for pt in pts],
        first_hop=first,
        own=[[accounts[st]["knew"]["own"][p] if st in accounts else None for st in sts] for p in range(len(pts))],
        **{"second_hop" if plan.terms.knowledge == "complete" else "second_hop_mean": second},
    )
    waited = [accounts[st]["knew"]["waited"] if st in accounts else 0 for st in sts]
    offers = sum(len(accounts[pt]["said"]) for pt in pts if pt in accounts)
    trace = [
        [said["round"], name, said["to"] and peer_name(*said["to"]), said["kind"], said["price"], said["share"]]
        for name, note in accounts.items()
        for said in note["said"]
    ]
    return Negotiation(finished, leases, snrs, waited, offers, sorted(trace, key=lambda row: row[0]))
