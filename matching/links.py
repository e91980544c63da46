"""The SNRs of one market's links."""

import difflib
import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, Self

import numpy as np

from ..common.errors import MarketError
from .terms import Floats

MAX_DB = 300.0
# Markets times pairs in one batch: about 3 GB of SNRs.
MAX_BATCH_PAIRS = 100_000_000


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
        """How many there are."""
        return len(self.direct)

    @property
    def secondaries(self) -> int:
        """How many there are."""
        return len(self.first_hop[0]) if self.first_hop else 0

    def to_json(self) -> dict[str, Any]:
        """The ``snr_db`` object of a line that ``relaylab match`` reads."""
        matrices = {field.name: getattr(self, field.name) for field in fields(self)[1:]}
        return {"direct": list(self.direct)} | {
            name: [list(row) for row in rows] for name, rows in matrices.items() if rows is not None
        }

    @classmethod
    def from_json(cls, value: Any) -> Self:
        """Reads what ``to_json`` gave. A wrong or missing key raises MarketError."""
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


def check_batch_size(markets: int, primaries: int, secondaries: int) -> None:
    if min(markets, primaries, secondaries) < 0 or markets * primaries * max(secondaries, 1) > MAX_BATCH_PAIRS:
        raise MarketError(
            f"a batch holds from 0 to {MAX_BATCH_PAIRS:,} pairs, not {markets:,} markets of "
            f"{primaries} × {secondaries}; split it"
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class LinkBatch:
    """The SNRs of many markets of one size, in dB, with NaN for a missing link.

    ``direct`` is [market, primary] and the others [market, primary, secondary]. ``batch[n]`` is one market.
    """

    direct: Floats
    first_hop: Floats
    second_hop: Floats | None = None
    second_hop_mean: Floats | None = None
    own: Floats

    def __post_init__(self) -> None:
        for name, values in self._arrays().items():
            try:
                object.__setattr__(self, name, np.ascontiguousarray(values, dtype=np.float64))
            except (TypeError, ValueError):
                raise MarketError(f"{name} should be an array of SNRs in dB") from None
        shape = self.first_hop.shape
        if len(shape) != 3:
            raise MarketError(f"first_hop should be [market, primary, secondary], not of shape {shape}")
        check_batch_size(*shape)
        for name, values in self._arrays().items():
            wanted = shape[:2] if name == "direct" else shape
            if values.shape != wanted:
                raise MarketError(f"{name} has shape {values.shape} and should have {wanted}")
            beyond = np.abs(values) > MAX_DB
            if beyond.any():
                if (values[beyond] != -np.inf).any():
                    raise MarketError(f"{name} should hold dB within ±{MAX_DB:g}, or NaN for a missing link")
                object.__setattr__(self, name, np.where(beyond, np.nan, values))

    def _arrays(self) -> dict[str, Floats]:
        return {f.name: getattr(self, f.name) for f in fields(self) if getattr(self, f.name) is not None}

    def __len__(self) -> int:
        return len(self.direct)

    def __getitem__(self, index: int) -> LinkSnrs:
        return LinkSnrs(**{name: values[index] for name, values in self._arrays().items()})

    def part(self, start: int, stop: int) -> Self:
        """The markets from ``start`` up to ``stop``."""
        return type(self)(**{name: values[start:stop] for name, values in self._arrays().items()})

    def faded(self, rng: np.random.Generator) -> Self:
        """Takes these SNRs as means, and draws independent Rayleigh fading for every link."""

        def fade(mean_db: Floats) -> Floats:
            return np.clip(mean_db + 10 * np.log10(rng.standard_exponential(mean_db.shape)), -MAX_DB, MAX_DB)

        mean = self.second_hop if self.second_hop_mean is None else self.second_hop_mean
        return type(self)(
            direct=fade(self.direct),
            first_hop=fade(self.first_hop),
            second_hop=None if mean is None else fade(mean),
            second_hop_mean=mean,
            own=fade(self.own),
        )
