"""Where the nodes that move are, at any time."""

import math
from bisect import bisect_right
from collections.abc import Mapping, Sequence

import numpy as np

from ..config.events import ScenarioEvent

Place = tuple[float, float]


class _Leg:
    """One move, at a steady speed from ``origin``. Without a speed or an end it is a jump."""

    def __init__(self, event: ScenarioEvent, origin: Place) -> None:
        self.start, end, _ = event.period
        self._places = np.array([origin, *(event.waypoints or ())], float)
        self._way = np.concatenate([[0], np.cumsum(np.linalg.norm(np.diff(self._places, axis=0), axis=1))])
        self.end = self.start + self._way[-1] / event.speed if event.speed else self.start if end == math.inf else end

    def _gone(self, time: float) -> float:
        return self._way[-1] * (1.0 if time >= self.end else (time - self.start) / (self.end - self.start))

    def place(self, time: float) -> Place:
        x, y = (round(float(np.interp(self._gone(time), self._way, axis)), 6) for axis in self._places.T)
        return x, y


class Routes:
    """A later move takes over from where the node then is."""

    def __init__(self, events: Sequence[ScenarioEvent], homes: Mapping[str, Place]) -> None:
        self._homes, self._legs, self._in_epochs = homes, dict[str, list[_Leg]](), dict[str, bool]()
        for event in sorted((one for one in events if one.kind == "move"), key=lambda one: one.period.start):
            node = event.node or ""
            legs = self._legs.setdefault(node, [])
            legs.append(_Leg(event, legs[-1].place(event.period.start) if legs else homes[node]))
            self._in_epochs[node] = event.period.in_epochs

    @property
    def movers(self) -> list[str]:
        return list(self._legs)

    def place(self, node: str, epoch: int, start_s: float) -> Place:
        """Where a node is throughout the epoch that starts at this time."""
        legs, time = self._legs.get(node, ()), epoch if self._in_epochs.get(node) else start_s
        begun = bisect_right(legs, time, key=lambda leg: leg.start)
        return legs[begun - 1].place(time) if begun else self._homes[node]
