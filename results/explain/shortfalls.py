"""Says why a lease delivered under half of what its slots hold."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from ...channels.scenario_events import Course
from ...modem import Rate
from ...nodes.events import Behaved, Done, Missed, Serving, SlotMeasured, Synced
from ...nodes.ladder import pinned_rate
from ...nodes.plan import Plan
from ...nodes.receiver import PACKET_CODE
from ...nodes.relays.scheme import RelayScheme
from ...nodes.schedules.schedule import Stretch
from ...scenario.keys import Scenario
from ...scenario.network import TIMEKEEPER
from ..epoch_events import EpochEvents
from ..record import UserRecord
from .distortion import distortions

Truth = Callable[[str, str, int, int, float], float | None]
"""A link's true SNR in dB, from (tx, rx, band, epoch, samples into the epoch); None where nobody knows it."""

_CONTROL_DB = PACKET_CODE.rate_named("qpsk-1/2").threshold_db
# A rate loses some packets this far under its threshold, and half of them a decibel lower.
_SLACK_DB = 1.0
_MOMENTS = 40


@dataclass(frozen=True)
class Side:
    """One side of a lease. ``links`` are its (tx, rx): direct and both hops, or the secondary's own."""

    primary: int
    secondary: int
    stretch: Stretch
    links: Sequence[tuple[str, str]]
    measured_db: Sequence[float]
    rate: Rate
    held_bits: int
    scheme: RelayScheme
    back_off_db: int = 0

    @property
    def receiver(self) -> str:
        return self.links[0][1]


