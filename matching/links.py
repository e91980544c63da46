"""The SNRs of one market's links."""

import difflib
import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, Self

import numpy as np

from .errors import MarketError

MAX_DB = 300.0


def _items(value: Any, name: str, length: int | None, what: str) -> list[Any]:
    value = value.tolist() if isinstance(value, np.ndarray) else value
    if not isinstance(value, list | tuple):
        raise MarketError(f"snr_db.{name} should be a list with {what}, not {value!r:.40}")
    if length is not None and len(value) != length:
        raise MarketError(f"snr_db.{name} has {len(value)} entries and should have {length}: {what}")
    return list(value)


def _row(values: Any, name: str, length: int | None, what: str) -> tuple[float | None, ...]:
    row: list[float | None] = []
    for index, value in enumerate(_items(values, name, length, what)):
        number: Any = value
        is_number = isinstance(value, float | Real) and not isinstance(value, bool)
        if is_number and abs(number) <= MAX_DB:
            row.append(float(number))
        elif value is None or (is_number and (number != number or number == -math.inf)):
            row.append(None)
        else:
            raise MarketError(
                f"snr_db.{name}[{index}] should be a number of dB within ±{MAX_DB:g}, "
                f"or null for a missing link, not {value!r:.40}"
            )
    return tuple(row)


@dataclass(frozen=True, kw_only=True)
class LinkSnrs:
    """Es/N0 in dB. Matrices are [primary][secondary]; None (or NaN) is a missing link.

    Give lists or arrays; they are kept as tuples. Complete knowledge needs ``second_hop`` and partial
    knowledge ``second_hop_mean``; the other may be left out.
    """

    direct: Any
    first_hop: Any
    second_hop: Any = None
    second_hop_mean: Any = None
    own: Any

    def __post_init__(self) -> None:
        direct = _row(self.direct, "direct", None, "one SNR for each primary")
        object.__setattr__(self, "direct", direct)
        width = None
        for name in ("first_hop", "second_hop", "second_hop_mean", "own"):
            matrix = getattr(self, name)
            if matrix is None and name.startswith("second"):
                continue
            rows = []
            for index, row in enumerate(_items(matrix, name, len(direct), "one row for each primary")):
                rows.append(_row(row, f"{name}[{index}]", width, "one SNR for each secondary"))
                width = len(rows[0])
            object.__setattr__(self, name, tuple(rows))

    @property
    def primaries(self) -> int:
        return len(self.direct)

    @property
    def secondaries(self) -> int:
        return len(self.first_hop[0]) if self.first_hop else 0

    def to_json(self) -> dict[str, Any]:
        """The ``snr_db`` object of a line that ``relaylab match`` reads."""
        matrices = {field.name: getattr(self, field.name) for field in fields(self)[1:]}
        return {"direct": list(self.direct)} | {
            name: [list(row) for row in rows] for name, rows in matrices.items() if rows is not None
        }

    @classmethod
    def from_json(cls, value: Any) -> Self:
        names = [field.name for field in fields(cls)]
        if not isinstance(value, Mapping):
            raise MarketError("snr_db should be an object with direct, first_hop, second_hop and own")
        for key in value:
            if key not in names:
                near = difflib.get_close_matches(str(key).lower(), names, 1, 0)[0]
                raise MarketError(f"unknown key snr_db.{key}; did you mean snr_db.{near}?")
        for key in ("direct", "first_hop", "own"):
            if key not in value:
                raise MarketError(f"snr_db.{key} is missing; add it")
        return cls(**value)
