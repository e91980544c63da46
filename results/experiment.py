"""A run in progress, whatever world it runs in: events go in, and every listener hears them."""

from pathlib import Path
from typing import Protocol

from ..nodes.events import Event
from ..nodes.host.gateway import Gateway
from ..nodes.plan import Plan
from .epoch_events import Burst
from .events import Remarked
from .record import EpochRecord
from .scoring.flows import add_unoffered
from .scoring.scorer import Scorer


class Listener(Protocol):
    """It is called from the run's own loop, so it must return at once."""

    def hear(self, event: Event) -> None: ...

    def epoch(self, record: EpochRecord) -> None: ...


class Experiment:
    """A world tells it what happens, and calls ``close_epoch`` when nothing more can come for ``epoch``.

    ``listeners`` are served in order, and a world may add its own. ``watched``: somebody looks on as it runs.
    """

    def __init__(
        self,
        plan: Plan,
        folder: Path,
        scorer: Scorer,
        gateway: Gateway,
        listeners: list[Listener],
        watched: bool = False,
    ) -> None:
        self.plan, self.folder, self.gateway, self.listeners, self.watched = plan, folder, gateway, listeners, watched
        self.epoch = 0
        self._scorer = scorer
        self._lost: dict[str, int] = {}

    @property
    def finished(self) -> bool:
        return self.epoch >= self.plan.epochs

    def hear(self, event: Event) -> None:
        self._scorer.hear(event)
        self.gateway.hear(event)
        for listener in self.listeners:
            listener.hear(event)

    def remark(self, *sentences: str) -> None:
        for text in sentences:
            self.hear(Remarked(text, epoch=self.epoch))

    def burst(self, burst: Burst) -> None:
        self._scorer.burst(burst)

    def close_epoch(self) -> None:
        record = self._scorer.close_epoch()
        for sender, flow in record.get("flows", {}).items():
            add_unoffered(flow, self.gateway.flows[sender])
            self._lost[sender] = flow["lost"]
        self.add(record)

    def forget_under_way(self) -> None:
        """For a run that ends within an epoch: what a sender had begun on in that epoch is neither sent nor lost."""
        for sender, flow in self.gateway.flows.items():
            if not flow.in_bytes:
                flow.counts["sent"] = min(flow.counts["sent"], flow.counts["delivered"] + self._lost.get(sender, 0))

    def add(self, record: EpochRecord) -> None:
        """Closes an epoch that is already scored."""
        self.epoch += 1
        for listener in self.listeners:
            listener.epoch(record)
