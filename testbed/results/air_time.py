"""When each epoch began, also across a time without a timekeeper."""

from statistics import median
from typing import NamedTuple

from ..config.names import node_names
from ..protocol.events import Synced
from ..protocol.plan import Plan
from .epoch_events import EpochEvents

_KEPT_EPOCHS = 64


class Span(NamedTuple):
    """An epoch's beacon comes at ``time_s``. Its ``air_seconds`` include the ``gap_seconds`` before that."""

    time_s: float
    air_seconds: float
    gap_seconds: float


class AirTime:
    """One timekeeper's epochs follow each other at once. The wait for the next is timed by the nodes that stayed."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._nodes = plan, node_names(plan.primaries, plan.secondaries)
        self._starts: dict[int, float] = {}
        self._now_s = 0.0

    def close(self, epoch: int, rounds: int | None, events: EpochEvents) -> Span:
        rate, samples = self._plan.band_rate, float(self._plan.schedule.end(rounds or 0))
        if rounds is None:
            # It was abandoned, and lasted while lone primaries' packets were counted in it.
            samples = max([samples, *(burst.end for burst in events.bursts if burst.node.startswith("PT"))])
        waits = (synced.waited for node in self._nodes for synced in events.all(Synced, node) if synced.waited)
        starts = [self._starts[since] + waited / rate for since, waited in waits if since in self._starts]
        gap_s = max(median(starts) - self._now_s, 0.0) if starts else 0.0
        self._starts[epoch] = start_s = self._now_s + gap_s
        self._starts.pop(epoch - _KEPT_EPOCHS, None)
        self._now_s = start_s + samples / rate
        return Span(start_s, gap_s + samples / rate, gap_s)
