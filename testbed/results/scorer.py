"""Turns the notes of one epoch into its record: a line of epochs.jsonl. docs/results.md has the fields."""

import math
from collections import Counter
from collections.abc import Sequence
from statistics import fmean
from typing import Any

import numpy as np

from ...matching import Lease, LinkSnrs, Market, blocking_pairs, central, solve
from ..config.names import TIMEKEEPER, node_names
from ..protocol.plan import Plan
from ..protocol.rates import combined_db, to_db
from .negotiation import announced_rounds, judge
from .notes import EpochNotes, Truth
from .violations import count_violations

RECORD_FORMAT = 1

Record = dict[str, Any]


def record_head(plan: Plan, epoch: int, finished: bool, market: Market, leases: Sequence[Lease]) -> Record:
    """The part of a record from which ``relaylab match`` reworks its decisions."""
    return {
        "format": RECORD_FORMAT,
        "epoch": epoch,
        "finished": finished,
        "leases": [lease.to_json() for lease in leases],
        "seed": plan.seed,
        "market": plan.terms.model_dump(mode="json"),
        "relay": plan.relay.model_dump(mode="json"),
        "modem": plan.modem.to_json(),
        "snr_db": market.snrs.to_json(),
        "waited": list(market.waited),
    }


class Utilities:
    """Scores leases on every estimate made, so that partial knowledge and lost reports count against them."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._informed_terms = plan.terms.model_copy(update={"knowledge": "complete", "fairness": False})

    def of(self, epoch: int, market: Market, measured: LinkSnrs, leases: Sequence[Lease]) -> Record:
        plan = self._plan
        informed = Market.from_snr(measured, self._informed_terms, plan.rates)
        worth = [informed.promise(lease).primary_utility for lease in leases]
        utilities = {
            "blocking_pairs": None if plan.algorithm.name == "central" else len(blocking_pairs(market, leases)),
            "primary_utility": round(sum(value for value in worth if math.isfinite(value)), 9),
            "central_utility": round(central(informed, "primary_utility").primary_utility, 9),
        }
        if plan.terms.fairness and plan.terms.algorithm.isalpha():
            fair, unfair = (solve(m, None, plan.seed, epoch) for m in (market, market.without_fairness()))
            utilities["fairness_cost"] = round(unfair.primary_utility - fair.primary_utility, 9)
        return utilities


class Scorer:
    """The only one who may know the truth. Epochs must be scored in order."""

    def __init__(self, plan: Plan, truth: Truth | None) -> None:
        self._plan = plan
        self._truth = truth
        self._nodes = node_names(plan.primaries, plan.secondaries)
        self._time_s = 0.0
        # A lone packet may be sent in one epoch and arrive in the next.
        self._under_way: dict[str, Counter[str]] = {}
        self._utilities = Utilities(plan)

    def score(self, epoch: int, notes: EpochNotes) -> Record:
        plan, schedule = self._plan, self._plan.schedule
        notes.drop_other_incarnations()
        rounds = announced_rounds(plan, notes)
        negotiation = judge(plan, notes)
        market = Market.from_snr(negotiation.known, plan.terms, plan.rates, negotiation.waited)
        estimates = self._estimates(epoch, notes)
        measured = _as_snrs(plan, estimates)
        by_primary = {lease.primary: lease for lease in negotiation.leases}
        by_secondary = {lease.secondary: lease for lease in negotiation.leases}
        time_s, air_seconds = self._time_s, schedule.end(rounds or 0) / plan.band_rate
        self._time_s += air_seconds
        packets = [
            notes.last("closed", TIMEKEEPER),
            *(e for name in self._nodes for e in notes.all("done", name)),
        ]
        return {
            **record_head(plan, epoch, negotiation.finished, market, negotiation.leases),
            "time_s": round(time_s, 6),
            "air_seconds": air_seconds,
            "control_seconds": schedule.frame_at(rounds or 0) / plan.band_rate,
            "negotiation_seconds": schedule.shift(rounds or 0) / plan.band_rate,
            "rounds": rounds,
            "offers": negotiation.offers,
            "control_packets": sum(note.get("packets", 0) for note in packets),
            **count_violations(plan, rounds, negotiation.leases, notes.bursts),
            **self._utilities.of(epoch, market, measured, negotiation.leases),
            "primaries": [
                self._primary(p, by_primary.get(p), market, measured, notes, rounds or 0) for p in range(plan.primaries)
            ],
            "secondaries": [self._secondary(s, by_secondary.get(s), market, notes) for s in range(plan.secondaries)],
            "sync": {name: _sync(notes, name) for name in self._nodes if _sync(notes, name) != "locked"},
            "estimates": estimates,
            "trace": negotiation.trace,
        }

    def _estimates(self, epoch: int, notes: EpochNotes) -> list[dict[str, Any]]:
        schedule, estimates = self._plan.schedule, []
        for rx in self._nodes:
            for reading in notes.last("sounded", rx).get("readings", ()):
                tx = reading["tx"]
                window = (schedule.pt_soundings if tx[0] == "P" else schedule.st_soundings)[int(tx[2:])]
                true_db = self._truth and self._truth(tx, rx, reading["band"], epoch, window.at + window.length / 2)
                known = true_db is not None and math.isfinite(true_db)
                estimates.append({"rx": rx, **reading, "true_db": round(true_db or 0, 2) if known else None})
        return estimates

    def _delivery(self, tx: str, rx: str, notes: EpochNotes) -> Record:
        earlier, fresh = self._under_way.get(tx, Counter()), Counter[str]()
        for note in notes.all("sent", tx):
            fresh.update(note["digests"])
        bits = 0
        for note in notes.all("got", rx):
            for digest, size in note["packets"]:
                sent = fresh if fresh[digest] else earlier
                if sent[digest]:
                    sent[digest] -= 1
                    bits += 8 * size
        self._under_way[tx] = fresh
        return {
            "sent_bits": 8 * sum(note["bytes"] for note in notes.all("sent", tx)),
            "delivered_bits": bits,
            "delivered_rate": self._as_rate(bits),
            "slot_snr_db": _mean_db(notes.all("slot", rx), "snr_db"),
        }

    def _as_rate(self, bits: int) -> float:
        """In the market's unit: T times the bits for each symbol of the data frames, guards included."""
        return round(self._plan.terms.frame_length * bits / (self._plan.frames.samples / 2), 9)

    def _primary(
        self, p: int, lease: Lease | None, market: Market, measured: LinkSnrs, notes: EpochNotes, rounds: int
    ) -> Record:
        plan, commit = self._plan, notes.last("committed", f"PT{p}")
        delivery = self._delivery(f"PT{p}", f"PR{p}", notes)
        direct_bits = plan.modem.direct_bits(measured.direct[p])
        if commit.get("secondary") is not None:
            mode = "leased" if lease else "unmatched"
        else:
            mode = "direct" if commit.get("rate") else "lone" if delivery["sent_bits"] else "silent"
        record = {
            "mode": mode,
            "rate": commit.get("rate"),
            "minimum_rate": round(float(market.primary_min_rate[p]), 9),
            **delivery,
            "direct_bits": direct_bits,
            "direct_rate": self._as_rate(direct_bits),
        }
        if lease:
            hops = (
                measured.direct[p],
                measured.first_hop[p][lease.secondary],
                measured.second_hop[p][lease.secondary],
            )
            expected = plan.relay.protocol == "af" and None not in hops
            age = plan.schedule.frame_at(rounds) - plan.schedule.pt_soundings[p].at
            record |= {
                "secondary": lease.secondary,
                "promised_rate": round(market.promise(lease).primary_rate, 9),
                "payment": round(market.promise(lease).payment, 9),
                "estimate_age_s": round(age / plan.band_rate, 6),
                "expected_snr_db": round(combined_db(*hops), 2) if expected else None,
                "direct_slot_snr_db": _mean_db(notes.all("slot", f"PR{p}"), "direct_snr_db"),
            }
        return record

    def _secondary(self, s: int, lease: Lease | None, market: Market, notes: EpochNotes) -> Record:
        delivery, serving = self._delivery(f"ST{s}", f"SR{s}", notes), notes.last("serving", f"ST{s}")
        if lease is None:
            return {"mode": "silent", "delivered_bits": delivery["delivered_bits"]}
        return {
            "mode": "leased",
            "primary": lease.primary,
            "served": bool(serving),
            "rate": serving.get("rate"),
            "minimum_rate": round(float(market.secondary_min_rate[s]), 9),
            "promised_rate": round(float(np.nan_to_num(market.promise(lease).secondary_rate)), 9),
            "payment": round(market.promise(lease).payment, 9),
            **delivery,
        }


