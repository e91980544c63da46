"""Turns the wall-clock stamps of a source's items into air time."""

import time

from ..traffic.items import Stamped, aged


class Inlet:
    """For one sender. The wall time between two intakes is laid over the air time between them.

    So an item keeps its place in that stretch also where the air is slower than the wall clock.
    """

    def __init__(self) -> None:
        self._last: tuple[float, float] | None = None
        self._first_air_s = 0.0

    def age(self, items: list[bytes], air_s: float, wall_s: float | None = None) -> list[bytes]:
        """Nothing has waited from before the first intake."""
        wall_s = time.monotonic() if wall_s is None else wall_s
        if self._last is None:
            self._first_air_s = air_s
        (last_wall_s, last_air_s), self._last = self._last or (wall_s, air_s), (wall_s, air_s)

        def waited_s(item: Stamped) -> float:
            if item.wall_s <= last_wall_s:
                return min(air_s - last_air_s + last_wall_s - item.wall_s, air_s - self._first_air_s)
            return (air_s - last_air_s) * max(wall_s - item.wall_s, 0.0) / max(wall_s - last_wall_s, 1e-9)

        return [aged(item, round(waited_s(item), 6)) if isinstance(item, Stamped) else item for item in items]
