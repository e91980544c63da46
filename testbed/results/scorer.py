"""Turns the events of an epoch on the air into its record."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from statistics import fmean
from typing import Any

import numpy as np

from ...matching import Lease, LinkSnrs, Market
from ..config.names import TIMEKEEPER, kind_and_index, node_names
from ..protocol.events import Closed, Committed, Done, Event, Got, Sent, Serving, SlotMeasured, Sounded, Synced
from ..protocol.links import Link, link_snrs
from ..protocol.plan import Plan
from ..protocol.snrs import to_db
from .epoch_events import TIMELESS, Burst, EpochEvents
from .negotiation import announced_rounds, judge
from .record import Agreed, EpochRecord, EstimateRecord, Exchange, UserRecord, new_record
from .violations import LateBursts, count_violations

Truth = Callable[[str, str, int, int, float], float | None]
"""A link's true SNR in dB, from (tx, rx, band, epoch, samples into the epoch); None where nobody knows it."""


class Scorer:
    """The only one who may know the truth. It gathers events for as long as their epoch is open."""

    def __init__(self, plan: Plan, truth: Truth | None) -> None:
        self._plan, self._truth = plan, truth
        self._nodes = node_names(plan.primaries, plan.secondaries)
        self._epoch, self._time_s = 0, 0.0
        self._open: defaultdict[int, EpochEvents] = defaultdict(EpochEvents)
        self._late = LateBursts(plan)
        # A lone packet may be sent in one epoch and arrive in the next.
        self._under_way: dict[str, Counter[str]] = {}

    def hear(self, event: Event) -> None:
        if event.epoch >= self._epoch or isinstance(event, TIMELESS):
            self._open[max(event.epoch, self._epoch)].add(event)
        else:
            self._late.hear(event)

    def burst(self, burst: Burst) -> None:
        """One of a closed epoch is judged by that epoch's leases, and counted in the open one."""
        if burst.epoch < self._epoch:
            self._late.burst(burst)
        else:
            self._open[burst.epoch].bursts.append(burst)

    def close_epoch(self) -> EpochRecord:
        epoch, events = self._epoch, self._open.pop(self._epoch, EpochEvents())
        record, late = self._score(epoch, events), self._late.close(epoch, events)
        record["lease_violations"] += late["lease_violations"]
        record["stray_soundings"] += late["stray_soundings"]
        self._epoch += 1
        return record

    def _score(self, epoch: int, events: EpochEvents) -> EpochRecord:
        plan, schedule = self._plan, self._plan.schedule
        events.drop_other_incarnations()
        rounds, negotiation = announced_rounds(plan, events), judge(plan, events)
        market = Market.from_snr(negotiation.known, plan.terms, plan.rates, negotiation.waited)
        estimates = self._estimates(epoch, events)
        measured = _as_snrs(plan, estimates)
        by_primary = {lease.primary: lease for lease in negotiation.leases}
        by_secondary = {lease.secondary: lease for lease in negotiation.leases}
        counters = [*events.all(Closed, TIMEKEEPER)[-1:], *(e for name in self._nodes for e in events.all(Done, name))]
        violations = count_violations(plan, rounds, negotiation.leases, events.bursts)
        exchange: Exchange = {
            "air_seconds": schedule.end(rounds or 0) / plan.band_rate,
            "control_seconds": schedule.frame_at(rounds or 0) / plan.band_rate,
            "negotiation_seconds": schedule.shift(rounds or 0) / plan.band_rate,
            "rounds": rounds,
            "offers": negotiation.offers,
            "control_packets": sum(event.packets for event in counters),
            "lease_violations": violations["lease_violations"],
            "stray_soundings": violations["stray_soundings"],
        }
        users = (
            [self._primary(p, by_primary.get(p), market, measured, events, rounds or 0) for p in range(plan.primaries)],
            [self._secondary(s, by_secondary.get(s), market, events) for s in range(plan.secondaries)],
        )
        agreed = Agreed(negotiation.finished, negotiation.leases, market, measured)
        record = new_record(plan, epoch, self._time_s, agreed, exchange, users, estimates)
        record["sync"] = {name: _sync(events, name) for name in self._nodes if _sync(events, name) != "locked"}
        record["trace"] = negotiation.trace
        self._time_s += exchange["air_seconds"]
        return record

    def _estimates(self, epoch: int, events: EpochEvents) -> list[EstimateRecord]:
        schedule, estimates = self._plan.schedule, []
        for rx in self._nodes:
            for reading in (one for sounded in events.all(Sounded, rx)[-1:] for one in sounded.readings):
                kind, index = kind_and_index(reading.tx)
                window = (schedule.pt_soundings if kind == "PT" else schedule.st_soundings)[index]
                middle = window.at + window.length / 2
                true_db = self._truth and self._truth(reading.tx, rx, reading.band, epoch, middle)
                known_db = round(true_db or 0, 2) if true_db is not None and math.isfinite(true_db) else None
                estimates.append(EstimateRecord(rx=rx, **vars(reading), true_db=known_db))
        return estimates

    def _delivery(self, tx: str, rx: str, events: EpochEvents) -> UserRecord:
        earlier, fresh = self._under_way.get(tx, Counter()), Counter[str]()
        for sent in events.all(Sent, tx):
            fresh.update(sent.digests)
        bits = 0
        for digest, size in (packet for got in events.all(Got, rx) for packet in got.packets):
            pool = fresh if fresh[digest] else earlier
            if pool[digest]:
                pool[digest] -= 1
                bits += 8 * size
        self._under_way[tx] = fresh
        return {
            "sent_bits": 8 * sum(sent.bytes for sent in events.all(Sent, tx)),
            "delivered_bits": bits,
            "delivered_rate": self._as_rate(bits),
            "slot_snr_db": _mean_db(slot.snr_db for slot in events.all(SlotMeasured, rx)),
        }

    def _as_rate(self, bits: int) -> float:
        """In the market's unit: T times the bits for each symbol of the data frames, guards included."""
        return round(self._plan.terms.frame_length * bits / (self._plan.frames.samples / 2), 9)

    def _primary(
        self, p: int, lease: Lease | None, market: Market, measured: LinkSnrs, events: EpochEvents, rounds: int
    ) -> UserRecord:
        plan, commit = self._plan, events.last(Committed, f"PT{p}")
        delivery, rate = self._delivery(f"PT{p}", f"PR{p}", events), commit and commit.rate
        direct_bits = plan.modem.direct_bits(measured.direct[p])
        if commit and commit.secondary is not None:
            mode = "leased" if lease else "unmatched"
        else:
            mode = "direct" if rate else "lone" if delivery["sent_bits"] else "silent"
        record: UserRecord = {
            "mode": mode,
            "rate": rate,
            "minimum_rate": round(float(market.primary_min_rate[p]), 9),
            **delivery,
            "direct_bits": direct_bits,
            "direct_rate": self._as_rate(direct_bits),
        }
        if lease:
            hops: Any = (
                measured.direct[p],
                *(hop[p][lease.secondary] for hop in (measured.first_hop, measured.second_hop)),
            )
            expected_db = None if None in hops else plan.scheme.expected_snr_db(*hops)
            age = plan.schedule.frame_at(rounds) - plan.schedule.pt_soundings[p].at
            record |= {
                "secondary": lease.secondary,
                "promised_rate": round(market.promise(lease).primary_rate, 9),
                "payment": round(market.promise(lease).payment, 9),
                "estimate_age_s": round(age / plan.band_rate, 6),
                "expected_snr_db": None if expected_db is None else round(expected_db, 2),
                "direct_slot_snr_db": _mean_db(slot.direct_snr_db for slot in events.all(SlotMeasured, f"PR{p}")),
            }
        return record

    def _secondary(self, s: int, lease: Lease | None, market: Market, events: EpochEvents) -> UserRecord:
        delivery, serving = self._delivery(f"ST{s}", f"SR{s}", events), events.last(Serving, f"ST{s}")
        if lease is None:
            return {"mode": "silent", "delivered_bits": delivery["delivered_bits"]}
        return {
            "mode": "leased",
            "primary": lease.primary,
            "served": serving is not None,
            "rate": serving and serving.rate,
            "minimum_rate": round(float(market.secondary_min_rate[s]), 9),
            "promised_rate": round(float(np.nan_to_num(market.promise(lease).secondary_rate)), 9),
            "payment": round(market.promise(lease).payment, 9),
            **delivery,
        }


def _as_snrs(plan: Plan, estimates: list[EstimateRecord]) -> LinkSnrs:
    """The market as the measuring nodes saw it, before any report could be lost. No direct link is missing."""
    made = {(e["tx"], e["rx"], e["band"]): e for e in estimates}

    def heard_db(link: Link) -> float | None:
        estimate = made.get((link.tx, link.rx, link.primary))
        return estimate["snr_db"] if estimate and (estimate["bound"] != "floor" or link.kind == "direct") else None

    return link_snrs(plan.primaries, plan.secondaries, heard_db)


def _mean_db(snrs_db: Iterable[float | None]) -> float | None:
    snrs = [10 ** (snr_db / 10) for snr_db in snrs_db if snr_db is not None]
    return round(to_db(fmean(snrs)), 2) if any(snrs) else None


def _sync(events: EpochEvents, name: str) -> str:
    states = [event.state for event in events.all(Synced, name) if event.state != "searching"]
    return states[-1] if states else "lost"
