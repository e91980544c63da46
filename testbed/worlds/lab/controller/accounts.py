"""Each radio's counts and figures, over all the lives of its process."""

from collections import Counter
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import asdict, dataclass, field, replace
from typing import cast

from ....experiment.events import DeadlinesMeasured, Described, FaultsCounted
from ....experiment.experiment import Experiment
from ....jsonl import Json
from ....results.details import DeadlineFigures
from ..messages.reports import Figures, HealthReport, Ready
from ..node.deadlines import SIGNAL_PROCESSING, STALL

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
        self._described: dict[str, Mapping[str, Json]] = {}

    def describe(self, radio: str, ready: Ready) -> None:
        self._described[radio] = {"roles": self._roles[radio], "pid": ready.pid, **ready.readback}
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
            self._described[radio] = {**self._described[radio], **cast("Mapping[str, Json]", figures)}
            experiment.hear(Described({"radios": dict(self._described)}))
