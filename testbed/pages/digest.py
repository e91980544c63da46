"""What a report shows of a run's epochs, gathered in one pass and in bounded size."""

import math
from collections import defaultdict
from typing import Any, cast

import numpy as np

from ..results.record import EpochRecord
from ..results.summary import RunResult

_COLUMNS, _POINTS, _OFFERS = 100, 1200, 120_000


class Sample:
    """Every n-th item, where n doubles whenever the kept ones weigh more than ``most``."""

    def __init__(self, most: int) -> None:
        self.every, self._most, self._seen, self._weight = 1, most, 0, 0
        self._kept: list[tuple[Any, int]] = []

    def add(self, item: Any, weight: int = 1) -> None:
        if self._seen % self.every == 0:
            self._kept.append((item, weight))
            self._weight += weight
        self._seen += 1
        if self._weight > self._most and len(self._kept) > 1:
            self._kept, self.every = self._kept[::2], 2 * self.every
            self._weight = sum(weight for _, weight in self._kept)

    @property
    def items(self) -> list[Any]:
        return [item for item, _ in self._kept]


class Digest:
    def __init__(self, result: RunResult) -> None:
        self.result = result
        self.primaries = sum(user.name.startswith("P") for user in result.users)
        self.secondaries = len(result.users) - self.primaries
        self.width = max(math.ceil(result.epochs / _COLUMNS), 1)
        """Epochs in a column of the timelines."""
        columns = math.ceil(result.epochs / self.width)
        self.frames = np.zeros((self.primaries, 4, columns))
        """Sums of the parts of a frame: first hop, relay, secondary's own, direct."""
        self.seconds = np.zeros((3, columns))
        """Sums of an epoch's parts: negotiation, other control, data."""
        self.counts = np.zeros(columns)
        self.partners: dict[tuple[int, int], int] = {}
        self.pairs: defaultdict[tuple[int, int], np.ndarray] = defaultdict(lambda: np.zeros(3))
        """Leases, and sums of price and share."""
        self.estimates, self.promises, self.negotiations = Sample(_POINTS), Sample(_POINTS), Sample(_OFFERS)
        for number, record in zip(range(result.epochs), result.records(), strict=False):
            self._add(number // self.width, record)

    def _add(self, column: int, record: EpochRecord) -> None:
        tau = cast(float, record["relay"]["tau"])
        leases = [(one["primary"], one["secondary"], one["price"], one["share"]) for one in record["leases"]]
        self.counts[column] += 1
        negotiating, control = record.get("negotiation_seconds", 0), record["control_seconds"]
        self.seconds[:, column] += negotiating, control - negotiating, record["air_seconds"] - control
        for p, user in enumerate(record["primaries"]):
            self.frames[p, 3, column] += user["mode"] in ("direct", "lone")
        for p, s, price, share in leases:
            self.frames[p, :3, column] += share * tau, share * (1 - tau), 1 - share
            self.pairs[p, s] += (1, price, share)
            self.partners[p, column] = s
            users = record["primaries"][p], record["secondaries"][s]
            self.promises.add([(user["promised_rate"], user.get("delivered_rate")) for user in users])
        for estimate in record["estimates"]:
            if estimate["snr_db"] is not None:
                self.estimates.add((estimate["true_db"], estimate["snr_db"], estimate["bound"] is not None))
        offers = [
            [int(sender[2:]), int(to[2:]), round(price, 3), round(share, 3)]
            for _, sender, to, _, price, share in record.get("trace", ())
            if sender[:2] == "PT" and to and to[:2] == "ST" and price is not None and share is not None
        ]
        agreed = [[p, s, round(price, 3), round(share, 3)] for p, s, price, share in leases]
        self.negotiations.add([record["epoch"], offers, agreed], 1 + len(offers) + len(agreed))
