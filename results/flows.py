"""Sums up each flow's delays and losses over a run's epochs."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass

from .record import DelayRecord, EpochRecord, FlowRecord

# Bin n begins at 1.01ⁿ µs, so its middle is within 0.5% of all that it holds.
_RATIO, _LEAST_S = 1.01, 1e-6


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


@dataclass(frozen=True, kw_only=True)
class FlowResult:
    """What became of one flow of users' data. Times are air time, and None where nothing was delivered."""

    sender: str
    receiver: str
    unit: str
    """What the counts count: "items", such as datagrams, or a file's "bytes"."""
    offered: int
    """The sum of the next four and ``under_way``."""
    delivered: int
    lost: int
    """Sent, not delivered, and given up."""
    dropped: int
    """From the queue, unsent."""
    queued: int
    """Still waiting at the end."""
    delay_median_s: float | None
    """From an item's arrival at the source to its delivery."""
    delay_p95_s: float | None
    delay_worst_s: float | None
    delay_mean_s: float | None
    jitter_s: float | None
    """The mean absolute difference between the delays of items that were delivered one after the other."""
    delivered_bytes: int | None = None
    """Of the user's own data, without the filler and the headers that its link carried too."""
    delivered_bps: float | None = None
    """The same in bits, over all the air time."""
    on_time_share: float | None = None
    """Of all that was offered, what was delivered within the flow's ``deadline_ms``, if it has one."""
    under_way: int = 0
    """Sent, and still waiting for a retry at the end."""

    def share(self, count: int) -> float | None:
        """That count over ``offered``."""
        return count / self.offered if self.offered else None


class FlowTally:
    def __init__(self) -> None:
        self.delays: defaultdict[str, Delays] = defaultdict(Delays)
        self._latest: dict[str, FlowRecord] = {}

    def add(self, record: EpochRecord) -> None:
        for sender, flow in record.get("flows", {}).items():
            self.delays[sender].merge(flow["delays"])
            self._latest[sender] = flow

    def results(self, air_seconds: float) -> tuple[FlowResult, ...]:
        return tuple(_result(sender, flow, self.delays[sender], air_seconds) for sender, flow in self._latest.items())


def _result(sender: str, flow: FlowRecord, delays: Delays, air_seconds: float) -> FlowResult:
    delivered_bytes = flow.get("delivered_bytes", flow["delivered"] if flow["unit"] == "bytes" else None)
    offered = flow["delivered"] + flow["lost"] + flow["dropped"] + flow["queued"] + flow.get("under_way", 0)
    return FlowResult(
        sender=sender,
        receiver=flow["receiver"],
        unit=flow["unit"],
        offered=offered,
        delivered=flow["delivered"],
        lost=flow["lost"],
        dropped=flow["dropped"],
        queued=flow["queued"],
        under_way=flow.get("under_way", 0),
        delay_median_s=delays.quantile_s(0.5),
        delay_p95_s=delays.quantile_s(0.95),
        delay_worst_s=delays.worst_s,
        delay_mean_s=delays.mean_s,
        jitter_s=delays.jitter_s,
        delivered_bytes=delivered_bytes,
        delivered_bps=None if delivered_bytes is None else 8 * delivered_bytes / air_seconds,
        on_time_share=flow["on_time"] / offered if "on_time" in flow and offered else None,
    )
