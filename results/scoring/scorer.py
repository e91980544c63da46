"""Turns the events of an epoch on the air into its record."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

from ...channels.scenario_events import Course
from ...matching import Lease, LinkSnrs, Market
from ...matching.market import held_promise
from ...matching.tables import minimum
from ...nodes.events import Closed, Committed, Done, Event, Sent, Serving, Sounded, Spent, Synced
from ...nodes.plan import Plan
from ...nodes.schedules.schedule import Stretch
from ...scenario.keys import Scenario
from ...scenario.network import TIMEKEEPER, Link, link_snrs, node_names
from ..energy import EnergyScale
from ..epoch_events import TIMELESS, Burst, EpochEvents
from ..explain.shortfalls import Shortfalls, Side, Truth
from ..record import Energy, EpochRecord, EstimateRecord, Exchange, UserRecord
from . import breakdown
from .air_time import AirTime, overlap_of
from .breakdown import Covered
from .cheating import add_behaviour
from .delivery import LinkScorer
from .epoch import Agreed, new_record
from .flows import FlowScorer
from .negotiation import announced_rounds, judge, scheme_of
from .violations import LateBursts, count_violations, frames_of, goes_on, take_over_bursts

_MISSING_DB, _USUAL_SCALE = -100.0, EnergyScale()


class Scorer:
    """The only one who may know the truth. It gathers events for as long as their epoch is open.

    ``simulated`` is the scenario, where its channel and its radios' faults are what the run really has.
    """

    def __init__(
        self,
        plan: Plan,
        truth: Truth | None,
        simulated: Scenario | None = None,
        course: Course | None = None,
        scale: EnergyScale | None = _USUAL_SCALE,
    ) -> None:
        self._plan, self._truth, self._scale = plan, truth, scale
        self._shortfalls = Shortfalls(plan, truth, simulated, course)
        self._course = course
        self._nodes = node_names(plan.primaries, plan.secondaries)
        self._epoch, self._air_time = 0, AirTime(plan)
        self._open: defaultdict[int, EpochEvents] = defaultdict(EpochEvents)
        self._late = LateBursts(plan)
        self._flows = {sender: FlowScorer(flow) for sender, flow in plan.flows.items()}
        self._links = {name: LinkScorer(plan, name) for name in self._nodes if "T" in name}

    def hear(self, event: Event) -> None:
        if event.epoch >= self._epoch or isinstance(event, TIMELESS):
            self._open[max(event.epoch, self._epoch)].add(event)
        else:
            self._late.hear(event)

    def burst(self, burst: Burst) -> None:
        """One of a closed epoch is judged by that epoch's leases, and counted in the open one."""
        if burst.epoch < self._epoch:
            self._late.burst(burst, self._open[self._epoch])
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
        following = self._open[epoch + 1] if schedule.lag else EpochEvents()
        for told in (events, following):
            told.drop_other_incarnations()
        take_over_bursts(plan, events, following)
        rounds, negotiation, frames = (
            announced_rounds(plan, events),
            judge(plan, events),
            frames_of(plan, epoch, events, following),
        )
        market = Market.from_snr(negotiation.known, negotiation.terms, plan.market.rates, negotiation.waited)
        estimates = self._estimates(epoch, events)
        measured, effective = _as_snrs(plan, estimates, "snr_db"), _as_snrs(plan, estimates, "effective_snr_db")
        by_primary = {lease.primary: lease for lease in negotiation.leases}
        by_secondary = {lease.secondary: lease for lease in negotiation.leases}
        counters = [*events.all(Closed, TIMEKEEPER)[-1:], *(e for name in self._nodes for e in events.all(Done, name))]
        violations = count_violations(plan, rounds, negotiation.leases, events.bursts, frames, events)
        span = self._air_time.close(epoch, rounds, announced_rounds(plan, following), events)
        exchange: Exchange = {
            "air_seconds": span.air_seconds,
            "gap_seconds": round(span.gap_seconds, 6),
            "control_seconds": schedule.control_samples(rounds or 0) / plan.band_rate,
            "negotiation_seconds": (schedule.control_samples(rounds or 0) - schedule.control_samples(0))
            / plan.band_rate,
            "rounds": rounds,
            "offers": negotiation.offers,
            "control_packets": sum(event.packets for event in counters),
            "lease_violations": violations["lease_violations"],
            "stray_soundings": violations["stray_soundings"],
        }
        direct_db = _direct_db(plan, estimates)
        # If the next negotiation broke off, a lease held for as long as its nodes could be sure of their frames.
        whole = not frames or frames.frames == span.frames

        def covered(sender: str, lease: Lease | None) -> int:
            nodes = (f"PT{lease.primary}", f"ST{lease.secondary}") if lease else (sender,)
            told = [done.frames for node in nodes if (done := events.last(Done, node)) and done.frames]
            return span.frames if whole else min(told, default=span.frames)

        counts = {f"PT{p}": covered(f"PT{p}", by_primary.get(p)) for p in range(plan.primaries)}
        counts |= {f"ST{s}": covered(f"ST{s}", by_secondary.get(s)) for s in range(plan.secondaries)}
        users = (
            [
                self._primary(p, by_primary.get(p), market, direct_db[p], events, counts[f"PT{p}"])
                for p in range(plan.primaries)
            ],
            [
                self._secondary(s, by_secondary.get(s), market, events, counts[f"ST{s}"])
                for s in range(plan.secondaries)
            ],
        )
        for lease in negotiation.leases:
            stretch = schedule.stretch(epoch, rounds or 0, 0) if frames is None else frames
            count = counts[f"PT{lease.primary}"]
            stretch = stretch._replace(frames=count, end=stretch.at(count - 1) + plan.frames.length)
            self._follow_lease(lease, users, measured, effective, rounds or 0, stretch, events)
        ways = [scheme_of(plan, events, p).terms if plan.market.relay.chooses else None for p in by_primary]
        agreed = Agreed(negotiation.finished, negotiation.leases, market, effective, ways)
        record = new_record(plan, epoch, span.time_s, agreed, exchange, users, estimates)
        record["sync"] = {name: _sync(events, name) for name in self._nodes if _sync(events, name) != "locked"}
        add_behaviour(plan, record, market, events)
        record["trace"] = negotiation.trace
        record["outage_bps"] = plan.outage_bps
        if self._scale:
            record["energy"] = self._energy(events, self._scale)
        end = schedule.stretch(epoch, rounds or 0, announced_rounds(plan, following) or 0).end
        for p, user in enumerate(record["primaries"]):
            user["longest_gap_s"] = self._air_time.longest_gap_s(f"PT{p}", events.bursts, span.time_s, end)
        if schedule.lag:
            record["overlap"] = overlap_of(plan, rounds or 0, end)
        if self._course:
            going_on = self._course.going_on(epoch, end)
            if goes_on(events, following):
                known = {(one["kind"], one["who"]) for one in going_on}
                later = self._course.going_on(epoch + 1, end - schedule.end(rounds or 0))
                going_on += [one for one in later if (one["kind"], one["who"]) not in known]
            if going_on:
                record["events"] = going_on
        if self._flows:
            record["flows"] = {
                sender: flow.close(events, span.time_s, self._links[sender].owed)
                for sender, flow in self._flows.items()
            }
        return record

    def _energy(self, events: EpochEvents, scale: EnergyScale) -> dict[str, Energy]:
        energy = {name: Energy(data=0.0, relaying=0.0, control=0.0) for name in self._nodes}
        for role in (*self._nodes, TIMEKEEPER):
            for spent in events.all(Spent, role):
                its = energy[scale.node_of(role)]
                its[spent.use] += spent.energy * scale.power(role, spent.licensed)
        return {name: cast(Energy, {use: float(f"{its[use]:.6g}") for use in its}) for name, its in energy.items()}

    def _estimates(self, epoch: int, events: EpochEvents) -> list[EstimateRecord]:
        schedule, estimates = self._plan.schedule, []
        for rx in self._nodes:
            for reading in (one for sounded in events.all(Sounded, rx)[-1:] for one in sounded.readings):
                window = schedule.sounding(reading.tx)
                middle = window.at + window.length / 2
                true_db = self._truth and self._truth(reading.tx, rx, reading.band, epoch, middle)
                known = true_db is not None and math.isfinite(true_db)
                known_db = round((true_db or 0) - reading.back_off_db, 2) if known else None
                estimates.append(EstimateRecord(rx=rx, **vars(reading), true_db=known_db))
                if not reading.spread_db:
                    del estimates[-1]["spread_db"]
        return estimates

    def _primary(
        self, p: int, lease: Lease | None, market: Market, direct_db: float | None, events: EpochEvents, frames: int
    ) -> UserRecord:
        plan, commit = self._plan, events.last(Committed, f"PT{p}")
        delivery, rate = self._links[f"PT{p}"].close(self._epoch, events, frames), commit and commit.rate
        if commit and commit.secondary is not None:
            mode = "leased" if lease else "unmatched"
        else:
            mode = "direct" if rate else "lone" if delivery["sent_bits"] else "silent"
        direct_bits, opening_bits = plan.phy.modem.direct_bits(direct_db, frames), delivery.get("opening_bits", 0)
        direct_bits += opening_bits
        # What a primary did deliver by itself needs no estimate.
        if mode == "direct":
            direct_bits = delivery["delivered_bits"]
        elif mode != "leased":
            direct_bits = max(direct_bits, delivery["delivered_bits"])
        record: UserRecord = {
            "mode": mode,
            "rate": rate,
            **_minimums(
                minimum(plan.market.terms.primary_min_rate, p, market.direct_rate[p]), market.primary_min_rate[p]
            ),
            **delivery,
            "direct_bits": direct_bits,
            "direct_rate": breakdown.as_rate(plan, direct_bits - opening_bits, frames),
        }
        if lease:
            record |= {
                "secondary": lease.secondary,
                "promised_rate": round(held_promise(market, lease).primary_rate, 9),
                "payment": self._payment(market, lease, events, frames),
            }
        else:
            del record["direct_slot_snr_db"]
        return record

    def _secondary(self, s: int, lease: Lease | None, market: Market, events: EpochEvents, frames: int) -> UserRecord:
        delivery, serving = self._links[f"ST{s}"].close(self._epoch, events, frames), events.last(Serving, f"ST{s}")
        del delivery["direct_slot_snr_db"]
        minimums = _minimums(minimum(self._plan.market.terms.secondary_min_rate, s), market.secondary_min_rate[s])
        if lease is None:
            del delivery["sent_bits"], delivery["delivered_rate"], delivery["slot_snr_db"]
            return {"mode": "silent", **minimums, **delivery}
        return {
            "mode": "leased",
            "primary": lease.primary,
            "served": serving is not None,
            "rate": serving and serving.rate,
            **minimums,
            "promised_rate": round(held_promise(market, lease).secondary_rate, 9),
            "payment": self._payment(market, lease, events, frames),
            **delivery,
        }

    def _payment(self, market: Market, lease: Lease, events: EpochEvents, frames: int) -> float:
        """Where a lease stands through a negotiation, an ST pays only for the frames that it was there for."""
        st = f"ST{lease.secondary}"
        if self._plan.schedule.lag:
            frames = min(frames, done.frames if (done := events.last(Done, st)) else len(events.all(Sent, st)))
        return round(market.promise(lease).payment * frames / self._plan.frames.count, 9)

    def _follow_lease(
        self,
        lease: Lease,
        users: tuple[Sequence[UserRecord], Sequence[UserRecord]],
        measured: LinkSnrs,
        effective: LinkSnrs,
        rounds: int,
        stretch: Stretch,
        events: EpochEvents,
    ) -> None:
        """Adds to both sides' records where their rates went."""
        plan, (p, s) = self._plan, lease[:2]
        pt, pr, st, primary, secondary = f"PT{p}", f"PR{p}", f"ST{s}", users[0][p], users[1][s]
        found = _of_pair(measured, p, s)
        *usable_db, usable_own_db = (_MISSING_DB if snr_db is None else snr_db for snr_db in _of_pair(effective, p, s))
        commit = events.last(Committed, pt)
        primary["extra_margin_db"] = extra_db = commit.extra_margin_db if commit else 0.0
        usable = usable_db[0], usable_db[1] - extra_db, usable_db[2] - extra_db
        direct_db, first_db, second_db, own_db = (_MISSING_DB if snr_db is None else snr_db for snr_db in found)
        hops = direct_db, first_db, second_db
        expected_db, scheme = None, scheme_of(plan, events, p)
        if None not in found[:3]:
            expected_db = scheme.snr_db_with(commit.setting, *hops) if commit else scheme.expected_snr_db(*hops)
        covered = Covered(stretch.frames, scheme, commit.lead_share if commit else 0.0)
        if covered.lead_share:
            primary["lead_share"] = covered.lead_share
        age = stretch.at(0) - plan.schedule.sounding(f"PT{p}").at
        primary["estimate_age_s"] = round(age / plan.band_rate, 6)
        primary["expected_snr_db"] = None if expected_db is None else round(expected_db, 2)
        rate, own_rate = (
            plan.phy.code.rate_named(primary["rate"] or ""),
            plan.phy.code.choose_rate(usable_own_db, plan.phy.margin_db),
        )
        own_rate = plan.phy.code.rate_named(name) if (name := secondary["rate"]) else own_rate
        primary["breakdown"] = breakdown.of_primary(plan, lease, rate, hops, usable, covered)
        secondary["breakdown"] = breakdown.of_secondary(plan, lease, own_rate, own_db, usable_own_db, covered)
        readings = (one for sounded in events.all(Sounded, f"SR{s}")[-1:] for one in sounded.readings)
        back_off_db = next((one.back_off_db for one in readings if one.band == p), 0)
        own_bits = breakdown.secondary_bits(plan, lease, own_rate, covered)
        sides = (
            Side(
                p,
                s,
                stretch,
                [(pt, pr), (pt, st), (st, pr)],
                hops,
                rate,
                breakdown.primary_bits(plan, lease, rate, covered),
                scheme,
            ),
            Side(p, s, stretch, [(st, f"SR{s}")], [own_db], own_rate, own_bits, scheme, back_off_db),
        )
        spread = any(
            one.spread_db for node in (pr, st, f"SR{s}") for told in events.all(Sounded, node) for one in told.readings
        )
        for side, user in zip(sides, (primary, secondary), strict=True):
            # A first rate that is a bet leaves room for its retries.
            if spread and user["promised_rate"] < user["breakdown"]["overhead"]:
                side = replace(
                    side, held_bits=math.ceil(side.held_bits * user["promised_rate"] / user["breakdown"]["overhead"])
                )
            if why := self._shortfalls.explain(side, user, self._epoch, rounds, events):
                user["shortfall"] = why


