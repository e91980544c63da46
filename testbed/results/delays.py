"""The distribution of a flow's delays, in a size that does not grow with their number."""

import math
from collections import Counter
from typing import TypedDict

# Bin n begins at 1.01ⁿ µs, so its middle is within 0.5% of all that it holds.
_RATIO, _LEAST_S = 1.01, 1e-6


class DelayRecord(TypedDict):
    bins: list[list[int]]
    """Pairs of a bin and its count."""
    least_s: float | None
    worst_s: float | None
    total_s: float
    steps: int
    steps_s: float
    """The sum of the sizes of the ``steps`` from one delay to the next."""


class Delays:
    def __init__(self) -> None:
        self._bins = Counter[int]()
        self._least_s, self._worst_s = math.inf, 0.0
        self._total_s = self._steps_s = 0.0
        self._steps = 0

    def add(self, delay_s: float, before_s: float | None) -> None:
        """``before_s`` is the delay of the item that was delivered before it."""
        self._bins[math.floor(math.log(max(delay_s / _LEAST_S, 1.0), _RATIO))] += 1
        self._least_s, self._worst_s = min(self._least_s, delay_s), max(self._worst_s, delay_s)
        self._total_s += delay_s
        if before_s is not None:
            self._steps += 1
            self._steps_s += abs(delay_s - before_s)

    def merge(self, record: DelayRecord) -> None:
        if record["least_s"] is None or record["worst_s"] is None:
            return
        for number, count in record["bins"]:
            self._bins[number] += count
        self._least_s, self._worst_s = min(self._least_s, record["least_s"]), max(self._worst_s, record["worst_s"])
        self._total_s += record["total_s"]
        self._steps += record["steps"]
        self._steps_s += record["steps_s"]

    def to_json(self) -> DelayRecord:
        return {
            "bins": [list(pair) for pair in sorted(self._bins.items())],
            "least_s": round(self._least_s, 6) if self._bins else None,
            "worst_s": self.worst_s,
            "total_s": round(self._total_s, 6),
            "steps": self._steps,
            "steps_s": round(self._steps_s, 6),
        }

    def cumulative(self) -> list[tuple[float, float]]:
        """Delays in order, each with the share of items that took no longer."""
        points, count, total = [], 0, self._bins.total()
        for number, there in sorted(self._bins.items()):
            count += there
            middle_s = _LEAST_S * _RATIO ** (number + 0.5)
            points.append((round(min(max(middle_s, self._least_s), self._worst_s), 6), count / total))
        return points

    def quantile_s(self, share: float) -> float | None:
        return next((delay_s for delay_s, below in self.cumulative() if below >= share), None)

    @property
    def worst_s(self) -> float | None:
        return round(self._worst_s, 6) if self._bins else None

    @property
    def mean_s(self) -> float | None:
        return round(self._total_s / self._bins.total(), 6) if self._bins else None

    @property
    def jitter_s(self) -> float | None:
        return round(self._steps_s / self._steps, 6) if self._steps else None
