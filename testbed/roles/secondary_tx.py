"""ST: measures the first hops, negotiates, and under a lease relays and then sends its own data."""

from dataclasses import replace

import numpy as np

from ...control_channel.codec import BackOff, Commit, Report
from ...matching import Peer, SecondaryView
from ..protocol.events import Knowledge, Serving, Unsent
from ..protocol.minimums import least_rate
from ..protocol.plan import Plan
from ..protocol.slots import own_slot, relaying
from .conduct import Conduct
from .follower import Follower, heard_db
from .requests import Steps
from .rounds import account, hear_commits, negotiate
from .traffic import Source


class SecondaryTransmitter(Follower):
    def __init__(self, name: str, plan: Plan, first_epoch: int = 0) -> None:
        super().__init__(name, plan, first_epoch)
        self._source = Source(self)
        self._conduct = Conduct(self)
        self._waiting_since = first_epoch
        self._back_off_db = 0

    def take_part(self) -> Steps[int | None]:
        plan, schedule, index = self.plan, self.schedule, self.index
        for band in range(plan.primaries):
            yield from self.send(band, schedule.st_soundings[index].at, plan.pilot(self.name), "sounding")
        quiet = np.float32(10 ** (-self._back_off_db / 20))
        if self._back_off_db and schedule.quiet_sounding:
            for band in range(plan.primaries):
                yield from self.send(band, schedule.quiet_sounding.at, quiet * plan.pilot(self.name), "sounding")
        hops = yield from self.measure([(f"PT{n}", n, window) for n, window in enumerate(schedule.pt_soundings)])
        first_db = tuple(heard_db(hop) for hop in hops)
        waited = min(max(self.epoch - self._waiting_since, 0), Report.MAX_WAITED)
        diary = self._source.diary
        bias_db = yield from self._conduct.bias_db(diary.history)
        claimed_db = tuple(None if snr_db is None else snr_db + bias_db for snr_db in first_db)
        yield from self.report(Report(claimed_db, waited), schedule.st_reports[index])
        yield from self._repeat_reports()
        (body,) = yield from self.hear_any(Report.KIND, {f"SR{index}": schedule.sr_reports[index]}, 0, "report")
        backs_off = schedule.quiet_sounding is not None
        report = None if body is None else Report.unpack(body, plan.primaries, schedule.receipts, backs_off)
        back_off = (report and report.back_off) or BackOff(0, self._back_off_db)
        self._back_off_db = back_off.next_db
        yield from self._source.hear(report)
        own_db = list(report.snr_db) if report else [None] * plan.primaries

        reachable = [snr_db is not None for snr_db in first_db]
        view = SecondaryView.from_snr(
            index,
            plan.terms,
            plan.rates,
            secondaries=plan.secondaries,
            own_db=own_db,
            reachable=reachable,
            waited=waited,
            seed=plan.seed,
            epoch=self.epoch,
        )
        view = replace(view, history=diary.history)
        least = least_rate(plan, view)
        negotiator, rounds = yield from negotiate(
            self,
            Peer("secondary", index),
            lambda: plan.algorithm.secondary(replace(view, min_rate=least), self.memory),
            reachable,
        )
        raised = least if least > view.min_rate else None
        yield account(self, negotiator, Knowledge(own=own_db, waited=waited, min_rate=raised))
        hold = negotiator.lease
        withheld = set[int]() if hold is None else (yield from self._conduct.withheld(diary.history, hold))
        diary.begin(0.0)
        if rounds is not None and hold is not None:
            (commit,) = yield from hear_commits(self, [hold.primary], rounds, repeats=False)
            if commit and commit.grants(index, hold.price, hold.share):
                for slot in schedule.commit_repeats[hold.primary : hold.primary + 1]:
                    yield from self.say(Commit.KIND, commit.pack(), slot, schedule.shift(rounds), "commit")
                self._waiting_since = self.epoch + 1
                diary.begin((1 - hold.share) * view.own_rate[hold.primary], hold.primary, hold)
                gain = quiet if back_off.bands >> hold.primary & 1 else np.float32(1)
                yield from self._serve(hold.primary, commit, own_db[hold.primary], gain, rounds, withheld)
        return rounds

    def _repeat_reports(self) -> Steps[None]:
        """Passes on the report of each PR that hears this ST best, as the report itself shows."""
        if not (repeats := self.schedule.report_repeats):
            return
        bodies = yield from self.hear(Report.KIND, [slots[0] for slots in self.schedule.pr_reports], 0, "report")
        for body, slot in zip(bodies, repeats, strict=True):
            second_db = Report.unpack(body, 1 + self.plan.secondaries).snr_db[1:] if body else ()
            heard = [(snr_db, -n) for n, snr_db in enumerate(second_db) if snr_db is not None]
            if body and heard and -max(heard)[1] == self.index:
                yield from self.say(Report.KIND, body, slot, 0, "report")

    def _serve(
        self, band: int, commit: Commit, own_db: float | None, gain: np.float32, rounds: int, withheld: set[int]
    ) -> Steps[None]:
        """``gain`` is that of its own slot. It relays at full power."""
        frames = self.plan.frames
        split = frames.split(commit.share)
        formats, own = relaying(self.plan, commit, split), own_slot(self.plan, split, own_db)
        yield self.tell(Serving(own and own.rate.name))
        for frame in range(frames.count):
            at = self.schedule.frame_at(rounds, frame)
            if formats and frame >= frames.delay and frame not in withheld:
                heard = split.source.after(at - frames.delay * frames.length)
                forwarded = formats[1].forward((yield self.listen(band, *heard, "source", f"PT{band}")))
                burst = forwarded.samples
                if burst is not None and not (yield from self.send(band, at + split.relay.at, burst, "relay")):
                    yield self.tell(Unsent())
            if own:
                yield self.wait_to_send(at - frames.delay * frames.length)
                yield from self._source.send(
                    band, at + split.own.at, own.packet_bytes, lambda payloads: gain * own.modulate(payloads), "own"
                )
