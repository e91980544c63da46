"""Joins what the two ends of each flow told, into delays and losses.

The ends need no common clock. A sender says how old each item was when its burst began, and a receiver how long after
the burst's beginning it had the item.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence

from ...nodes.events import Arrived, Carried, Loaded, Owed, Ride
from ...traffic.flow import Flow
from ...traffic.spans import Spans
from ..epoch_events import EpochEvents
from ..flows import Delays
from ..record import FlowRecord

_Packets = dict[str, list[tuple[int, Loaded]]]
"""By digest, each with its epoch."""


class FlowScorer:
    """It remembers two epochs' packets, for a lone one may be sent in one epoch and arrive in the next."""

    def __init__(self, flow: Flow) -> None:
        self._flow, self._counts, self._have = flow, Counter[str](), Spans()
        self._earlier: _Packets = {}
        self._unmatched: list[tuple[int, Ride]] = []
        self._last_s: float | None = None
        self._deadline_s = float(flow.options.get("deadline_ms", 0)) / 1e3
        self._started, self._restarted_s = False, 0.0

    def close(self, events: EpochEvents, time_s: float, owed: Sequence[Owed] = ()) -> FlowRecord:
        packets: _Packets = defaultdict(list)
        for carried in events.all(Carried, self._flow.sender):
            self._count(carried, time_s)
            for packet in carried.packets:
                packets[packet.digest].append((carried.epoch, packet))
        rides = []
        for arrived in events.all(Arrived, self._flow.receiver):
            self._deliver(arrived)
            rides += [(arrived.epoch, ride) for ride in arrived.rides]
        delays, late, self._unmatched = Delays(), self._unmatched, []
        for number, (epoch, ride) in enumerate([*late, *rides]):
            copies = [*packets.get(ride.digest, ()), *self._earlier.get(ride.digest, ())]
            if (age_s := _age_s(copies, epoch, ride)) is not None:
                delay_s = max(age_s + ride.transit_s, 0.0) + self._restarted_s
                delays.add(delay_s, self._last_s)
                self._last_s = delay_s
                self._counts["on_time"] += delay_s <= self._deadline_s
            elif number >= len(late):
                self._unmatched.append((epoch, ride))
        self._earlier = packets
        return self._record(delays, [item for packet in owed for item in packet.items])

    def _count(self, carried: Carried, time_s: float) -> None:
        counts = self._counts
        if carried.first and self._started:
            if self._flow.in_bytes:
                # The new sender has it all again, and counts its age from now.
                counts["sent"], self._restarted_s = 0, time_s
            else:
                counts["dropped"] = max(counts["offered"] - counts["sent"], counts["dropped"])
        self._started = True
        counts.update(offered=carried.offered, sent=carried.sent, dropped=carried.dropped)

    def _deliver(self, arrived: Arrived) -> None:
        if not self._flow.in_bytes:
            self._counts.update(delivered=len(arrived.fragments), bytes=arrived.size)
            return
        for position, data in arrived.fragments:
            self._have.add(position, position + len(data))

    def _record(self, delays: Delays, owed: list[tuple[float, int]]) -> FlowRecord:
        """``owed``: the fragments that may yet be sent again. Items are told apart by when they came."""
        counts, in_bytes = self._counts, self._flow.in_bytes
        delivered = self._have.size if in_bytes else counts["delivered"]
        sent = max(counts["sent"], self._have.end if in_bytes else delivered)
        under_way = min(
            sum(size for _, size in owed) if in_bytes else len({came_s for came_s, _ in owed}), sent - delivered
        )
        record: FlowRecord = {
            "receiver": self._flow.receiver,
            "unit": "bytes" if in_bytes else "items",
            "delivered": delivered,
            "delivered_bytes": delivered if in_bytes else counts["bytes"],
            "lost": sent - delivered - under_way,
            "dropped": counts["dropped"],
            "queued": 0 if in_bytes else max(counts["offered"] - sent - counts["dropped"], 0),
            "delays": delays.to_json(),
        }
        if under_way:
            record["under_way"] = under_way
        if self._deadline_s and not in_bytes:
            record["on_time"] = counts["on_time"]
        return record


def _age_s(copies: Sequence[tuple[int, Loaded]], epoch: int, ride: Ride) -> float | None:
    """A flow that repeats itself sends equal packets, which their place in the schedule tells apart."""
    if not copies:
        return None
    packet = next((one for its, one in copies if (its, one.at) == (epoch, ride.at)), copies[0][1])
    return packet.ages_s[ride.place] if ride.place < len(packet.ages_s) else None


def add_unoffered(record: FlowRecord, flow: Flow) -> None:
    """Adds what only the source knows, and its sender never saw."""
    record["dropped"] += flow.refused
    if flow.in_bytes and flow.size is not None:
        record["queued"] = max(flow.size - record["delivered"] - record["lost"] - record.get("under_way", 0), 0)
