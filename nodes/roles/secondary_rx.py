"""SR: measures its ST on every band, reports, and receives in the slot that a commit gives them.

An ST is strong enough to relay, so it overdrives an SR close by. That SR asks it to back off.
"""

import math
from dataclasses import replace
from functools import partial

from ...control_channel.codec import BackOff
from ...estimation import CEILING_DB
from ...modem import SlotFormat
from ...traffic.flow import Flow
from ..phy import Phy
from ..receiver import ControlLink, clipped_snr_db
from ..requests import Steps
from ..schedules.frames import Window
from ..schedules.schedule import Schedule, Slot
from .follower import Follower, Sounding, if_heard
from .payloads import Sink
from .rounds import follow, hear_commits
from .stint import Stint

# This leaves a fade 14 dB of room above, and with the usual noise 20 dB below before the fastest rate is lost.
_WANTED_DBFS = -20.0
_MOST_BACK_OFF_DB, _RELEASE_DB = 80, 1


class SecondaryReceiver(Follower):
    def __init__(
        self, name: str, schedule: Schedule, control: ControlLink, first_epoch: int, phy: Phy, flow: Flow | None
    ) -> None:
        super().__init__(name, schedule, control, first_epoch, phy)
        self._sink = Sink(self, flow)
        self._asked_db = 0

    def take_part(self) -> Steps[int | None]:
        schedule, sender = self.schedule, f"ST{self.index}"
        bands = range(schedule.primaries)
        readings = yield from self.go_by((yield from self._soundings(sender)))
        own = [if_heard(reading) for reading in readings]
        quiet = sum(1 << reading.band for reading in readings if reading.back_off_db)
        yield from self.report(replace(self._sink.report(), back_off=BackOff(quiet, self._asked_db)), own)
        if self.phy.predicts:
            yield from self.overhear_reports()

        rounds = yield from follow(self)
        if rounds is None:
            return None
        commits = yield from hear_commits(self, bands, rounds)
        # After a negotiation that was cut off, two primaries may name this secondary. Its ST serves one at most.
        leases: list[tuple[int, Window, SlotFormat]] = []
        for band, commit in enumerate(commits):
            if commit and commit.secondary == self.index:
                split = self.phy.split(commit, schedule.frames)
                leases += [(band, split.own, slot)] if (slot := self.phy.own_slot(split, own[band])) else []
        if leases:
            self.undertake(partial(self._receive, leases, not any(link and link.spread_db for link in own)))
        return rounds

    def use_ack_slot(self, slot: Slot) -> Steps[None]:
        return self._sink.acknowledge(slot)

    def _receive(self, leases: list[tuple[int, Window, SlotFormat]], is_steady: bool, stint: Stint) -> Steps[None]:
        sender, sink = f"ST{self.index}", self._sink
        for frame in stint.frames():
            receptions, frame_at, held = [], stint.stretch.at(frame), sink.held(stint, frame)
            for band, window, slot in leases:
                samples = yield stint.listen(
                    band, *window.after(frame_at), "own", sender, holds=sink.holds(stint, frame, slot)
                )
                receptions.append((slot, reception := slot.receive(samples, held=held), frame_at + window.at))
                self.forecasts.hear_slot((sender, band), stint, reception.snr_db)
            yield from sink.take_slot(stint, frame, *max(receptions, key=lambda one: any(one[1].payloads)))
        if len(leases) == 1 and is_steady:
            (band, _, slot), losses = leases[0], sink.receipts.of(stint).losses
            self.margins.learn(sender, band, slot.rate, losses.share, losses.snr_db)

    def _soundings(self, sender: str) -> Steps[list[Sounding]]:
        """On each band that clips, the better of the usual sounding and the quiet one. Settles the next back-off."""
        schedule, asked_db, soundings = self.schedule, self._asked_db, list[Sounding]()
        for band in range(schedule.primaries):
            soundings.append((yield from self.sound(sender, band)))
        self._asked_db = max(asked_db - _RELEASE_DB, 0)
        for band, loud in enumerate(soundings):
            if loud.estimate.bound == "floor" or clipped_snr_db(loud.level_dbfs) >= CEILING_DB:
                continue
            level_dbfs = loud.level_dbfs
            if asked_db:
                quiet = yield from self.sound(sender, band, schedule.quiet_sounding)
                if quiet.estimate.bound != "floor":
                    level_dbfs = max(level_dbfs, quiet.level_dbfs + asked_db)
                    soundings[band] = max(loud, quiet._replace(back_off_db=asked_db), key=lambda one: one.usable_db)
            self._asked_db = min(max(self._asked_db, math.ceil(level_dbfs - _WANTED_DBFS)), _MOST_BACK_OFF_DB)
        return soundings
