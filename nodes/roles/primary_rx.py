"""PR: measures the direct link and every second hop, reports them, and combines what it receives."""

from ...control_channel.codec import Commit
from ...modem import Rate, SlotFormat
from ...traffic.flow import Flow
from ..journal import WindowFormat, format_of
from ..phy import Phy
from ..receiver import ControlLink, lone_packets
from ..requests import Samples, Steps
from ..schedules.frames import GUARD
from ..schedules.schedule import Schedule
from .follower import Follower, heard_db
from .payloads import Sink
from .rounds import follow, hear_commits


class PrimaryReceiver(Follower):
    def __init__(
        self,
        name: str,
        schedule: Schedule,
        control: ControlLink,
        first_epoch: int,
        phy: Phy,
        flow: Flow | None,
        reports_means: bool,
    ) -> None:
        super().__init__(name, schedule, control, first_epoch, phy)
        self._sink, self._reports_means = Sink(self, flow, phy.scheme.decodes), reports_means
        self._sender = f"PT{self.index}"
        self._searched_to = 0.0

    def find_network(self, interrupted: bool) -> Steps[None]:
        self._sink.arrivals.stop()
        self._searched_to = self.now
        yield from super().find_network(interrupted)

    def while_searching(self) -> Steps[None]:
        yield from self._search_lone(self.now)

    def take_part(self) -> Steps[int | None]:
        phy, schedule, band = self.phy, self.schedule, self.index
        senders = [self._sender, *(f"ST{n}" for n in range(schedule.secondaries))]
        direct, *hops = yield from self.measure([(sender, band) for sender in senders])
        direct_db, second_db = direct.effective_snr_db, [heard_db(hop) for hop in hops]
        if self._reports_means:
            second_db = [None if db is None else self.mean_db(f"ST{n}", band) for n, db in enumerate(second_db)]
        yield from self.report(self._sink.report((direct_db, *second_db)))

        rounds = yield from follow(self)
        if rounds is None:
            return None
        (commit,) = yield from hear_commits(self, [band], rounds)
        if commit is None:
            # If the PT had the report and no lease, it chose this rate.
            if not (yield from self._receive_direct(phy.code.choose_rate(direct_db, phy.margin_db), rounds, True)):
                yield from self._receive_lone(self.now, rounds)
        elif commit.rate is None:
            yield from self._receive_lone(schedule.frame_at(rounds), rounds)
        elif commit.secondary is None:
            yield from self._receive_direct(phy.code.rates[commit.rate], rounds, False)
        else:
            yield from self._receive_relayed(commit, rounds)
        return rounds

    def _receive_direct(self, rate: Rate, rounds: int, guessing: bool) -> Steps[bool]:
        slot, windows = SlotFormat(self.schedule.frames.symbols, rate), self.schedule.direct_slots(rounds)
        for window in windows if slot.packet_bytes else ():
            samples = yield self.listen(self.index, *window, "source", self._sender, holds=format_of(slot))
            reception = slot.receive(samples)
            if guessing and window == windows[0] and not any(reception.payloads):
                return False
            yield from self._sink.take_slot(reception, window.at, window == windows[-1])
        losses = self._sink.arrivals.losses
        self.margins.learn(self._sender, self.index, rate, losses.share, losses.snr_db)
        return True

    def _receive_relayed(self, commit: Commit, rounds: int) -> Steps[None]:
        split = self.schedule.frames.split(commit.share)
        if (formats := self.phy.relaying(commit, split)) is None:
            return
        holds = format_of(formats[0]) | WindowFormat(relay_symbols=split.relay_symbols, setting=commit.relay_bits)
        frames, copies = list(self.schedule.leased_frames(rounds, commit.share)), list[Samples]()
        for frame in frames:
            if frame.source:
                copies.append((yield self.listen(self.index, *frame.source, "source", self._sender, holds=holds)))
            if frame.relayed:
                relayed = yield self.listen(self.index, *frame.relay, "relay", f"ST{commit.secondary}", holds=holds)
                reception = formats[1].combine(copies.pop(0), relayed)
                yield from self._sink.take_slot(reception, frame.relayed.at, frame is frames[-1], relayed=True)

    def _receive_lone(self, start: float, rounds: int) -> Steps[None]:
        self._searched_to = start
        yield from self._search_lone(self.schedule.end(rounds))

    def _search_lone(self, until: float) -> Steps[None]:
        """Looks for the packets of a PT that has no report or no beacon, on samples up to ``until``."""
        packet = self.phy.lone
        stride = packet.samples + 2 * GUARD
        while self._searched_to + 2 * stride <= until:
            found: dict[bytes, float] = {}
            for shift, width in self.phy.searches:
                holds = WindowFormat(rate=packet.rate.name, bytes=packet.payload_bytes, max_cfo=width)
                samples = yield self.listen(
                    self.index, self._searched_to, 2 * stride, "lone", self._sender, shift, holds
                )
                receptions = lone_packets(packet, samples, width)
                found |= {r.payload: float(self._searched_to + r.start - GUARD) for r in receptions}
            if found:
                yield from self._sink.take(list(found.items()))
            self._searched_to += stride