def _as_snrs(plan: Plan, estimates: list[dict[str, Any]]) -> LinkSnrs:
    """The market as the measuring nodes saw it, before any report could be lost."""
    heard = {
        (e["tx"], e["rx"], e["band"]): e["snr_db"]
        for e in estimates
        if e["bound"] != "floor" or (e["tx"][0], e["rx"][0]) == ("P", "P")
    }
    bands, users = range(plan.primaries), range(plan.secondaries)
    return LinkSnrs(
        direct=[heard.get((f"PT{p}", f"PR{p}", p)) for p in bands],
        first_hop=[[heard.get((f"PT{p}", f"ST{s}", p)) for s in users] for p in bands],
        second_hop=[[heard.get((f"ST{s}", f"PR{p}", p)) for s in users] for p in bands],
        own=[[heard.get((f"ST{s}", f"SR{s}", p)) for s in users] for p in bands],
    )


def _mean_db(slots: list[dict[str, Any]], key: str) -> float | None:
    snrs = [10 ** (slot[key] / 10) for slot in slots if slot[key] is not None]
    return round(to_db(fmean(snrs)), 2) if any(snrs) else None


def _sync(notes: EpochNotes, name: str) -> str:
    states = [note["state"] for note in notes.all("sync", name) if note["state"] != "searching"]
    return states[-1] if states else "lost"
