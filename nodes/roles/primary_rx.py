"""PR: measures the direct link and every second hop, reports them, and combines what it receives."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from ...control_channel.codec import Commit
from ...modem import Rate, SlotFormat, SlotReception
from ...traffic.flow import Flow
from ..journal import WindowFormat
from ..outlook import Outlook
from ..phy import Phy, Relayed
from ..rates import UNKNOWN_DB
from ..receiver import ControlLink, lone_packets
from ..relays.scheme import keeping
from ..requests import Samples, Steps
from ..schedules.frames import GUARD
from ..schedules.schedule import Schedule, Slot
from .follower import Follower, if_heard, outlook_of
from .forecasts import FLOOR_DB
from .payloads import Sink
from .rounds import follow, hear_commits
from .stint import Stint
from .strands import Actor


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
        self._sink, self._reports_means = Sink(self, flow), reports_means
        self._sender = f"PT{self.index}"
        self._searched_to = 0.0
        self._direct = Outlook(UNKNOWN_DB)
        self._standing: Commit | None = None

    def find_network(self, interrupted: bool) -> Steps[None]:
        self._searched_to = self.now
        yield from super().find_network(interrupted)

    def while_searching(self) -> Steps[None]:
        yield from self._search_lone(self, lambda until=self.now: until)

    def open_up(self, stint: Stint) -> Steps[None]:
        self._standing, frames = None, self.schedule.frames
        for frame in stint.frames():
            at = stint.stretch.at(frame)
            yield stint.wait(at)
            slot = self.phy.opening_slot(frames, self._direct if stint.follows_reports(at) else None)
            if slot.packet_bytes:
                reception = yield from self._hear_direct(stint, frame, slot, "opening")
                yield from self._sink.take_slot(stint, frame, slot, reception, at)

    def use_ack_slot(self, slot: Slot) -> Steps[None]:
        return self._sink.acknowledge(slot)

    def take_part(self) -> Steps[int | None]:
        schedule, band = self.schedule, self.index
        senders = [self._sender, *(f"ST{n}" for n in range(schedule.secondaries))]
        reading, *hops = yield from self.measure([(sender, band) for sender in senders])
        self._direct, seconds = outlook_of(reading), [if_heard(hop) for hop in hops]
        if self._reports_means:
            seconds = [hop and Outlook(self.mean_db(f"ST{n}", band) or 0.0) for n, hop in enumerate(seconds)]
        yield from self.report(self._sink.report(), (self._direct, *seconds))

        rounds = yield from follow(self)
        if rounds is None:
            return None
        (commit,) = yield from hear_commits(self, [band], rounds)
        before, self._standing = self._standing, commit
        self.expects_opening = commit is None
        if commit is None and before and before.secondary is not None and schedule.lag:
            # Most likely the lease was renewed.
            commit = replace(before, lead_share=before.share)
        self.undertake(partial(self._receive, commit, self._direct))
        return rounds

    def _receive(self, commit: Commit | None, direct: Outlook, stint: Stint) -> Steps[None]:
        phy = self.phy
        if commit is None:
            # If the PT had the report and no lease, it chose this rate. Without a beacon it sends lone packets.
            if not (yield from self._receive_direct(stint, direct, phy.bets.alone(direct).rate, guessing=True)):
                self._searched_to = stint.now
                yield from self._search_lone(stint, lambda: stint.stretch.end)
        elif commit.rate is None:
            self._searched_to = stint.stretch.at(0)
            yield from self._search_lone(stint, lambda: stint.stretch.end)
        elif commit.secondary is None:
            yield from self._receive_direct(stint, direct, phy.code.rates[commit.rate], guessing=False)
        else:
            yield from self._receive_relayed(stint, commit)

    def _receive_direct(self, stint: Stint, direct: Outlook, rate: Rate, guessing: bool) -> Steps[bool]:
        slot = SlotFormat(self.schedule.frames.symbols, rate)
        if not slot.packet_bytes:
            return False
        for frame in stint.frames():
            at, reception = stint.stretch.at(frame), (yield from self._hear_direct(stint, frame, slot, "source"))
            if guessing and not frame and not any(reception.payloads):
                return False
            yield from self._sink.take_slot(stint, frame, slot, reception, at)
        if not direct.spread_db:
            losses = self._sink.receipts.of(stint).losses
            self.margins.learn(self._sender, self.index, rate, losses.share, losses.snr_db)
        return True

    def _hear_direct(self, stint: Stint, frame: int, slot: SlotFormat, name: str) -> Steps[SlotReception]:
        window, holds = self.schedule.frames.direct.after(stint.stretch.at(frame)), self._sink.holds(stint, frame, slot)
        samples = yield stint.listen(self.index, *window, name, self._sender, holds=holds)
        reception = slot.receive(samples, held=self._sink.held(stint, frame))
        self.forecasts.hear_slot((self._sender, self.index), stint, reception.snr_db)
        return reception

    def _receive_relayed(self, stint: Stint, commit: Commit) -> Steps[None]:
        frames, band, relay = self.schedule.frames, self.index, f"ST{commit.secondary}"
        pipeline, relay_at = self.phy.pipeline(commit, frames), self.phy.split(commit, frames).relay.at
        copies, scheme = dict[int, tuple[int, Samples]](), self.phy.scheme_of(commit.way)
        tagged = scheme.keeps_soft_bits

        def holds(frame: int, relayed: Relayed) -> WindowFormat:
            sizes = WindowFormat(relay_symbols=relayed.split.relay_symbols, setting=commit.relay_bits)
            sizes |= WindowFormat(way=list(commit.way)) if commit.way else {}
            return self._sink.holds(stint, frame, relayed.slot, tagged) | sizes

        for frame in stint.frames(-frames.delay):
            at, earlier = stint.stretch.at(frame), frame - frames.delay
            if (sent := pipeline(frame)) and not stint.is_last(frame, frames.delay):
                window = sent.split.source.after(at)
                copies[frame] = (
                    at,
                    (yield stint.listen(band, *window, "source", self._sender, holds=holds(frame, sent))),
                )
            if (sent := pipeline(earlier)) and earlier in copies:
                length = sent.split.relay.length
                heard = yield stint.listen(band, at + relay_at, length, "relay", relay, holds=holds(earlier, sent))
                sent_at, direct = copies.pop(earlier)
                reception = sent.relay.combine(direct, heard, **keeping(tagged and self._sink.held(stint, earlier)))
                if reception.relayed_snr_db is not None:
                    self.forecasts.hear_slot((self._sender, band), stint, reception.direct_snr_db or FLOOR_DB)
                    self.forecasts.hear_slot((relay, band), stint, reception.relayed_snr_db, is_level=False)
                yield from self._sink.take_slot(stint, earlier, sent.slot, reception, sent_at, scheme)

    def _search_lone(self, actor: Actor, until: Callable[[], float]) -> Steps[None]:
        """Looks for the packets of a PT that has no report or no beacon, on samples up to ``until``."""
        packet = self.phy.lone
        stride = packet.samples + 2 * GUARD
        while self._searched_to + 2 * stride <= until():
            found: dict[bytes, float] = {}
            for shift, width in self.phy.searches:
                holds = WindowFormat(rate=packet.rate.name, bytes=packet.payload_bytes, max_cfo=width)
                samples = yield actor.listen(
                    self.index, self._searched_to, 2 * stride, "lone", self._sender, shift, holds
                )
                receptions = lone_packets(packet, samples, width)
                found |= {r.payload: float(self._searched_to + r.start - GUARD) for r in receptions}
            if found:
                yield from self._sink.take(actor, list(found.items()))
            self._searched_to += stride
