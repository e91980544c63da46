"""Everything that the observers learnt about one epoch."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

from ..config.names import TIMEKEEPER

# A node without a beacon does not know the epoch, but what it sends and receives still counts.
TIMELESS = ("sent", "got", "done")

Truth = Callable[[str, str, int, int, float], float | None]
"""A link's true SNR in dB, from (tx, rx, band, epoch, samples into the epoch); None where nobody knows it."""


class Burst(NamedTuple):
    """Something that a node really transmitted, in samples from the start of an epoch."""

    node: str
    band: int
    epoch: int
    start: float
    end: float


class EpochNotes:
    def __init__(self) -> None:
        self._events: defaultdict[tuple[str, str], list[dict[str, Any]]] = defaultdict(list)
        self.bursts: list[Burst] = []

    def add(self, event: dict[str, Any]) -> None:
        self._events[event["kind"], event["node"]].append(event)

    def drop_other_incarnations(self) -> None:
        """Nodes that coast after a timekeeper's loss go through an epoch whose number its next life uses again."""
        if begin := self.last("begin", TIMEKEEPER):
            for (kind, _), events in self._events.items():
                if kind not in TIMELESS:
                    events[:] = [event for event in events if event.get("incarnation") == begin["incarnation"]]

    def only(self, *kinds: str) -> "EpochNotes":
        notes = EpochNotes()
        notes._events |= {key: events for key, events in self._events.items() if key[0] in kinds}
        return notes

    def all(self, kind: str, node: str) -> list[dict[str, Any]]:
        return self._events.get((kind, node), [])

    def last(self, kind: str, node: str) -> dict[str, Any]:
        """Empty if the node made no such note."""
        events = self.all(kind, node)
        return events[-1] if events else {}
