"""PT: sounds its band, negotiates, commits, and sends, through a relay or directly."""

import math
from dataclasses import replace

from ...control_channel.codec import Commit, Report
from ...matching import Lease, Peer, PrimaryView
from ...modem import SlotFormat
from ..protocol.events import Committed, Knowledge
from ..protocol.frames import GUARD
from ..protocol.minimums import least_rate
from ..protocol.plan import Plan
from ..protocol.rates import UNKNOWN_DB, choose_relaying
from ..protocol.slots import relaying
from .follower import Follower
from .requests import Steps
from .rounds import account, negotiate
from .traffic import Source


class PrimaryTransmitter(Follower):
    def __init__(self, name: str, plan: Plan, first_epoch: int = 0) -> None:
        super().__init__(name, plan, first_epoch)
        self._source = Source(self)
        self._spells = 0
        self._last_commit: Commit | None = None

    def find_network(self, interrupted: bool) -> Steps[None]:
        """Sends directly on its own clock. It cannot hear while it sends, so it takes turns with listening."""
        self._source.diary.stop()
        spell = self.schedule.end(0) / 2
        # The longer first spell waits out any commit, and reaches the next beacon if the network goes on.
        start, listening = self.now, 2 * spell if interrupted else spell + self.schedule.turnaround
        while not (yield from self.search(start, start + listening)):
            self._spells += 1
            # Uneven spells keep the beacon from always falling in the sending half.
            listening = spell * (0.75 + 0.5 * self.chance(b"spell %d" % self._spells))
            start = yield from self._send_lone_for(spell)

    def take_part(self) -> Steps[int | None]:
        plan, schedule, index = self.plan, self.schedule, self.index
        yield from self.send(index, schedule.pt_soundings[index].at, plan.pilot(self.name), "sounding")
        reporters = {f"PR{index}": schedule.pr_reports[index] + schedule.report_repeats[index : index + 1]}
        reporters |= {f"ST{n}": slots for n, slots in enumerate(schedule.st_reports)}
        mine, *theirs = yield from self.hear_any(Report.KIND, reporters, 0, "report")
        report = None if mine is None else Report.unpack(mine, 1 + plan.secondaries, schedule.receipts)
        yield from self._source.hear(report)
        direct_db, *second_db = report.snr_db if report else [None] * (1 + plan.secondaries)
        reports = [None if body is None else Report.unpack(body, plan.primaries) for body in theirs]
        first_db = [other and other.snr_db[index] for other in reports]
        self._learn(report)
        # No receiver measures both hops, so the PT takes a relay's extra margin off them itself.
        first_db, second_db = (
            [None if db is None else self.margins.less(f"ST{n}", index, db) for n, db in enumerate(hops_db)]
            for hops_db in (first_db, second_db)
        )
        waited = [other.waited if other else 0 for other in reports]

        view = PrimaryView.from_snr(
            index,
            plan.terms,
            plan.rates,
            primaries=plan.primaries,
            direct_db=direct_db,
            first_hop_db=first_db,
            second_hop_db=second_db,
            waited=waited,
            seed=plan.seed,
            epoch=self.epoch,
        )
        view = replace(view, history=self._source.diary.history)
        least = least_rate(plan, view)
        negotiator, rounds = yield from negotiate(
            self,
            Peer("primary", index),
            lambda: plan.algorithm.primary(replace(view, min_rate=least), self.memory),
            [snr_db is not None for snr_db in first_db],
        )
        raised = least if least > view.min_rate else None
        yield account(self, negotiator, Knowledge(direct_db, first_db, second_db, min_rate=raised))
        if rounds is None:
            # No commit was sent, so the band is free. A short spell leaves time to catch the next beacon.
            yield from self._send_lone_for(schedule.end(0) / 4)
            return None

        commit = self._decide(rounds, negotiator.lease, direct_db, first_db, second_db)
        for slot in schedule.commits[index]:
            yield from self.say(Commit.KIND, commit.pack(), slot, schedule.shift(rounds), "commit")
        rate = None if commit.rate is None else plan.code.rates[commit.rate].name
        # A pinned lease goes on without a hop's report, at a rate that says nothing about the margin.
        guessed = commit.secondary is not None and None in (first_db[commit.secondary], second_db[commit.secondary])
        self._last_commit = None if guessed else commit
        extra_db = 0.0 if commit.secondary is None else self.margins.extra_db(f"ST{commit.secondary}", index)
        yield self.tell(Committed(commit.secondary, rate, rounds, extra_db, commit.relay_bits))
        if commit.secondary is None:
            self._source.diary.begin(view.direct_rate)
        else:
            promised = commit.share * view.relayed_rate[commit.secondary]
            self._source.diary.begin(promised, commit.secondary, negotiator.lease)
        yield from self._send_data(commit, rounds)
        return rounds

    def _learn(self, report: Report | None) -> None:
        """Corrects the last relay's margin by the PR's receipt, if that is for the epoch of the last commit."""
        commit, receipt = self._last_commit, report and report.receipt
        if (
            commit
            and receipt
            and (commit.incarnation, commit.epoch) == (self.incarnation, self.epoch - receipt.age)
            and commit.secondary is not None
            and commit.rate is not None
        ):
            # What a decoding relay's copy shows says nothing of the first hop.
            snr_db = None if self.plan.scheme.decodes else receipt.snr_db
            rate = self.plan.code.rates[commit.rate]
            self.margins.learn(f"ST{commit.secondary}", self.index, rate, receipt.loss, snr_db)
        self.margins.next_epoch()

    def _decide(
        self,
        rounds: int,
        lease: Lease | None,
        direct_db: float | None,
        first_db: list[float | None],
        second_db: list[float | None],
    ) -> Commit:
        """The commit as the others will read it."""
        plan = self.plan
        head = (plan.seal.run, self.incarnation, self.epoch, self.schedule.end(rounds))
        links = (direct_db, first_db[lease.secondary], second_db[lease.secondary]) if lease else ()
        if lease is None or (None in links and not plan.terms.pins_leases):
            rate = plan.modem.rate_for(direct_db)
            return Commit(*head, rate and rate.index)
        direct, first, second = (UNKNOWN_DB if snr_db is None else snr_db for snr_db in links)
        faded = plan.terms.knowledge == "partial"
        rate, relay_bits = choose_relaying(plan.scheme, direct, first, second, plan.margin_db, faded)
        return Commit.unpack(Commit(*head, rate.index, lease.secondary, lease.price, lease.share, relay_bits).pack())

    def _send_data(self, commit: Commit, rounds: int) -> Steps[None]:
        frames = self.plan.frames
        if commit.rate is None:
            yield from self._send_lone(self.schedule.frame_at(rounds), commit.end)
            return
        if commit.secondary is None:
            slot, count = SlotFormat(frames.symbols, self.plan.code.rates[commit.rate]), frames.count
        elif formats := relaying(self.plan, commit, frames.split(commit.share)):
            slot, count = formats[0], frames.count - frames.delay
        else:
            return
        for frame in range(count if slot.packet_bytes else 0):
            at = self.schedule.frame_at(rounds, frame)
            yield self.wait_to_send(at)
            yield from self._source.send(self.index, at, slot.packet_bytes, slot.modulate, "source")

    def _send_lone_for(self, samples: float) -> Steps[int]:
        at = math.ceil(self.now) + self.schedule.turnaround
        return (yield from self._send_lone(at, at + max(samples, self.plan.lone.samples + 2 * GUARD)))

    def _send_lone(self, at: int, until: float) -> Steps[int]:
        """Sends packets that a PR can find without a schedule. Returns when the last one ends."""
        packet = self.plan.lone
        while at + packet.samples + 2 * GUARD <= until:
            yield self.wait_to_send(at)
            yield from self._source.send(
                self.index, at, [packet.payload_bytes], lambda payloads: packet.modulate(payloads[0]), "lone"
            )
            at += packet.samples + 2 * GUARD
        return at
