"""ST: measures the first hops, negotiates, and under a lease relays and then sends its own data."""

from dataclasses import replace

from ...control_channel.codec import Commit, Report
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

    def take_part(self) -> Steps[int | None]:
        plan, schedule, index = self.plan, self.schedule, self.index
        for band in range(plan.primaries):
            yield from self.send(band, schedule.st_soundings[index].at, plan.pilot(self.name), "sounding")
        hops = yield from self.measure([(f"PT{n}", n, window) for n, window in enumerate(schedule.pt_soundings)])
        first_db = tuple(heard_db(hop) for hop in hops)
        waited = min(max(self.epoch - self._waiting_since, 0), Report.MAX_WAITED)
        diary = self._source.diary
        bias_db = yield from self._conduct.bias_db(diary.history)
        claimed_db = tuple(None if snr_db is None else snr_db + bias_db for snr_db in first_db)
        yield from self.report(Report(claimed_db, waited), schedule.st_reports[index])
        (body,) = yield from self.hear_any(Report.KIND, {f"SR{index}": schedule.sr_reports[index]}, 0, "report")
        report = None if body is None else Report.unpack(body, plan.primaries, schedule.receipts)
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
            (commit,) = yield from hear_commits(self, [hold.primary], rounds)
            if commit and commit.grants(index, hold.price, hold.share):
                self._waiting_since = self.epoch + 1
                diary.begin((1 - hold.share) * view.own_rate[hold.primary], hold.primary, hold)
                yield from self._serve(hold.primary, commit, own_db[hold.primary], rounds, withheld)
        return rounds

    def _serve(self, band: int, commit: Commit, own_db: float | None, rounds: int, withheld: set[int]) -> Steps[None]:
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
                yield from self._source.send(band, at + split.own.at, own.packet_bytes, own.modulate, "own")
