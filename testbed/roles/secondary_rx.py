"""SR: measures its ST on every band, reports, and receives in the slot that a commit gives them.

An ST is strong enough to relay, so it overdrives an SR close by. That SR asks it to back off.
"""

import math
from dataclasses import replace

from ...control_channel.codec import BackOff
from ...estimation import CEILING_DB
from ...modem import SlotFormat
from ..protocol.clipping import clipped_snr_db
from ..protocol.frames import Window
from ..protocol.plan import Plan
from ..protocol.slots import own_slot
from .follower import Follower, Sounding, heard_db
from .requests import Steps
from .rounds import follow, hear_commits
from .traffic import Sink

# This leaves a fade 14 dB of room above, and with the usual noise 20 dB below before the fastest rate is lost.
_WANTED_DBFS = -20.0
_MOST_BACK_OFF_DB, _RELEASE_DB = 80, 1


class SecondaryReceiver(Follower):
    def __init__(self, name: str, plan: Plan, first_epoch: int = 0) -> None:
        super().__init__(name, plan, first_epoch)
        self._sink = Sink(self)
        self._asked_db = 0

    def take_part(self) -> Steps[int | None]:
        plan, schedule, sender = self.plan, self.schedule, f"ST{self.index}"
        bands = range(plan.primaries)
        readings = yield from self.go_by((yield from self._soundings(sender)))
        own_db = tuple(map(heard_db, readings))
        report = yield from self._sink.report(own_db)
        if schedule.quiet_sounding:
            quiet = sum(1 << reading.band for reading in readings if reading.back_off_db)
            report = replace(report, back_off=BackOff(quiet, self._asked_db))
        yield from self.report(report, schedule.sr_reports[self.index])

        rounds = yield from follow(self)
        if rounds is None:
            return None
        commits = yield from hear_commits(self, bands, rounds)
        # After a negotiation that was cut off, two primaries may name this secondary. Its ST serves one at most.
        leases: list[tuple[int, Window, SlotFormat]] = []
        for band, commit in enumerate(commits):
            if commit and commit.secondary == self.index:
                split = plan.frames.split(commit.share)
                if slot := own_slot(plan, split, own_db[band]):
                    leases.append((band, split.own, slot))
        for frame in range(plan.frames.count if leases else 0):
            receptions = []
            for band, window, slot in leases:
                at, count = window.after(schedule.frame_at(rounds, frame))
                receptions.append((slot.receive((yield self.listen(band, at, count, "own", sender))), at))
            best, at = max(receptions, key=lambda one: any(one[0].payloads))
            yield from self._sink.take_slot(best, at, frame == plan.frames.count - 1)
        if len(leases) == 1:
            (band, _, slot), losses = leases[0], self._sink.arrivals.losses
            self.margins.learn(sender, band, slot.rate, losses.share, losses.snr_db)
        return rounds

    def _soundings(self, sender: str) -> Steps[list[Sounding]]:
        """On each band that clips, the better of the usual sounding and the quiet one. Settles the next back-off."""
        schedule, asked_db, soundings = self.schedule, self._asked_db, list[Sounding]()
        for band in range(self.plan.primaries):
            soundings.append((yield from self.sound(sender, band, schedule.st_soundings[self.index])))
        self._asked_db = max(asked_db - _RELEASE_DB, 0)
        for band, loud in enumerate(soundings):
            overdriven = loud.estimate.bound != "floor" and clipped_snr_db(loud.level_dbfs) < CEILING_DB
            if not (overdriven and schedule.quiet_sounding):
                continue
            level_dbfs = loud.level_dbfs
            if asked_db:
                quiet = yield from self.sound(sender, band, schedule.quiet_sounding, "quiet sounding")
                if quiet.estimate.bound != "floor":
                    level_dbfs = max(level_dbfs, quiet.level_dbfs + asked_db)
                    soundings[band] = max(loud, quiet._replace(back_off_db=asked_db), key=lambda one: one.usable_db)
            self._asked_db = min(max(self._asked_db, math.ceil(level_dbfs - _WANTED_DBFS)), _MOST_BACK_OFF_DB)
        return soundings
