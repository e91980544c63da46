"""What one node knows when a negotiation begins."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from . import tables
from .fairness import priorities
from .rates import RateModel
from .terms import Floats, MarketTerms


@dataclass(frozen=True, eq=False)
class PrimaryView:
    """A PT's knowledge. Sequences run over the secondaries.

    ``relayed_rate`` is its rate with the whole frame, NaN where a hop is missing; ``priority`` is all
    zero without fairness; ``second_hop_db`` is the average under partial knowledge.
    """

    index: int
    terms: MarketTerms
    primaries: int
    secondaries: int
    direct_rate: float
    min_rate: float
    relayed_rate: Floats
    priority: Floats
    direct_db: float | None
    first_hop_db: tuple[float | None, ...]
    second_hop_db: tuple[float | None, ...]
    waited: tuple[int, ...]
    seed: int
    epoch: int

    @classmethod
    def from_snr(
        cls,
        index: int,
        terms: MarketTerms,
        rates: RateModel,
        *,
        primaries: int,
        direct_db: float | None,
        first_hop_db: Sequence[float | None],
        second_hop_db: Sequence[float | None],
        waited: Sequence[int] | None = None,
        seed: int = 0,
        epoch: int = 0,
    ) -> Self:
        waits = (0,) * len(first_hop_db) if waited is None else tuple(waited)
        direct = tables.decibels([direct_db])
        direct_rate = float(tables.direct_rates(terms, rates, direct)[0])
        hops = tables.decibels([first_hop_db]), tables.decibels([second_hop_db])
        return cls(
            index=index,
            terms=terms,
            primaries=primaries,
            secondaries=len(first_hop_db),
            direct_rate=direct_rate,
            min_rate=tables.minimum(terms.primary_min_rate, index, direct_rate),
            relayed_rate=tables.relayed_rates(terms, rates, direct, *hops)[0],
            priority=priorities(terms, primaries, np.array(waits, dtype=np.float64))[index],
            direct_db=direct_db,
            first_hop_db=tuple(first_hop_db),
            second_hop_db=tuple(second_hop_db),
            waited=waits,
            seed=seed,
            epoch=epoch,
        )


@dataclass(frozen=True, eq=False)
class SecondaryView:
    """An ST's knowledge. Sequences run over the primaries' bands.

    ``own_rate`` is its rate with the whole frame, NaN where its own link is missing; ``reachable`` says
    which PTs it heard.
    """

    index: int
    terms: MarketTerms
    primaries: int
    secondaries: int
    min_rate: float
    own_rate: Floats
    own_db: tuple[float | None, ...]
    reachable: tuple[bool, ...]
    waited: int
    seed: int
    epoch: int

    @classmethod
    def from_snr(
        cls,
        index: int,
        terms: MarketTerms,
        rates: RateModel,
        *,
        secondaries: int,
        own_db: Sequence[float | None],
        reachable: Sequence[bool],
        waited: int = 0,
        seed: int = 0,
        epoch: int = 0,
    ) -> Self:
        return cls(
            index=index,
            terms=terms,
            primaries=len(own_db),
            secondaries=secondaries,
            min_rate=tables.minimum(terms.secondary_min_rate, index),
            own_rate=tables.own_rates(terms, rates, tables.decibels(own_db)),
            own_db=tuple(own_db),
            reachable=tuple(reachable),
            waited=waited,
            seed=seed,
            epoch=epoch,
        )


@dataclass(frozen=True, eq=False)
class HubView:
    """What the hub knows before anyone has reported to it."""

    terms: MarketTerms
    rates: RateModel
    primaries: int
    secondaries: int
    seed: int = 0
    epoch: int = 0
