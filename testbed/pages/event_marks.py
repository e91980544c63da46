"""A run's events as a report shows them: a chart of when each went on, and marks on the map."""

from collections.abc import Sequence
from typing import Any

from ..results.record import EpochRecord

_MOST_ROWS, _MOST_PLACES = 24, 400
_COLOURS = {"move": "#009E73", "away": "#7f8895", "interferer": "#CC79A7"}


class EventMarks:
    """Gathered in bounded size: by the timeline's columns, with each path thinned."""

    def __init__(self) -> None:
        self.rows: dict[str, tuple[str, set[int]]] = {}
        """By label: its kind, and the columns in which it went on."""
        self.paths: dict[str, list[Sequence[float]]] = {}
        self.interferers: dict[tuple[float, ...], str] = {}
        self._moves: dict[str, int] = {}

    def add(self, column: int, record: EpochRecord) -> None:
        for one in record.get("events", []):
            kind, who, place = one["kind"], one["who"], one.get("position", [])
            if kind == "interferer":
                band = "control" if one.get("band") == len(record["primaries"]) else f"band {one.get('band')}"
                label = f"{who} on {band}"
                self.interferers.setdefault(tuple(place), who)
            else:
                label = f"{who} {'moves' if kind == 'move' else 'away'}"
            self.rows.setdefault(label, (kind, set()))[1].add(column)
            if kind == "move":
                self._extend(who, place)

    def _extend(self, node: str, place: Sequence[float]) -> None:
        """The latest place is always kept. Of the earlier ones, ever fewer are."""
        path, count = self.paths.setdefault(node, []), self._moves.get(node, 0)
        self._moves[node] = count + 1
        if count % (1 << (count // _MOST_PLACES).bit_length()):
            path.pop()
        path.append(place)

    @property
    def shown(self) -> int:
        return min(len(self.rows), _MOST_ROWS)

    @property
    def caption(self) -> str:
        left_out = len(self.rows) - self.shown
        return " The bars below show the events." * bool(self.rows) + f" {left_out:,} more are left out." * (
            left_out > 0
        )

    def draw_rows(self, panel: Any, width: int) -> None:
        """Each row has its label over its bar, so that the panel is as wide as those above it."""
        for row, (label, (kind, columns)) in enumerate(list(self.rows.items())[:_MOST_ROWS]):
            firsts = sorted(column for column in columns if column - 1 not in columns)
            lasts = sorted(column for column in columns if column + 1 not in columns)
            bars = [(a * width - 0.5, (b - a + 1) * width) for a, b in zip(firsts, lasts, strict=True)]
            panel.broken_barh(bars, (row + 0.62, 0.26), color=_COLOURS[kind], linewidth=0)
            panel.text(0.01, row + 0.33, label, transform=panel.get_yaxis_transform(), va="center", fontsize=8)
        panel.set(ylim=(self.shown + 0.1, 0), yticks=[])

    def draw_places(self, panel: Any, to_points: Any, homes: dict[str, Any]) -> None:
        for node, path in self.paths.items():
            xs, ys = zip(homes[node], *map(to_points, path), strict=True)
            panel.plot(xs, ys, "--o", color=_COLOURS["move"], linewidth=1.2, markersize=4, markevery=[len(xs) - 1])
        for place in self.interferers:
            panel.plot(*to_points(place), "X", color=_COLOURS["interferer"], markersize=8)

    @property
    def map_caption(self) -> str:
        paths = " A dashed line is a node's way from its first place, and ends in a dot." * bool(self.paths)
        return paths + " A cross is an interferer." * bool(self.interferers)
