"""What a report shows of a run's epochs, gathered in one pass and in bounded size."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ...matching import Lease
from ..jsonl import Json
from ..results.believed import believed_market
from ..results.flows import FlowTally
from ..results.reasons import Cause, nearest, went_without
from ..results.record import EpochRecord
from ..results.refusals import offers_of
from ..results.summary import RunResult
from .epoch_view import FRAME_PARTS, EpochView, epoch_view, frame_parts
from .event_marks import EventMarks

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
        self.pairs: defaultdict[tuple[int, int], np.ndarray] = defaultdict(lambda: np.zeros(3))
        """Leases, and sums of price and share."""
        self.modes = Counter[str]()
        self.causes: defaultdict[int, Counter[Cause]] = defaultdict(Counter)
        """Why each secondary went without."""
        self.terms: Mapping[str, Json] = {}
        self.longest: tuple[int, list[Lease], list[Lease]] = 0, [], []
        """The epoch with most offers, those offers, and its leases."""
        self.estimates, self.promises = Sample(_POINTS), Sample(_POINTS)
        self.flows = FlowTally()
        self.events = EventMarks()
        for number, record in zip(range(result.epochs), result.records(), strict=False):
            self._add(number // self.width, record)
            show(self._explain(record))

    def _add(self, column: int, record: EpochRecord) -> None:
        self.terms = record["market"]
        self.counts[column] += 1
        self.flows.add(record)
        self.events.add(column, record)
        negotiating, control = record.get("negotiation_seconds", 0), record["control_seconds"]
        self.seconds[:, column] += negotiating, control - negotiating, record["air_seconds"] - control
        self.frames[:, :, column] += frame_parts(record)
        self.modes.update(user["mode"] for user in record["primaries"])
        for p, s, price, share in map(Lease.from_json, record["leases"]):
            self.pairs[p, s] += (1, price, share)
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
