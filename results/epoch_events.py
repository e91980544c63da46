"""Everything that was told of one epoch."""

from collections import defaultdict
from typing import Any, NamedTuple, TypeVar

from ..nodes.events import Arrived, Began, Carried, Done, Event, Got, Holding, Sent, Spent, Unsent
from ..scenario.network import TIMEKEEPER

# A node without a beacon does not know the epoch, but what it sends and receives still counts.
TIMELESS = (Sent, Spent, Unsent, Got, Done, Carried, Arrived, Holding)

_Event = TypeVar("_Event", bound=Event)


class Burst(NamedTuple):
    """Something that a node really transmitted, in samples from the start of an epoch."""

    node: str
    band: int
    epoch: int
    start: float
    end: float


class EpochEvents:
    def __init__(self) -> None:
        self._events: defaultdict[tuple[type[Event], str], list[Any]] = defaultdict(list)
        self.bursts: list[Burst] = []

    def add(self, event: Event) -> None:
        self._events[type(event), event.node].append(event)

    def only(self, *kinds: type[Event]) -> "EpochEvents":
        events = EpochEvents()
        events._events |= {key: found for key, found in self._events.items() if key[0] in kinds}
        return events

    def drop_other_incarnations(self) -> None:
        """Nodes that coast after a timekeeper's loss go through an epoch whose number its next life uses again."""
        if began := self.last(Began, TIMEKEEPER):
            for (kind, _), events in self._events.items():
                if kind not in TIMELESS:
                    events[:] = [event for event in events if event.incarnation == began.incarnation]

    def all(self, kind: type[_Event], node: str) -> list[_Event]:
        return self._events.get((kind, node), [])

    def unsent_bursts(self, node: str) -> int:
        return len(self.all(Unsent, node))

    def last(self, kind: type[_Event], node: str) -> _Event | None:
        events = self.all(kind, node)
        return events[-1] if events else None
