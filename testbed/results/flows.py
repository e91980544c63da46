"""Sums up each flow's delays and losses over a run's epochs."""

from collections import defaultdict
from dataclasses import dataclass

from .delays import Delays
from .record import EpochRecord, FlowRecord


@dataclass(frozen=True, kw_only=True)
class FlowResult:
    """What became of one flow of users' data. Times are air time, and None where nothing was delivered."""

    sender: str
    receiver: str
    unit: str
    """What the counts count: "items", such as datagrams, or a file's "bytes"."""
    offered: int
    """The sum of the next four."""
    delivered: int
    lost: int
    """Sent, and not delivered."""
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

    def results(self) -> tuple[FlowResult, ...]:
        return tuple(_result(sender, flow, self.delays[sender]) for sender, flow in self._latest.items())


def _result(sender: str, flow: FlowRecord, delays: Delays) -> FlowResult:
    return FlowResult(
        sender=sender,
        receiver=flow["receiver"],
        unit=flow["unit"],
        offered=flow["delivered"] + flow["lost"] + flow["dropped"] + flow["queued"],
        delivered=flow["delivered"],
        lost=flow["lost"],
        dropped=flow["dropped"],
        queued=flow["queued"],
        delay_median_s=delays.quantile_s(0.5),
        delay_p95_s=delays.quantile_s(0.95),
        delay_worst_s=delays.worst_s,
        delay_mean_s=delays.mean_s,
        jitter_s=delays.jitter_s,
        delivered_bytes=flow.get("delivered_bytes", flow["delivered"] if flow["unit"] == "bytes" else None),
    )
