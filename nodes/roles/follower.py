"""How PT, PR, ST and SR keep time: they find the beacon, track it, and coast for a while without it."""

import math
from abc import abstractmethod
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from ...control_channel.codec import Beacon, Report
from ...control_channel.seal import ANYWHERE
from ...estimation import RunningAverage, SnrEstimate
from ...modem import Reception
from ...scenario.network import kind_and_index
from ..events import Done, Missed, Reading, Sounded, Synced
from ..outlook import Outlook
from ..phy import Phy
from ..receiver import ControlLink, may_be_skirt
from ..requests import Samples, Steps
from ..schedules.frames import GUARD, Window
from ..schedules.schedule import Schedule, Slot
from .forecasts import FLOOR_DB, Forecasts
from .margins import Margins
from .role import Role
from .stint import Closing, Stint
from .strands import Strand

# How fast a disciplined oscillator is taken to wander from the timekeeper's.
_WANDER = 0.5e-6
_MAX_COASTS = 3
# The carrier error, in cycles a sample, before a beacon has been heard this epoch.
_TRACKING_CFO = 0.004
# A beacon's time is good to a fraction of a sample, so a larger error is the clock's rate.
_TIMING_NOISE = 2.0

Duty = Callable[[Stint], Steps[None]]


class Sounding(NamedTuple):
    sender: str
    band: int
    estimate: SnrEstimate
    usable_db: float
    level_dbfs: float
    back_off_db: int = 0