class Shortfalls:
    """``simulated`` is the scenario, where its channel and its radios' faults are what the run really had."""

    def __init__(
        self, plan: Plan, truth: Truth | None, simulated: Scenario | None, course: Course | None = None
    ) -> None:
        self._plan, self._truth, self._simulated, self._course = plan, truth, simulated, course

    def explain(self, side: Side, user: UserRecord, epoch: int, rounds: int, events: EpochEvents) -> str | None:
        if not side.held_bits:
            if away := self._happened(side, epoch)[0]:
                return "; also ".join(away)
            mend = "its part of the frame" if self._plan.market.terms.pins_leases else "its minimum rate"
            return f"its slot was too short for a packet; raise frame.symbols, or {mend}"
        if 2 * (user["delivered_bits"] - user.get("opening_bits", 0)) >= side.held_bits:
            return None
        away, interference = self._happened(side, epoch)
        causes = away or list(self._absences(side, user, epoch, rounds, events))
        if not causes and len(side.links) > 1 and (told := events.last(Behaved, f"ST{side.secondary}")):
            causes = list(self._cheats(side, user, told, epoch))
        causes = causes or interference + self._links(side, epoch)
        if causes:
            return "; also ".join(dict.fromkeys(causes))
        arrived = "could not be found" if user["slot_snr_db"] is None else f"read {user['slot_snr_db']:.1f} dB"
        return (
            f"its slots {arrived}, though the soundings were enough for {side.rate.name}; "
            "look for clipping, interference or a link that changed"
        )

    def _happened(self, side: Side, epoch: int) -> tuple[list[str], list[str]]:
        """What the scenario's events did to it: who was away, and what interfered."""
        course, schedule = self._course, self._plan.schedule
        if course is None:
            return [], []
        nodes = dict.fromkeys([f"PT{side.primary}", *(node for link in side.links for node in link)])
        # Events that are timed in epochs meet its frames in the epoch among whose slots those lie.
        spans = [(epoch, 0, side.stretch.end)] + [(epoch + 1, 0, schedule.end(0))] * (
            schedule.lag and epoch + 1 < schedule.epochs
        )
        away = list(dict.fromkeys(node for span in spans for node in course.absent(nodes, *span)))
        causes = [f"{node} was away, as [[events]] has it" for node in away]
        needed = spans if schedule.lag else [(epoch, 0, side.stretch.at(0))]
        if not away and any(course.absent([course.timekeeper], *span) for span in needed):
            causes = [f"the timekeeper's node, {course.timekeeper}, was away, as [[events]] has it"]
        receivers = [rx for _, rx in side.links]
        return causes, [words for span in spans for words in course.interference(receivers, side.primary, *span)]

    def _absences(self, side: Side, user: UserRecord, epoch: int, rounds: int, events: EpochEvents) -> Iterator[str]:
        pt, st, frames = f"PT{side.primary}", f"ST{side.secondary}", self._plan.frames
        at = self._plan.schedule.commits(side.primary, rounds)[0].at
        for node in (st, side.receiver):
            missed = events.all(Missed, node)
            if any(one.what == "commit" and one.sender == pt for one in missed):
                yield f"{node} missed the commit: {self._control(pt, node, epoch, at)}"
            elif any(one.what == "end of the negotiation" for one in missed):
                yield f"{node} missed the end of the negotiation: {self._control(TIMEKEEPER, node, epoch, at)}"
            elif events.all(Synced, node) and not any(one.state != "searching" for one in events.all(Synced, node)):
                yield f"{node} missed the beacon: {self._control(TIMEKEEPER, node, epoch, at)}"
            elif not events.all(Serving if node == st else SlotMeasured, node) or (
                node != st and 2 * len(events.all(SlotMeasured, node)) < side.stretch.frames - frames.delay
            ):
                yield f"{node} took no part in the data frames: it had stopped, or lost the beacon (control.snr_db)"
        if user.get("served") and user["rate"] is None and self._carries(side, side.measured_db, 0.0):
            yield f"{st} missed {side.receiver}'s report, so it knew no rate to send at (modem.rate needs none)"
        for node in dict.fromkeys(tx for tx, _ in side.links):
            if not events.all(Done, node) and (node == st or 2 * user["sent_bits"] < side.held_bits):
                yield f"{node} stopped before the epoch's end"
            elif 2 * events.unsent_bursts(node) >= side.stretch.frames:
                yield f"{node}'s radio refused its bursts, or they came too late; see its faults"

    def _cheats(self, side: Side, user: UserRecord, told: Behaved, epoch: int) -> Iterator[str]:
        st, frames = f"ST{side.secondary}", side.stretch.frames - self._plan.frames.delay * ("lead_share" not in user)
        relayed = frames - told.withheld
        if told.withheld:
            yield f"{st} cheated, and relayed {relayed} of {frames} frames (behaviour.{st}.relays)"
        if 2 * user["delivered_bits"] * frames >= side.held_bits * relayed:
            return
        direct_db, first_db, second_db = side.measured_db
        claimed_db = direct_db, first_db + told.report_bias_db, second_db
        if self._carries(side, claimed_db, 0.0) and not self._carries(side, side.measured_db, 0.0):
            yield (
                f"{st} cheated, and reported its first hop {told.report_bias_db:g} dB too high, so the rate was too "
                f"fast (behaviour.{st}.report_bias_db)"
            )
        else:
            yield from self._links(side, epoch)

    def _control(self, tx: str, rx: str, epoch: int, at: float) -> str:
        plan, course = self._plan, self._course
        causes = course.interference([rx], plan.control_band, epoch, 0, at + plan.frames.length) if course else []
        if plan.control.extra_loss:
            causes.append(f"control.extra_loss = {plan.control.extra_loss:g} drops packets")
        snr_db = self._true_db(tx, rx, plan.control_band, epoch, at) if self._simulated and tx != TIMEKEEPER else None
        if self._simulated and snr_db is not None:
            if snr_db < _CONTROL_DB:
                causes.append(f"{tx}-{rx} had {snr_db:.0f} dB on the control band; raise control.snr_db")
            causes += distortions(self._simulated, [(f"{tx}-{rx} on the control band", snr_db)], _CONTROL_DB)
        late = "" if self._simulated else f", or {tx}'s radio was late with it; see its faults"
        return ", and ".join(causes) or f"the control band was too weak (control.snr_db), or disturbed{late}"

    def _true_db(self, tx: str, rx: str, band: int, epoch: int, at: float) -> float | None:
        snr_db = self._truth(tx, rx, band, epoch, at) if self._truth else None
        if snr_db is not None and self._course:
            # Interferers are named apart, so that the channel is blamed only for its own part.
            snr_db += self._course.noise_rise_db(rx, band, epoch, at)
        return None if snr_db is None else max(snr_db, -100.0)

    def _true_links(self, side: Side, epoch: int, at: float) -> list[float] | None:
        found = [self._true_db(tx, rx, side.primary, epoch, at) for tx, rx in side.links]
        return None if None in found else [(snr_db or 0.0) - side.back_off_db for snr_db in found]

    def _carries(self, side: Side, snrs_db: Sequence[float], margin_db: float) -> bool:
        if len(snrs_db) == 1:
            return side.rate.threshold_db + margin_db <= snrs_db[0]
        choice = side.scheme.choose(snrs_db[0], snrs_db[1], snrs_db[2], margin_db)
        return choice is not None and choice[0].index >= side.rate.index

    def _links(self, side: Side, epoch: int) -> list[str]:
        plan, schedule, causes = self._plan, self._plan.schedule, []
        if not self._carries(side, side.measured_db, 0.0):
            causes.append(self._gamble(side))
        sounded = self._true_links(side, epoch, schedule.sounding(f"ST{side.secondary}").at)
        if sounded is None:
            return causes
        first = side.stretch.at(0)
        times = (first + (n + 0.5) / _MOMENTS * (side.stretch.end - first) for n in range(_MOMENTS))
        later = [self._true_links(side, epoch, at) or sounded for at in times]
        faded = sum(not self._carries(side, snrs_db, -_SLACK_DB) for snrs_db in later) / _MOMENTS
        if faded > 0.2 and any(
            not math.isclose(a, b, abs_tol=1) for one in later for a, b in zip(one, sounded, strict=True)
        ):
            channel = self._simulated and self._simulated.channel
            doppler = f" (channel.doppler_hz = {channel.doppler_hz:g})" if channel and channel.has_doppler() else ""
            mend = "lower modem.rate" if pinned_rate(plan.phy.code) else "shorten the epoch, or raise modem.margin_db"
            causes.append(f"the channel faded after its sounding{doppler}; {mend}")
        elif not causes and faded > 0.2 and pinned_rate(plan.phy.code):
            causes.append(self._gamble(side))
        elif not causes and faded > 0.2:
            causes.append("the soundings read the links too high; raise estimation.pilots or modem.margin_db")
        if self._simulated:
            # A weak direct link adds little to a relayed one, so what harms only that is no cause.
            links = [(f"{tx}-{rx}", snr_db) for (tx, rx), snr_db in zip(side.links, sounded, strict=True)]
            needed = [link for n, link in enumerate(links) if n or link[1] >= min(sounded[1:], default=-math.inf)]
            allowed_for = self._carries(side, side.measured_db, 0.0)
            causes += distortions(self._simulated, needed, side.rate.threshold_db, allowed_for)
            # A short sounding may have misjudged them.
            causes = causes or distortions(self._simulated, needed, side.rate.threshold_db)
        return causes

    def _gamble(self, side: Side) -> str:
        """Why a rate was chosen that the soundings do not support."""
        plan = self._plan
        if pin := pinned_rate(plan.phy.code):
            return f'its links are too weak for modem.rate = "{pin.name}"'
        if side.rate.index == 0 and plan.market.terms.pins_leases:
            return "its links are too weak for the modem's lowest rate, and a pinned lease holds all the same"
        if side.rate.index == 0:
            return 'its links are too weak for the modem\'s lowest rate; market.rates = "modem" signs no such lease'
        if plan.phy.predicts:
            return "its links vary, and in these frames they were weaker than was predicted"
        if plan.phy.margin_db < 0 and self._carries(side, side.measured_db, plan.phy.margin_db):
            return f"modem.margin_db = {plan.phy.margin_db:g} chose a rate that its links do not carry"
        return (
            'the second hop had faded below its average, which is all that a PT knows with market.knowledge = "partial"'
        )
