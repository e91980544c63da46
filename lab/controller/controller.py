"""The controller's loop in a run."""

import logging
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable, Mapping
from copy import deepcopy
from dataclasses import asdict, dataclass, field, replace
from typing import Protocol, cast

from ...common.awake import awake_s
from ...common.errors import RunError
from ...common.logs import STATUS
from ...nodes.events import Began, Committed, Done, Event, Serving, Synced
from ...results.details import DeadlineFigures, RadioDetails
from ...results.epoch_events import Burst
from ...results.events import DeadlinesMeasured, Described, FaultsCounted, SpectrumMeasured
from ...results.experiment import Experiment
from ...scenario.network import TIMEKEEPER
from ..messages.commands import Command, Go, TakeData, TakeReply
from ..messages.reports import (
    Failed,
    Figures,
    Going,
    HealthReport,
    NodeReport,
    Over,
    Radiated,
    Reached,
    Ready,
    Replied,
    Spectrum,
    Told,
    Unsilenced,
)
from ..node.deadlines import SIGNAL_PROCESSING, STALL
from .fleet import Gone, News

_MENDS = {
    SIGNAL_PROCESSING: "raise air.turnaround_ms, or lower frame.symbols",
    STALL: "raise air.turnaround_ms, or close other programs",
}


@dataclass
class _Counts:
    faults: Counter[str] = field(default_factory=Counter[str])
    missed: Counter[str] = field(default_factory=Counter[str])
    figures: Figures | None = None

    def then(self, health: HealthReport) -> "_Counts":
        """With a later process's report added."""
        figures = health.figures
        if before := self.figures:
            slacks = [one.least_slack_ms for one in (before, figures) if one.least_slack_ms is not None]
            stalls = [one.worst_stall_ms for one in (before, figures) if one.worst_stall_ms is not None]
            figures = replace(
                figures, least_slack_ms=min(slacks, default=None), worst_stall_ms=max(stalls, default=None)
            )
        return _Counts(self.faults + Counter(health.faults), self.missed + Counter(health.missed), figures)


class Accounts:
    """It tells the experiment of each change."""

    def __init__(self, roles: Mapping[str, list[str]], experiment: Experiment) -> None:
        self._roles, self._experiment = roles, experiment
        self._now, self._earlier = ({radio: _Counts() for radio in roles} for _ in range(2))
        self._described: dict[str, RadioDetails] = {}

    def describe(self, radio: str, ready: Ready) -> None:
        self._described[radio] = cast(RadioDetails, {"roles": self._roles[radio], "pid": ready.pid, **ready.readback})
        self._publish(radio)

    def hear(self, radio: str, health: HealthReport) -> None:
        self._now[radio] = self._earlier[radio].then(health)
        self._publish(radio)

    def count(self, radio: str, fault: str) -> None:
        self._now[radio].faults[fault] += 1
        self._earlier[radio].faults[fault] += 1
        self._publish(radio)

    def end_life(self, radio: str) -> None:
        self.count(radio, "process_losses")
        self._earlier[radio] = deepcopy(self._now[radio])

    def remark_on_deadlines(self) -> None:
        for radio, counts in self._now.items():
            for cause, count in counts.missed.items():
                self._experiment.remark(
                    f"{radio} missed {count:,} deadline{'s' * (count > 1)} because of {cause}; "
                    f"{_MENDS.get(cause, 'make it quicker, or raise air.turnaround_ms')}."
                )

    def _publish(self, radio: str) -> None:
        experiment, counts = self._experiment, self._now[radio]
        figures = DeadlineFigures(**asdict(counts.figures)) if counts.figures else DeadlineFigures()
        figures["missed_deadlines"] = dict(counts.missed)
        experiment.hear(FaultsCounted(dict(counts.faults), node=radio, epoch=experiment.epoch))
        experiment.hear(DeadlinesMeasured(figures, node=radio, epoch=experiment.epoch))
        if radio in self._described:
            self._described[radio] = cast(RadioDetails, self._described[radio] | figures)
            experiment.hear(Described({"radios": dict(self._described)}))


