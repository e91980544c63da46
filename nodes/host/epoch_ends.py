"""When an epoch is over."""

import math

from ..events import Began, Closed, Event
from ..schedules.schedule import Schedule

# Nodes finish an epoch by their own clocks; all have done so this many samples after the timekeeper.
SETTLE = 1000


class EpochEnds:
    """Follows the timekeeper's events, and gives positions on its radio's counter.

    An epoch is over with the frames that its commits govern, which may lie among the next one's slots.
    """

    def __init__(self, schedule: Schedule) -> None:
        self._schedule = schedule
        self._ends: dict[int, float] = {}
        self._unclosed: int | None = None
        self._over = 0

    def follow(self, event: Event) -> None:
        epoch, schedule = event.epoch, self._schedule
        if isinstance(event, Began):
            # An epoch that is abandoned would have ended by its longest schedule, and does when the next begins.
            for earlier in (one for one in self._ends if one < epoch - schedule.lag):
                self._ends[earlier] = min(self._ends[earlier], event.origin + SETTLE)
            self._set(epoch, event.origin + schedule.end(schedule.max_rounds) + SETTLE)
            self._unclosed = epoch
        elif isinstance(event, Closed):
            self._set(epoch, event.origin + schedule.end(event.rounds) + SETTLE)
            self._unclosed = None

    def _set(self, epoch: int, position: float) -> None:
        """Where the slots of that epoch end."""
        lag = self._schedule.lag
        if epoch - lag >= self._over:
            self._ends[epoch - lag] = position
        if lag and epoch + 1 == self._schedule.epochs:
            self._ends[epoch] = position + self._schedule.frames.samples

    def lose_timekeeper(self, position: float) -> None:
        """It may have announced the last round, so the others get the time to finish."""
        if self._unclosed is not None:
            self._set(self._unclosed, position + self._schedule.end(self._schedule.countdown + 1))
        self._unclosed = None

    def first(self) -> float:
        """The end of the earliest epoch that is not yet over; infinite if there is none."""
        return self._ends[min(self._ends)] if self._ends else math.inf

    def pop(self) -> int:
        """That epoch, which is then over."""
        del self._ends[epoch := min(self._ends)]
        self._over = epoch + 1
        return epoch