def _minimums(stated: float, asked: float) -> UserRecord:
    record: UserRecord = {"minimum_rate": round(float(stated), 9)}
    if asked > stated:
        record["asked_rate"] = round(float(asked), 9)
    return record


def _direct_db(plan: Plan, estimates: list[EstimateRecord]) -> list[float | None]:
    """Each direct link as it was measured. At the floor that says only that it is weaker, so the truth stands in."""
    made = {e["band"]: e for e in estimates if e["tx"].startswith("PT") and e["rx"].startswith("PR")}
    found = (made.get(primary) for primary in range(plan.primaries))
    return [e and (e["true_db"] if e["bound"] == "floor" else e.get("effective_snr_db")) for e in found]


def _of_pair(snrs: LinkSnrs, p: int, s: int) -> tuple[float | None, ...]:
    return snrs.direct[p], snrs.first_hop[p][s], snrs.second_hop[p][s], snrs.own[p][s]  # pyright: ignore[reportOptionalSubscript]


def _as_snrs(plan: Plan, estimates: list[EstimateRecord], key: str) -> LinkSnrs:
    """The market as the measuring nodes saw it, before any report could be lost. No direct link is missing."""
    made = {(e["tx"], e["rx"], e["band"]): e for e in estimates}

    def heard_db(link: Link) -> float | None:
        estimate = made.get((link.tx, link.rx, link.primary))
        return estimate.get(key) if estimate and (estimate["bound"] != "floor" or link.kind == "direct") else None

    return link_snrs(plan.primaries, plan.secondaries, heard_db)


def _sync(events: EpochEvents, name: str) -> str:
    states = [event.state for event in events.all(Synced, name) if event.state != "searching"]
    return states[-1] if states else "lost"
