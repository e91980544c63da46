"""PT: sounds its band, negotiates, commits, and sends, through a relay or directly."""

import math
from collections import deque
from dataclasses import replace
from functools import partial

from ...control_channel.codec import Commit, Report
from ...matching import Lease, Peer, PrimaryView
from ...modem import SlotFormat
from ...traffic.flow import Flow
from ..events import Committed, Knowledge
from ..outlook import Outlook
from ..phy import Phy, lead_share
from ..rates import UNKNOWN_DB
from ..receiver import ControlLink
from ..relays.scheme import way_number
from ..requests import Steps
from ..schedules.frames import GUARD
from ..schedules.schedule import Schedule, Slot
from ..trading import Trading
from .follower import Follower
from .payloads import Source
from .rounds import account, negotiate
from .stint import Stint
from .strands import Actor

_Hops = tuple[Outlook | None, Outlook | None]


class PrimaryTransmitter(Follower):
    def __init__(
        self,
        name: str,
        schedule: Schedule,
        control: ControlLink,
        first_epoch: int,
        phy: Phy,
        flow: Flow | None,
        market: Trading,
    ) -> None:
        super().__init__(name, schedule, control, first_epoch, phy)
        self._market, self._source = market, Source(self, flow, market.terms.frame_length, phy.retries)
        self._spells = 0
        self._direct: Outlook | None = None
        self._standing: Commit | None = None
        # The last epoch among whose slots a lease of its own may stand. One that is restarted has forgotten.
        self._leased_through = first_epoch if first_epoch and schedule.lag else -1
        # The commits from whose receipts a margin may be learnt.
        self._chosen = deque[Commit](maxlen=2)

    def find_network(self, interrupted: bool) -> Steps[None]:
        """Sends directly on its own clock. It cannot hear while it sends, so it takes turns with listening."""
        spell = self.schedule.end(0) / 2
        # The longer first spell waits out any commit, and reaches the next beacon if the network goes on.
        start, listening = self.now, 2 * spell if interrupted else spell + self.schedule.turnaround
        if self._leased_through >= self.epoch:
            listening = 2 * self.schedule.end(self.schedule.patience)
        while not (yield from self.search(start, start + listening)):
            self._spells += 1
            # Uneven spells keep the beacon from always falling in the sending half.
            listening = spell * (0.75 + 0.5 * self.chance(b"spell %d" % self._spells))
            start = yield from self._send_lone_for(spell)

    def open_up(self, stint: Stint) -> Steps[None]:
        # A new timekeeper's first epoch, which names its incarnation, has no lease from before.
        self._standing, taken = None, stint.epoch <= self._leased_through and stint.epoch % 2**16 != stint.incarnation
        for frame in () if taken else stint.frames():
            if (at := (yield from stint.await_sending(frame))) is not None and stint.in_time(at):
                slot = self.phy.opening_slot(stint.schedule.frames, self._direct if stint.follows_reports(at) else None)
                yield from self._send_slot(stint, frame, at, slot, "opening")

    def give_up(self) -> Steps[None]:
        """No commit was sent, so the band is free. A short spell leaves time to catch the next beacon.

        But if it has heard nobody, the fault may be its own, and a lease from before may still be served.
        """
        if self._leased_through < self.epoch or self.closing.deaf_rounds < self.schedule.patience // 2:
            self._leased_through = -1
            yield from self._send_lone_for(self.schedule.end(0) / 4)

    def take_part(self) -> Steps[int | None]:
        market, schedule, index = self._market, self.schedule, self.index
        yield from self.send(index, schedule.sounding(self.name).at, self.phy.pilot(self.name).samples, "sounding")
        reporters = {f"PR{index}": schedule.reports(f"PR{index}") + schedule.report_repeats(index)}
        reporters |= {f"ST{n}": schedule.reports(f"ST{n}") for n in range(schedule.secondaries)}
        mine, *theirs = yield from self.hear_any(Report.KIND, reporters, "report")
        report, (direct, *seconds) = self.read_report(mine, "PR")
        yield from self._source.hear(report)
        self._direct, direct_db = direct, self.phy.steady_db(direct)
        reports, firsts = zip(*(self.read_report(body, "ST") for body in theirs), strict=True) if theirs else ((), ())
        self._learn(report)
        hops = [self._less_margin(n, firsts[n][index], seconds[n]) for n in range(schedule.secondaries)]
        steady_db = [market.steady_db(direct, first, second) for first, second in hops]
        first_db, second_db = [first for first, _ in steady_db], [second for _, second in steady_db]
        waited = [other.waited if other else 0 for other in reports]

        view = PrimaryView.from_snr(
            index,
            market.terms,
            market.rates,
            primaries=schedule.primaries,
            direct_db=direct_db,
            first_hop_db=first_db,
            second_hop_db=second_db,
            waited=waited,
            seed=self.control.seed,
            epoch=self.epoch,
        )
        view = replace(view, history=self._source.past.history)
        least = market.least_rate(view)
        if market.watcher:
            market.watcher(replace(view, min_rate=least))
            yield self.wait(schedule.reported + GUARD)
        negotiator, rounds = yield from negotiate(
            self,
            market,
            Peer("primary", index),
            lambda: market.algorithm.primary(replace(view, min_rate=least), self.memory),
            [snr_db is not None for snr_db in first_db],
        )
        raised = least if least > view.min_rate else None
        yield account(self, market, negotiator, Knowledge(direct_db, first_db, second_db, min_rate=raised))
        if rounds is None:
            return None

        commit = self._decide(rounds, negotiator.lease, direct, hops)
        commit = self._with_lead(commit, waited)
        for slot in schedule.commits(index, rounds):
            yield from self.say(Commit.KIND, commit.pack(), slot, "commit")
        rate = None if commit.rate is None else self.phy.code.rates[commit.rate].name
        # A rate says nothing about the margin if it is a bet, or that of a pinned lease without a hop's report.
        if commit.secondary is None or all(hop and not hop.spread_db for hop in hops[commit.secondary]):
            self._chosen.append(commit)
        extra_db = 0.0 if commit.secondary is None else self.margins.extra_db(f"ST{commit.secondary}", index)
        yield self.tell(
            Committed(commit.secondary, rate, rounds, extra_db, commit.relay_bits, commit.lead_share, commit.way)
        )
        if commit.secondary is None:
            self._source.past.begin(view.direct_rate)
        else:
            promised = commit.share * view.relayed_rate[commit.secondary]
            self._source.past.begin(promised, commit.secondary, negotiator.lease)
        self._standing = commit
        if commit.secondary is not None and schedule.lag:
            self._leased_through = self.epoch + 1
        self.undertake(partial(self._send_data, commit))
        return rounds

    def use_ack_slot(self, slot: Slot) -> Steps[None]:
        return self._source.hear_ack(slot)

    def end_stint(self, stint: Stint) -> Steps[None]:
        return self._source.tell_owed(stint)

    def _less_margin(self, secondary: int, first: Outlook | None, second: Outlook | None) -> _Hops:
        """No receiver measures both hops, so the PT takes a relay's extra margin off them itself."""
        less = partial(self.margins.less, f"ST{secondary}", self.index)
        return first and first._replace(mean_db=less(first.mean_db)), second and second._replace(
            mean_db=less(second.mean_db)
        )

    def _learn(self, report: Report | None) -> None:
        """Corrects a relay's margin by the PR's receipt, if that is for one of its last commits."""
        receipt = report and report.receipt
        named = receipt and (self.incarnation, self.epoch - receipt.age)
        commit = next((one for one in self._chosen if (one.incarnation, one.epoch) == named), None)
        if commit and receipt and commit.secondary is not None and commit.rate is not None:
            # What a decoding relay's copy shows says nothing of the first hop.
            snr_db = None if self.phy.scheme_of(commit.way).decodes else receipt.snr_db
            rate = self.phy.code.rates[commit.rate]
            self.margins.learn(f"ST{commit.secondary}", self.index, rate, receipt.loss, snr_db)
        self.margins.next_epoch()

    def _decide(self, rounds: int, lease: Lease | None, direct: Outlook | None, hops: list[_Hops]) -> Commit:
        """The commit as the others will read it."""
        phy, head = self.phy, (self.control.seal.run, self.incarnation, self.epoch, self.schedule.end(rounds))
        links = (direct, *hops[lease.secondary]) if lease else ()
        if lease is None or (None in links and not self._market.terms.pins_leases):
            # Lone packets keep to no frames, so they would not leave the control windows free.
            rate = phy.rate_for(direct) or (phy.code.rates[0] if self.schedule.lag else None)
            return Commit(*head, rate and rate.index)
        scheme, (rate, _, setting) = self._market.bet(*(link or Outlook(UNKNOWN_DB) for link in links))
        way = way_number(scheme.terms) if self._market.relay.chooses else None
        return Commit.unpack(Commit(*head, rate.index, *lease[1:], setting, way=way).pack())

    def _with_lead(self, commit: Commit, waited: list[int]) -> Commit:
        """A late relay spends its lease's last frames on what it holds. Their source slots can feed the next lease,
        if its ST is free to listen: it is the same one, or it serves nobody."""
        old, new = self._standing, commit.secondary
        if not (self.schedule.lag and self.schedule.frames.delay) or old is None or None in (old.secondary, new):
            return commit
        listens = new == old.secondary or waited[new or 0] > 0
        old_tau, new_tau = (self.phy.scheme_of(one.way).tau for one in (old, commit))
        return replace(commit, lead_share=float(lead_share(old.share, old_tau, commit.share, new_tau)) * listens)

    def _send_data(self, commit: Commit, stint: Stint) -> Steps[None]:
        frames = self.schedule.frames
        if commit.rate is None:
            yield from self._send_lone(stint, stint.stretch.at(0), stint.stretch.end)
        elif commit.secondary is None:
            slot = SlotFormat(frames.symbols, self.phy.code.rates[commit.rate])
            for frame in stint.frames():
                if (at := (yield from stint.await_sending(frame))) is not None:
                    yield from self._send_slot(stint, frame, at, slot, "source")
        else:
            pipeline, tagged = self.phy.pipeline(commit, frames), self.phy.scheme_of(commit.way).keeps_soft_bits
            for frame in stint.frames(-frames.delay):
                at = (yield from stint.await_sending(frame)) if (relayed := pipeline(frame)) else None
                if relayed and at is not None and stint.is_sure(frame) and not stint.is_last(frame, frames.delay):
                    yield from self._send_slot(stint, frame, at, relayed.slot, "source", tagged)

    def _send_slot(
        self, stint: Stint, frame: int, at: int, slot: SlotFormat, name: str, tagged: bool = True
    ) -> Steps[None]:
        if slot.packet_bytes:
            yield from self._source.send(stint, frame, self.index, at, slot, name, tagged)

    def _send_lone_for(self, samples: float) -> Steps[int]:
        at = math.ceil(max(self.now + self.schedule.turnaround, self._source.sent_until - self.elapsed - 1))
        return (yield from self._send_lone(self, at, at + max(samples, self.phy.lone.samples + 2 * GUARD)))

    def _send_lone(self, actor: Actor, at: int, until: float) -> Steps[int]:
        """Sends packets that a PR can find without a schedule. Returns when the last one ends."""
        packet = self.phy.lone
        while at + packet.samples + 2 * GUARD <= until:
            yield actor.wait_to_send(at)
            yield from self._source.send_lone(actor, self.index, at, packet)
            at += packet.samples + 2 * GUARD
        return at
