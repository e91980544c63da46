"""PR: measures the direct link and every second hop, reports them, and combines what it receives."""

from ...control_channel.codec import Commit
from ...modem import Rate, SlotFormat
from ..protocol.frames import GUARD
from ..protocol.plan import Plan
from ..protocol.slots import relaying
from .follower import Follower, heard_db
from .requests import Samples, Steps
from .rounds import follow, hear_commits
from .traffic import Sink


class PrimaryReceiver(Follower):
    def __init__(self, name: str, plan: Plan, first_epoch: int = 0) -> None:
        super().__init__(name, plan, first_epoch)
        self._sink = Sink(self)
        self._sender = f"PT{self.index}"
        self._searched_to = 0.0

    def find_network(self, interrupted: bool) -> Steps[None]:
        self._sink.arrivals.stop()
        self._searched_to = self.now
        yield from super().find_network(interrupted)

    def while_searching(self) -> Steps[None]:
        yield from self._search_lone(self.now)

    def take_part(self) -> Steps[int | None]:
        plan, schedule, band = self.plan, self.schedule, self.index
        relays = [(f"ST{n}", band, window) for n, window in enumerate(schedule.st_soundings)]
        direct, *hops = yield from self.measure([(self._sender, band, schedule.pt_soundings[band]), *relays])
        direct_db, second_db = direct.effective_snr_db, [heard_db(hop) for hop in hops]
        if plan.terms.knowledge == "partial":
            second_db = [None if db is None else self.mean_db(f"ST{n}", band) for n, db in enumerate(second_db)]
        report = yield from self._sink.report((direct_db, *second_db))
        yield from self.report(report, schedule.pr_reports[band])

        rounds = yield from follow(self)
        if rounds is None:
            return None
        (commit,) = yield from hear_commits(self, [band], rounds)
        if commit is None:
            # If the PT had the report and no lease, it chose this rate.
            if not (yield from self._receive_direct(plan.code.choose_rate(direct_db, plan.margin_db), rounds, True)):
                yield from self._receive_lone(self.now, rounds)
        elif commit.rate is None:
            yield from self._receive_lone(schedule.frame_at(rounds), rounds)
        elif commit.secondary is None:
            yield from self._receive_direct(plan.code.rates[commit.rate], rounds, False)
        else:
            yield from self._receive_relayed(commit, rounds)
        return rounds

    def _receive_direct(self, rate: Rate, rounds: int, guessing: bool) -> Steps[bool]:
        frames = self.plan.frames
        slot = SlotFormat(frames.symbols, rate)
        for frame in range(frames.count if slot.packet_bytes else 0):
            window = frames.direct.after(self.schedule.frame_at(rounds, frame))
            reception = slot.receive((yield self.listen(self.index, *window, "source", self._sender)))
            if guessing and frame == 0 and not any(reception.payloads):
                return False
            yield from self._sink.take_slot(reception, window.at, frame == frames.count - 1)
        losses = self._sink.arrivals.losses
        self.margins.learn(self._sender, self.index, rate, losses.share, losses.snr_db)
        return True

    def _receive_relayed(self, commit: Commit, rounds: int) -> Steps[None]:
        frames = self.plan.frames
        split = frames.split(commit.share)
        formats = relaying(self.plan, commit, split)
        if formats is None:
            return
        copies: list[Samples] = []
        for frame in range(frames.count):
            at = self.schedule.frame_at(rounds, frame)
            if frame < frames.count - frames.delay:
                copies.append((yield self.listen(self.index, *split.source.after(at), "source", self._sender)))
            if frame >= frames.delay:
                relayed = yield self.listen(self.index, *split.relay.after(at), "relay", f"ST{commit.secondary}")
                reception = formats[1].combine(copies.pop(0), relayed)
                sent_at = at - frames.delay * frames.length
                yield from self._sink.take_slot(reception, sent_at, frame == frames.count - 1, relayed=True)

    def _receive_lone(self, start: float, rounds: int) -> Steps[None]:
        self._searched_to = start
        yield from self._search_lone(self.schedule.end(rounds))

    def _search_lone(self, until: float) -> Steps[None]:
        """Looks for the packets of a PT that has no report or no beacon, on samples up to ``until``."""
        packet = self.plan.lone
        stride = packet.samples + 2 * GUARD
        while self._searched_to + 2 * stride <= until:
            found: dict[bytes, float] = {}
            for shift, width in self.plan.searches:
                samples = yield self.listen(self.index, self._searched_to, 2 * stride, "lone", self._sender, shift)
                # One that starts later is whole in the next window too.
                receptions = (r for r in packet.search(samples, width) if r.start < stride)
                found |= {r.payload: float(self._searched_to + r.start - GUARD) for r in receptions}
            if found:
                yield from self._sink.take(list(found.items()))
            self._searched_to += stride
