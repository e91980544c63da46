"""How well a host keeps up with a device: where its converters are now, and how much time bursts had to spare."""

import time
from collections import Counter
from dataclasses import dataclass

_BIN_MS = 0.1


@dataclass(frozen=True)
class Timing:
    """A radio's figures so far. What has not happened, or cannot be known, is None."""

    least_slack_ms: float | None
    """The least time by which a burst was handed over before it had to be; negative for one that was late."""
    typical_slack_ms: float | None
    """The median of that, over the bursts that were due within a turnaround, or if there were none, over all."""
    worst_stall_ms: float | None
    """The longest that received samples waited in the device for the host."""
    link_load: float | None
    """The share of its link's throughput that the samples took."""


class Pace:
    """Tells from the wall clock how far a device has got. The promptest recent arrival sets the relation."""

    def __init__(self, sample_rate: float) -> None:
        self._rate = sample_rate
        self.worst_stall_s = 0.0
        self.forget()

    def forget(self) -> None:
        """For when the counter has lost its continuity."""
        # The best offsets in this second of samples and the last, so that the clocks may drift apart.
        self._offsets: list[float] = []
        self._second = -1

    def arrived(self, index: int) -> None:
        offset, second = index - time.perf_counter() * self._rate, int(index / self._rate)
        if second != self._second:
            self._second, self._offsets = second, [*self._offsets[-1:], offset]
        self._offsets[-1] = max(self._offsets[-1], offset)
        self.worst_stall_s = max(self.worst_stall_s, (max(self._offsets) - offset) / self._rate)

    def position(self) -> int:
        """The index that would be arriving now if nothing held it up."""
        return int(max(self._offsets) + time.perf_counter() * self._rate) if self._offsets else 0


class Slacks:
    """A histogram, so that it does not grow with a run."""

    def __init__(self) -> None:
        self.least_ms: float | None = None
        self._urgent, self._others = Counter[int](), Counter[int]()

    def add(self, slack_ms: float, urgent: bool) -> None:
        self.least_ms = round(slack_ms if self.least_ms is None else min(slack_ms, self.least_ms), 1)
        (self._urgent if urgent else self._others)[round(slack_ms / _BIN_MS)] += 1

    def median_ms(self) -> float | None:
        bins = self._urgent or self._others
        left = bins.total() / 2
        for number in sorted(bins):
            if (left := left - bins[number]) <= 0:
                return round(number * _BIN_MS, 1)
        return None
