"""SR: measures its ST on every band, reports, and receives in the slot that a commit gives them."""

from ...modem import SlotFormat
from ..protocol.frames import Window
from ..protocol.plan import Plan
from ..protocol.slots import own_slot
from .follower import Follower, heard_db
from .requests import Steps
from .rounds import follow, hear_commits
from .traffic import Sink


class SecondaryReceiver(Follower):
    def __init__(self, name: str, plan: Plan, first_epoch: int = 0) -> None:
        super().__init__(name, plan, first_epoch)
        self._sink = Sink(self)

    def take_part(self) -> Steps[int | None]:
        plan, schedule, sender = self.plan, self.schedule, f"ST{self.index}"
        bands = range(plan.primaries)
        estimates = yield from self.measure([(sender, band, schedule.st_soundings[self.index]) for band in bands])
        own_db = tuple(heard_db(estimate) for estimate in estimates)
        report = yield from self._sink.report(own_db)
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
