"""ST: measures the first hops, negotiates, and under a lease relays and then sends its own data."""

from dataclasses import replace
from functools import partial

import numpy as np

from ...control_channel.codec import BackOff, Commit, Report
from ...matching import Peer, SecondaryView
from ...modem import SoftBuffer
from ...traffic.flow import Flow
from ..behaviour import Selfish
from ..events import Behaved, Knowledge, Serving, Unsent
from ..outlook import Outlook
from ..phy import Phy
from ..receiver import ControlLink
from ..relays.scheme import keeping
from ..requests import Steps
from ..schedules.schedule import Schedule, Slot
from ..trading import Trading
from .cheating import Cheating
from .follower import Follower, if_heard
from .payloads import Source
from .retries import slot_number
from .rounds import account, hear_commits, negotiate
from .stint import Stint


class SecondaryTransmitter(Follower):
    def __init__(
        self,
        name: str,
        schedule: Schedule,
        control: ControlLink,
        first_epoch: int,
        phy: Phy,
        flow: Flow | None,
        market: Trading,
        selfish: Selfish | None,
    ) -> None:
        super().__init__(name, schedule, control, first_epoch, phy)
        self._market, self._source = market, Source(self, flow, market.terms.frame_length, phy.retries)
        self._cheating = Cheating(self, selfish)
        self._waiting_since = first_epoch
        self._back_off_db = 0
        self._soft, self._soft_band = SoftBuffer(), -1

    def take_part(self) -> Steps[int | None]:
        market, schedule, index, pilot = self._market, self.schedule, self.index, self.phy.pilot(self.name).samples
        for band in range(schedule.primaries):
            yield from self.send(band, schedule.sounding(self.name).at, pilot, "sounding")
        quiet = np.float32(10 ** (-self._back_off_db / 20))
        if self._back_off_db and schedule.quiet_sounding:
            for band in range(schedule.primaries):
                yield from self.send(band, schedule.quiet_sounding.at, quiet * pilot, "sounding")
        hops = yield from self.measure([(f"PT{n}", n) for n in range(schedule.primaries)])
        firsts = [if_heard(hop) for hop in hops]
        waited = min(max(self.epoch - self._waiting_since, 0), Report.MAX_WAITED)
        past = self._source.past
        bias_db = yield from self._cheating.bias_db(past.history)
        claimed = [first and first._replace(mean_db=first.mean_db + bias_db) for first in firsts]
        yield from self.report(Report((), waited), claimed)
        yield from self._repeat_reports()
        (body,) = yield from self.hear_any(Report.KIND, {f"SR{index}": schedule.reports(f"SR{index}")}, "report")
        report, own = self.read_report(body, "SR")
        back_off = (report and report.back_off) or BackOff(0, self._back_off_db)
        self._back_off_db = back_off.next_db
        yield from self._source.hear(report)
        own_db = [self.phy.steady_db(link) for link in own]

        reachable = [first is not None for first in firsts]
        view = SecondaryView.from_snr(
            index,
            market.terms,
            market.rates,
            secondaries=schedule.secondaries,
            own_db=own_db,
            reachable=reachable,
            waited=waited,
            seed=self.control.seed,
            epoch=self.epoch,
        )
        view = replace(view, history=past.history)
        least = market.least_rate(view)
        negotiator, rounds = yield from negotiate(
            self,
            market,
            Peer("secondary", index),
            lambda: market.algorithm.secondary(replace(view, min_rate=least), self.memory),
            reachable,
        )
        raised = least if least > view.min_rate else None
        yield account(self, market, negotiator, Knowledge(own=own_db, waited=waited, min_rate=raised))
        hold = negotiator.lease
        settled = hold and (yield from self._cheating.settle(past.history, hold))
        past.begin(0.0)
        if rounds is not None and hold is not None:
            (commit,) = yield from hear_commits(self, [hold.primary], rounds, repeats=False)
            if commit and commit.grants(index, hold.price, hold.share):
                for slot in schedule.commit_repeats(hold.primary, rounds):
                    yield from self.say(Commit.KIND, commit.pack(), slot, "commit")
                self._waiting_since = self.epoch + 1
                past.begin((1 - hold.share) * view.own_rate[hold.primary], hold.primary, hold)
                gain = quiet if back_off.bands >> hold.primary & 1 else np.float32(1)
                self.undertake(partial(self._serve, hold.primary, commit, own[hold.primary], gain, settled))
        return rounds

    def _repeat_reports(self) -> Steps[None]:
        """Passes on the report of each PR that hears this ST best, as the report itself shows."""
        schedule, primaries = self.schedule, range(self.schedule.primaries)
        if not schedule.report_repeats(0) and not self.phy.predicts:
            return
        for primary, body in zip(primaries, (yield from self.overhear_reports()), strict=True):
            heard = [(hop.mean_db, -n) for n, hop in enumerate(self.read_report(body, "PR")[1][1:]) if hop]
            for slot in schedule.report_repeats(primary):
                if body and heard and -max(heard)[1] == self.index:
                    yield from self.say(Report.KIND, body, slot, "report")

    def use_ack_slot(self, slot: Slot) -> Steps[None]:
        return self._source.hear_ack(slot)

    def end_stint(self, stint: Stint) -> Steps[None]:
        return self._source.tell_owed(stint)

    def _serve(
        self, band: int, commit: Commit, link: Outlook | None, gain: np.float32, settled: Behaved | None, stint: Stint
    ) -> Steps[None]:
        """``gain`` is that of its own slot. It relays at full power, and sends only in frames that it is sure of."""
        frames, split = self.schedule.frames, self.phy.split(commit, self.schedule.frames)
        pipeline, own = self.phy.pipeline(commit, frames), self.phy.own_slot(split, link)
        withholding = self._cheating.withholding(stint, settled)
        keeps = bool(self.phy.retries) and self.phy.scheme_of(commit.way).keeps_soft_bits
        if band != self._soft_band:
            self._soft, self._soft_band = SoftBuffer(), band
        yield stint.tell(Serving(own and own.rate.name))
        for frame in stint.frames():
            heard_at, relayed = stint.stretch.at(frame - frames.delay), pipeline(frame - frames.delay)
            if relayed and (withheld := next(withholding)):
                yield withheld
            elif relayed:
                heard = yield stint.listen(band, *relayed.split.source.after(heard_at), "source", f"PT{band}")
                held = keeps and self._soft.for_slot(slot_number(stint, frame - frames.delay))
                forwarded = relayed.relay.forward(heard, **keeping(held))
                self.forecasts.hear_slot((f"PT{band}", band), stint, forwarded.snr_db)
                if stint.is_sure(frame) and (burst := forwarded.samples) is not None:
                    at = stint.stretch.at(frame) + split.relay.at
                    if not (yield from stint.send(band, at, burst, "relay")):
                        yield stint.tell(Unsent())
            yield stint.wait_to_send(heard_at)
            if own and stint.is_sure(frame):
                at = stint.stretch.at(frame) + split.own.at
                yield from self._source.send(stint, frame, band, at, own, "own", gain=float(gain))