class Follower(Role):
    def __init__(self, name: str, schedule: Schedule, control: ControlLink, first_epoch: int, phy: Phy) -> None:
        super().__init__(name, schedule, control, first_epoch)
        self.index, self.phy, self.margins = kind_and_index(name)[1], phy, Margins(phy.code, phy.margin_db)
        self._measured = defaultdict[tuple[str, int], RunningAverage](lambda: RunningAverage(phy.average_window))
        self.forecasts = Forecasts(phy.average_window)
        self._acted_on = self._measured.copy()
        self._oldest_epoch = first_epoch
        self._tuned = False
        self._coasts = 0
        self._since_beacon = self._beacon_epoch = 0
        self.closing, self._next_closing = Closing(schedule), Closing(schedule)
        self._stints: list[Stint] = []
        self._duty: Duty | None = None
        self.expects_opening = False
        """Whether its partner took no part in the last epoch, and so may join in this one."""

    @abstractmethod
    def take_part(self) -> Steps[int | None]:
        """One epoch, from its beacon to its commits. Returns its number of rounds, or None if the node lost track."""

    def undertake(self, duty: Duty) -> None:
        """What the node is to do in the frames that this epoch's commits govern."""
        self._duty = duty

    def open_up(self, stint: Stint) -> Steps[None]:
        """What it does in the frames of the epoch in which it has joined, if a commit from before governs those."""
        yield from ()

    def use_ack_slot(self, slot: Slot) -> Steps[None]:
        """Each slot of its receiver, or its own, comes here shortly before it begins."""
        yield from ()

    def end_stint(self, stint: Stint) -> Steps[None]:
        yield from ()

    def give_up(self) -> Steps[None]:
        """Follows a negotiation whose end it has missed."""
        yield from ()

    def find_network(self, interrupted: bool) -> Steps[None]:
        yield from self.search(self.now, math.inf)

    def while_searching(self) -> Steps[None]:
        yield from ()

    def live(self, interrupted: bool) -> Steps[None]:
        self._tuned, expecting, schedule = False, False, self.schedule
        while True:
            expected = self.incarnation, self.epoch
            if not (expecting and (yield from self._track())):
                yield from self._end_stints(math.inf)
                yield self.tell(Synced("searching"))
                yield from self.find_network(interrupted)
                expecting = False
            if not expecting or expected != (self.incarnation, self.epoch):
                yield from self._join()
            elif schedule.lag and self.expects_opening:
                self._begin(Stint(self, None, self.closing), self.open_up)
            if schedule.lag:
                self._begin_acks()
            rounds = yield from self.take_part()
            expecting, interrupted = rounds is not None, rounds is None
            if rounds is None:
                yield from self._end_stints(math.inf)
                yield from self.give_up()
                yield self.tell(Missed("end of the negotiation"))
                yield self.tell(Done(self.take_packet_count()))
                continue
            # Only a negotiation shows that the timekeeper began an epoch whose beacon was missed.
            self._oldest_epoch = self.epoch + 1 if schedule.secondaries else self._oldest_epoch
            stint = self._begin(Stint(self, rounds, self._next_closing), self._duty)
            stint.packets, self._duty = self.take_packet_count(), None
            if not schedule.lag:
                self._begin_acks()
            yield self.wait(schedule.end(rounds))
            yield from self._end_stints(self.epoch)
            if self.epoch + 1 >= schedule.epochs:
                yield self.wait(stint.stretch.end)
                yield from self._end_stints(math.inf)
                return
            self.epoch, self.closing, self._next_closing = self.epoch + 1, self._next_closing, Closing(schedule)
            self._since_beacon += schedule.end(rounds)
            for strand in self._strands:
                strand.shift += schedule.end(rounds)
            yield self.align(schedule.end(rounds))

    def _join(self) -> Steps[None]:
        yield from self._end_stints(math.inf)
        self.closing, self._next_closing = Closing(self.schedule), Closing(self.schedule)
        if self.schedule.lag:
            self._begin(Stint(self, None, self.closing), self.open_up)

    def _begin_acks(self) -> None:
        if self.schedule.acks:
            self._begin(Stint(self, None, self.closing), self._follow_acks)

    def _follow_acks(self, stint: Stint) -> Steps[None]:
        receiver = f"{self.name[0]}R{self.index}"
        for frame in stint.frames():
            at = None
            while at != (at := stint.stretch.at(frame)) and (slot := self.schedule.ack(receiver, frame, at)):
                yield stint.wait_to_send(slot.at) if self.name == receiver else stint.wait(slot.at)
            if stint.is_sure(frame) and (slot := self.schedule.ack(receiver, frame, at)):
                yield from self.use_ack_slot(slot)

    def _begin(self, stint: Stint, duty: Duty | None) -> Stint:
        self._stints.append(stint)
        if duty:
            stint.strand = Strand(duty(stint))
            self._strands.append(stint.strand)
        return stint

    def _end_stints(self, epoch: float) -> Steps[None]:
        """Those that are over by the end of that epoch."""
        while self._stints and self._stints[0].last_epoch <= epoch:
            stint = self._stints.pop(0)
            self._strands = [strand for strand in self._strands if strand is not stint.strand]
            if not stint.is_opening:
                stint.covered = stint.frames_so_far() if stint.strand else 0
                yield from self.end_stint(stint)
                yield stint.tell(Done(stint.packets, stint.covered))

    def search(self, start: float, until: float) -> Steps[bool]:
        """Looks for a beacon that starts in this time, and aligns to it."""
        slot = self.schedule.beacons[0]
        while start < until:
            # Its carrier is known to a node that heard the timekeeper lately.
            recent = self._tuned and start < 3 * self.schedule.end(self.schedule.max_rounds)
            searches = [(0.0, _TRACKING_CFO)] if recent else self.phy.searches
            if found := (yield from self._strongest_beacon(start, searches)):
                beacon, reception, cfo = found
                origin = start + reception.start - GUARD - self.schedule.beacons[beacon.copy].at
                yield from self._lock(beacon, reception, origin, cfo, 0.0)
                return True
            start += slot.end
            yield from self.while_searching()
        return False

    def _strongest_beacon(
        self, start: float, searches: Sequence[tuple[float, float]]
    ) -> Steps[tuple[Beacon, Reception, float] | None]:
        """The beacon in any of these (shift, half width), with its whole carrier offset.

        A search beside a strong beacon takes five times as long as the one that finds it, so the likeliest comes first.
        """
        slot = self.schedule.beacons[0]
        windows: list[tuple[Samples, float, float]] = []
        for shift, width in searches:
            samples = yield self.listen(self.schedule.control_band, start, 2 * slot.end, "search", shift=shift)
            windows.append((samples, shift, width))
        found: list[tuple[Beacon, Reception, float]] = []
        for samples, shift, width in sorted(windows, key=lambda window: -self.receiver.centred_power(window[0])):
            if found and not any(may_be_skirt(cfo, shift, width + _TRACKING_CFO) for *_, cfo in found):
                continue
            for reception in self.receiver.search(slot.format, samples, width):
                if beacon := (yield from self._read_beacon(reception, "search")):
                    found.append((beacon, reception, reception.cfo + shift))
                    break
        return max(found, key=lambda one: one[1].snr_db, default=None)

    def _track(self) -> Steps[bool]:
        for copy, slot in enumerate(self.schedule.beacons):
            samples = yield self.listen(self.schedule.control_band, slot.at, slot.end - slot.at, "beacon")
            reception = self.receiver.receive(slot.format, samples, _TRACKING_CFO)
            beacon = reception and (yield from self._read_beacon(reception, "beacon"))
            if reception and beacon and beacon.copy == copy:
                late = reception.start - GUARD
                drift = late / self._since_beacon if abs(late) > _TIMING_NOISE else 0.0
                yield from self._lock(beacon, reception, late, reception.cfo, drift)
                return True
        yield self.tell(Missed("beacon"))
        self._coasts += 1
        # The error must still fit the guard when an epoch as long again has passed.
        if self._coasts > _MAX_COASTS or 2 * self._since_beacon * _WANDER > GUARD / 2:
            return False
        yield self.tell(Synced("coasting"))
        return True

    def _read_beacon(self, reception: Reception, label: str) -> Steps[Beacon | None]:
        body = yield from self.open(Beacon.KIND, reception.payload, ANYWHERE, label)
        beacon = None if body is None else Beacon.unpack(body)
        if beacon and beacon.epoch >= self._oldest_epoch and beacon.copy < len(self.schedule.beacons):
            return beacon
        return None

    def _lock(self, beacon: Beacon, reception: Reception, origin: float, cfo: float, drift: float) -> Steps[None]:
        resumed = self._tuned and beacon.incarnation != self.incarnation
        waited = (self._beacon_epoch, round(self._since_beacon + origin)) if resumed else None
        self.incarnation, self.epoch = beacon.incarnation, beacon.epoch
        self._beacon_epoch = beacon.epoch
        self._oldest_epoch = beacon.epoch + 1
        self._tuned, self._coasts, self._since_beacon = True, 0, 0
        yield self.align(origin, cfo, drift)
        yield self.tell(Synced("locked", round(reception.snr_db, 1), waited))

    def measure(self, links: Sequence[tuple[str, int]]) -> Steps[list[Reading]]:
        """Reads the soundings of these (sender, band)."""
        soundings = []
        for link in links:
            soundings.append((yield from self.sound(*link)))
        return (yield from self.go_by(soundings))

    def sound(self, sender: str, band: int, quiet: Window | None = None) -> Steps[Sounding]:
        window, slot = (quiet, "quiet sounding") if quiet else (self.schedule.sounding(sender), "sounding")
        samples = yield self.listen(band, *window, slot, sender, holds={"pilots": self.phy.pilots})
        return Sounding(sender, band, *self.phy.pilot(sender).measure(samples))

    def go_by(self, soundings: Sequence[Sounding]) -> Steps[list[Reading]]:
        """Makes these the epoch's."""
        readings = []
        self.margins.next_epoch()
        self.forecasts.next_epoch()
        for sender, band, estimate, usable_db, _, back_off_db in soundings:
            average = self._measured[sender, band]
            average.add(estimate.snr_db)
            plain = estimate.snr_db, round(estimate.std_db, 3), _mean_db(average), estimate.bound
            mean_db, spread_db = (
                self.forecasts.outlook((sender, band), usable_db) if self.phy.predicts else (usable_db, 0.0)
            )
            readings.append(
                Reading(sender, band, *plain, self.margins.less(sender, band, mean_db), back_off_db, spread_db)
            )
            self._acted_on[sender, band].add(readings[-1].effective_snr_db)
        yield self.tell(Sounded(readings))
        return readings

    def mean_db(self, sender: str, band: int) -> float | None:
        return _mean_db(self._acted_on[sender, band])

    def report(self, report: Report, links: Sequence[Outlook | None]) -> Steps[None]:
        """Sends it with these SNRs."""
        report = replace(report, snr_db=tuple(link and link.mean_db for link in links))
        if self.phy.predicts:
            spread_db = tuple(link.spread_db if link else 0.0 for link in links)
            report = replace(report, spread_db=spread_db, drift_db=self.forecasts.drift_db)
        for slot in self.schedule.reports(self.name):
            yield from self.say(Report.KIND, report.pack(), slot, "report")

    def read_report(self, body: bytes | None, kind: str) -> tuple[Report | None, list[Outlook | None]]:
        """That of a "PR", an "ST" or an "SR", and its links."""
        count = 1 + self.schedule.secondaries if kind == "PR" else self.schedule.primaries
        if body is None:
            return None, [None] * count
        report = Report.unpack(body, count, kind != "ST", kind == "SR", self.phy.predicts)
        pairs = zip(report.snr_db, report.spread_db or [0.0] * count, strict=True)
        return report, [None if mean_db is None else Outlook(mean_db, spread_db) for mean_db, spread_db in pairs]

    def overhear_reports(self) -> Steps[list[bytes | None]]:
        """The first copy of each PR's. A PR always has data slots, so it knows the pace of the fading."""
        slots = [self.schedule.reports(f"PR{p}")[0] for p in range(self.schedule.primaries)]
        bodies = yield from self.hear(Report.KIND, slots, "report")
        reports = filter(None, (self.read_report(body, "PR")[0] for body in bodies))
        self.forecasts.hear_others([report.drift_db for report in reports if report.drift_db is not None])
        return bodies


def _mean_db(average: RunningAverage) -> float | None:
    return None if average.mean_db is None else round(average.mean_db, 2)


def outlook_of(reading: Reading) -> Outlook:
    return Outlook(reading.effective_snr_db, reading.spread_db)


def if_heard(reading: Reading) -> Outlook | None:
    """A link below the floor is missing, unless it is expected back."""
    missing = reading.effective_snr_db <= FLOOR_DB + 2 if reading.spread_db else reading.bound == "floor"
    return None if missing else outlook_of(reading)