TIMEKEEPER_PATIENCE_S = 120.0
_REMIND_S = 10.0
_KEPT_EPOCHS = 64

_log = logging.getLogger(__name__)


class Radios(Protocol):
    """What the controller needs of a fleet."""

    def tell(self, radio: str, command: Command) -> None: ...

    def news(self, timeout_s: float = ...) -> Iterable[News]: ...


class Controller:
    """Feeds the radios' reports to the experiment, and knows when nothing more can come for an epoch."""

    def __init__(
        self,
        roles: Mapping[str, list[str]],
        radios: Radios,
        experiment: Experiment,
        clock: Callable[[], float] = awake_s,
    ) -> None:
        self._roles, self._radios, self._experiment, self._clock = roles, radios, experiment, clock
        self._keeper = next(name for name in roles if TIMEKEEPER in roles[name])
        self._begun = self._over = self._overdue = -1
        # The epochs in which each role is taking part: the last one's frames may go on during the next.
        self._busy = defaultdict[str, set[int]](set)
        self._bursts: list[Burst] = []
        # The latest epochs in which each ST served a commit, and in which each PT is known to have sent one.
        self._served: defaultdict[str, deque[int]] = defaultdict(lambda: deque(maxlen=_KEPT_EPOCHS))
        self._committed: defaultdict[str, deque[int]] = defaultdict(lambda: deque(maxlen=_KEPT_EPOCHS))
        self._going: set[str] = set()
        self._awaited = set(roles) - {self._keeper}
        self._keeper_started = self._keeper_given_up = False
        self._reminders = 0
        self._keeper_lost_at: float | None = None
        self._accounts = Accounts(roles, experiment)

    def begin(self, ready: Mapping[str, Ready]) -> None:
        """Starts the roles of all radios but the timekeeper's. That comes last, so that all hear its first beacon."""
        for radio, state in ready.items():
            self._accounts.describe(radio, state)
        for radio in self._roles:
            if radio != self._keeper:
                self._go(radio)

    def step(self) -> None:
        """Takes what has come, and closes the epochs that it can."""
        experiment = self._experiment
        for radio, report in self._radios.news():
            self._take(radio, report)
        if not self._awaited and not self._keeper_started and self._keeper_lost_at is None:
            self._go(self._keeper)
        self._pass_on_data(self._going)
        while self._nothing_more_for(experiment.epoch):
            self._judge_bursts(experiment.epoch)
            experiment.close_epoch()
        if self._keeper_lost_at is not None and not experiment.finished:
            self._await_keeper(self._clock() - self._keeper_lost_at)

    def finish(self) -> None:
        """Takes what the radios said as they stopped."""
        for radio, report in self._radios.news(0):
            if isinstance(report, HealthReport | Unsilenced):
                self._take(radio, report)
            elif isinstance(report, Gone) and not report.clean and self._experiment.finished:
                self._lose(radio, report.cause)
        self._accounts.remark_on_deadlines()

    def _await_keeper(self, waited_s: float) -> None:
        if self._keeper_given_up or waited_s > TIMEKEEPER_PATIENCE_S:
            raise RunError(f"the timekeeper's radio, {self._keeper}, did not come back; the run is cut short")
        reminders, self._reminders = self._reminders, int(waited_s / _REMIND_S)
        if self._reminders > reminders:
            STATUS.info("No epoch begins without the timekeeper's radio, %s; waiting for it.", self._keeper)

    def _nothing_more_for(self, epoch: int) -> bool:
        if self._experiment.finished or epoch > self._over:
            return False
        laggards = [role for role, epochs in self._busy.items() if epoch in epochs]
        if laggards and epoch <= self._overdue:
            _log.info("Epoch %d closes without %s, which has not finished it.", epoch, ", ".join(laggards))
        return not laggards or epoch <= self._overdue

    def _judge_bursts(self, epoch: int) -> None:
        """An ST may have served a PT whose own account was lost with its host. Then nobody can say what it leased."""
        due, self._bursts = ([b for b in self._bursts if (b.epoch <= epoch) == now] for now in (True, False))
        for burst in due:
            served = (
                burst.epoch in self._served[burst.node]
                and burst.start >= self._experiment.plan.schedule.negotiation(0).at
            )
            if served and burst.epoch not in self._committed[f"PT{burst.band}"]:
                radio = next(name for name, roles in self._roles.items() if burst.node in roles)
                self._accounts.count(radio, "unjudged_bursts")
            else:
                self._experiment.burst(burst)

    def _go(self, radio: str) -> None:
        if self._begun + 1 < self._experiment.plan.epochs:
            self._radios.tell(radio, Go(self._begun + 1))
            self._pass_on_data({radio}, fresh=True)
        if radio == self._keeper:
            self._keeper_started, self._keeper_lost_at = True, None

    def _pass_on_data(self, radios: set[str], fresh: bool = False) -> None:
        gateway = self._experiment.gateway
        for radio in radios:
            for role in gateway.sources.intersection(self._roles[radio]):
                for item in gateway.intake(role, fresh):
                    self._radios.tell(radio, TakeData(role, item))

    def _take(self, radio: str, report: NodeReport | Gone) -> None:
        experiment = self._experiment
        match report:
            case Told(event):
                self._follow(event)
                experiment.hear(event)
            case Radiated(burst):
                self._bursts.append(burst)
            case Replied(sender, data):
                experiment.gateway.take_reply(sender, data)
                for name in self._going:
                    if sender in self._roles[name]:
                        self._radios.tell(name, TakeReply(sender, data))
            case Over(epoch, overdue=True):
                self._overdue = max(self._overdue, epoch)
            case Over(epoch):
                self._over = max(self._over, epoch)
            case HealthReport():
                self._accounts.hear(radio, report)
            case Unsilenced(message):
                self._accounts.count(radio, "silence_failures")
                experiment.remark(f"{message}.")
            case Reached(step):
                STATUS.info("%s is starting again: %s.", radio, step)
            case Spectrum(hz, dbfs):
                experiment.hear(SpectrumMeasured(hz, dbfs, node=radio, epoch=experiment.epoch))
            case Going():
                self._going.add(radio)
                self._awaited.discard(radio)
            case Ready():
                self._accounts.describe(radio, report)
                when = "before the first epoch" if self._begun < 0 else f"after epoch {self._begun} had begun"
                experiment.remark(text := f"{radio} came back {when}.")
                STATUS.info("%s", text)
                self._go(radio)
            case Failed(fatal=True):
                raise report.error()
            case Failed(message):
                experiment.remark(text := f"In epoch {experiment.epoch}: {message}.")
                _log.warning("%s", text)
            case Gone(cause):
                self._lose(radio, cause)
                self._keeper_given_up |= report.for_good and radio == self._keeper

    def _follow(self, event: Event) -> None:
        match event:
            case Began():
                self._begun = max(self._begun, event.epoch)
            case Synced("searching"):
                self._busy.pop(event.node, None)
            case Done():
                self._busy[event.node].discard(event.epoch)
            case Synced(state):
                self._busy[event.node].add(event.epoch)
                self._begun = max(self._begun, event.epoch) if state == "locked" else self._begun
            case Serving():
                self._served[event.node].append(event.epoch)
            case Committed():
                self._committed[event.node].append(event.epoch)

    def _lose(self, radio: str, cause: str) -> None:
        self._experiment.remark(text := f"{radio} was lost in epoch {self._experiment.epoch}: {cause}.")
        _log.warning("%s", text)
        self._accounts.end_life(radio)
        self._going.discard(radio)
        self._awaited.discard(radio)
        for role in self._roles[radio]:
            self._busy.pop(role, None)
        if radio == self._keeper:
            self._over = self._begun
            self._keeper_lost_at = self._clock() if self._keeper_lost_at is None else self._keeper_lost_at
