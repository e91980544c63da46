"""What a report shows of a run's epochs, gathered in one pass and in bounded size."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ...common.stored import Json
from ...matching import Lease
from ..flows import FlowTally
from ..record import EpochRecord, event_label, way_of
from ..summary import RunResult
from .believed import believed_market, offers_of
from .epoch_view import FRAME_PARTS, EpochView, epoch_view, frame_parts
from .reasons import Cause, nearest, went_without

_MOST_ROWS, _MOST_PLACES, _OVERLAPPING = 24, 400, 5
# Colours stand for primaries, and for the parts of a frame.
_INK = "#000000"


class EventMarks:
    """Gathered in bounded size: by the timeline's columns, with each path thinned."""

    def __init__(self) -> None:
        self.rows: dict[str, set[int]] = {}
        """By label, the columns in which it went on."""
        self.paths: dict[str, list[Sequence[float]]] = {}
        self.interferers: dict[tuple[float, ...], str] = {}
        self._moves: dict[str, int] = {}

    def add(self, column: int, record: EpochRecord) -> None:
        for one in record.get("events", []):
            kind, who, place = one["kind"], one["who"], one.get("position", [])
            if kind == "interferer":
                self.interferers.setdefault(tuple(place), who)
            self.rows.setdefault(event_label(record, one), set()).add(column)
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
        for row, (label, columns) in enumerate(list(self.rows.items())[:_MOST_ROWS]):
            firsts = sorted(column for column in columns if column - 1 not in columns)
            lasts = sorted(column for column in columns if column + 1 not in columns)
            bars = [(a * width - 0.5, (b - a + 1) * width) for a, b in zip(firsts, lasts, strict=True)]
            panel.broken_barh(bars, (row + 0.62, 0.26), color=_INK, linewidth=0)
            panel.text(0.01, row + 0.33, label, transform=panel.get_yaxis_transform(), va="center", fontsize=8)
        panel.set(ylim=(self.shown + 0.1, 0), yticks=[])

    def draw_places(self, panel: Any, to_points: Any, homes: dict[str, Any]) -> None:
        for node, path in self.paths.items():
            xs, ys = zip(homes[node], *map(to_points, path), strict=True)
            panel.plot(xs, ys, "--o", color=_INK, linewidth=1.2, markersize=4, markevery=[len(xs) - 1])
        for place in self.interferers:
            panel.plot(*to_points(place), "X", color=_INK, markersize=8)

    @property
    def map_caption(self) -> str:
        paths = " A dashed line is a node's way from its first place, and ends in a dot." * bool(self.paths)
        return paths + " A cross is an interferer." * bool(self.interferers)


_COLUMNS, _POINTS = 100, 1200


class Sample:
    """Every n-th item, where n doubles whenever more than ``most`` are kept."""

    def __init__(self, most: int) -> None:
        self.every, self._most, self._seen = 1, most, 0
        self.items: list[Any] = []

    def add(self, item: Any) -> None:
        if self._seen % self.every == 0:
            self.items.append(item)
        self._seen += 1
        if len(self.items) > self._most:
            self.items, self.every = self.items[::2], 2 * self.every


class Digest:
    """``show`` is given each epoch's view on the way."""

    def __init__(self, result: RunResult, show: Callable[[EpochView], None]) -> None:
        self.result = result
        self.primaries = sum(user.name.startswith("P") for user in result.users)
        self.secondaries = len(result.users) - self.primaries
        self.width = max(math.ceil(result.epochs / _COLUMNS), 1)
        """Epochs in a column of the timelines."""
        columns = math.ceil(result.epochs / self.width)
        self.frames = np.zeros((self.primaries, len(FRAME_PARTS), columns))
        """Sums of the parts of a frame."""
        self.seconds = np.zeros((3, columns))
        """Sums of an epoch's parts: negotiation, other control, data."""
        self.counts = np.zeros(columns)
        self.partners: dict[tuple[int, int], int] = {}
        self.pairs: defaultdict[tuple[int, int], np.ndarray] = defaultdict(lambda: np.zeros(4))
        """Leases, and sums of price, share and τ."""
        self.protocols = defaultdict[tuple[int, int], dict[str, None]](dict)
        self.modes = Counter[str]()
        self.causes: defaultdict[int, Counter[Cause]] = defaultdict(Counter)
        """Why each secondary went without."""
        self.terms: Mapping[str, Json] = {}
        self.longest: tuple[int, list[Lease], list[Lease]] = 0, [], []
        """The epoch with most offers, those offers, and its leases."""
        self.estimates, self.promises = Sample(_POINTS), Sample(_POINTS)
        self.flows = FlowTally()
        self.overlapping: list[EpochRecord] = []
        """The first few records, if epochs overlap in time."""
        self.events = EventMarks()
        for number, record in zip(range(result.epochs), result.records(), strict=False):
            self._add(number // self.width, record)
            show(self._explain(record))

    def _add(self, column: int, record: EpochRecord) -> None:
        self.terms = record["market"]
        self.counts[column] += 1
        self.flows.add(record)
        self.overlapping += [record] * ("overlap" in record and len(self.overlapping) < _OVERLAPPING)
        self.events.add(column, record)
        negotiating, control = record.get("negotiation_seconds", 0), record["control_seconds"]
        self.seconds[:, column] += negotiating, control - negotiating, record["air_seconds"] - control
        self.frames[:, :, column] += frame_parts(record)
        self.modes.update(user["mode"] for user in record["primaries"])
        for lease in record["leases"]:
            (p, s, price, share), (protocol, tau) = Lease.from_json(lease), way_of(record, lease)
            self.pairs[p, s] += (1, price, share, tau)
            self.protocols[p, s][protocol.rpartition(":")[2]] = None
            self.partners[p, column] = s
            users = record["primaries"][p], record["secondaries"][s]
            self.promises.add([(user["promised_rate"], user.get("delivered_rate")) for user in users])
        for estimate in record["estimates"]:
            if estimate["snr_db"] is not None:
                self.estimates.add((estimate["true_db"], estimate["snr_db"], estimate["bound"] is not None))

    def _explain(self, record: EpochRecord) -> EpochView:
        market = believed_market(record)
        messages, without = offers_of(record, market), went_without(record, market)
        for s, reasons in without.items():
            self.causes[s][nearest(reasons)] += 1
        if len(offers := [offer for message in messages if (offer := message.contract)]) > len(self.longest[1]):
            self.longest = record["epoch"], offers, list(map(Lease.from_json, record["leases"]))
        return epoch_view(record, messages, without)
