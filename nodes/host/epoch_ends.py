"""When an epoch is over."""

import math

from ..events import Began, Closed, Event
from ..schedules.schedule import Schedule

# Nodes finish an epoch by their own clocks; all have done so this many samples after the timekeeper.
SETTLE = 1000


class EpochEnds:
    """Follows the timekeeper's events, and gives positions on its radio's counter."""

    def __init__(self, schedule: Schedule) -> None:
        self._schedule = schedule
        self._ends: dict[int, float] = {}
        self._unclosed: int | None = None

    def follow(self, event: Event) -> None:
        epoch, schedule = event.epoch, self._schedule
        if isinstance(event, Began):
            # An epoch that is abandoned would have ended by its longest schedule, and does when the next begins.
            self._ends[epoch], self._unclosed = event.origin + schedule.end(schedule.max_rounds) + SETTLE, epoch
            if epoch - 1 in self._ends:
                self._ends[epoch - 1] = min(self._ends[epoch - 1], event.origin + SETTLE)
        elif isinstance(event, Closed):
            self._ends[epoch], self._unclosed = event.origin + schedule.end(event.rounds) + SETTLE, None

    def lose_timekeeper(self, position: float) -> None:
        """It may have announced the last round, so the others get the time to finish."""
        if self._unclosed in self._ends:
            self._ends[self._unclosed] = position + self._schedule.end(self._schedule.countdown + 1)
        self._unclosed = None

    def first(self) -> float:
        """The end of the earliest epoch that is not yet over; infinite if there is none."""
        return self._ends[min(self._ends)] if self._ends else math.inf

    def pop(self) -> int:
        """That epoch, which is then over."""
        del self._ends[epoch := min(self._ends)]
        return epoch
