"""What one node knows when a negotiation begins."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from . import tables
from .fairness import priorities
from .history import PastEpoch
from .rates import RateModel
from .terms import Floats, MarketTerms


@dataclass(frozen=True, eq=False)
class PrimaryView:
    """A PT's knowledge. Sequences run over the secondaries."""

    index: int
    """Which primary this is, and so which band."""
    terms: MarketTerms
    """The market's terms, which every node shares."""
    primaries: int
    """How many primaries there are."""
    secondaries: int
    """How many secondaries there are."""
    direct_rate: float
    """Its rate without a relay. Rates are in the market's unit: the frame length T times bits a symbol."""
    min_rate: float
    """The least rate that it signs for."""
    relayed_rate: Floats
    """Its rate through each secondary if it kept the whole frame; NaN where a hop is missing."""
    priority: Floats
    """It prefers any contract with a secondary of higher priority. All zero without fairness."""
    direct_db: float | None
    """The SNR from the PT to its PR. Here and below, None is a missing link."""
    first_hop_db: tuple[float | None, ...]
    """From the PT to each ST."""
    second_hop_db: tuple[float | None, ...]
    """From each ST to the PR; under partial knowledge, the running average."""
    waited: tuple[int, ...]
    """Each secondary's epochs since its last lease."""
    seed: int
    """The run's seed, for an algorithm that draws at random."""
    epoch: int
    """The epoch's number, from 0."""
    history: tuple[PastEpoch, ...] = ()
    """Its own last 64 epochs, oldest first."""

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
        """Works out the rates and priorities from what the PT has measured and been told."""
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
    """An ST's knowledge. Sequences run over the primaries' bands."""

    index: int
    """Which secondary this is."""
    terms: MarketTerms
    """The market's terms, which every node shares."""
    primaries: int
    """How many primaries there are."""
    secondaries: int
    """How many secondaries there are."""
    min_rate: float
    """The least rate that it signs for, in the market's unit: the frame length T times bits a symbol."""
    own_rate: Floats
    """Its rate on each band if it had the whole frame; NaN where its own link is missing."""
    own_db: tuple[float | None, ...]
    """The SNR from the ST to its SR on each band; None where the link is missing."""
    reachable: tuple[bool, ...]
    """Whether it heard each PT."""
    waited: int
    """Epochs since its last lease."""
    seed: int
    """The run's seed, for an algorithm that draws at random."""
    epoch: int
    """The epoch's number, from 0."""
    history: tuple[PastEpoch, ...] = ()
    """Its own last 64 epochs, oldest first."""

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
        """Works out the rates from what the ST has measured and been told."""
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
    """The market's terms, which every node shares."""
    rates: RateModel
    """Turns the SNRs that nodes report into rates."""
    primaries: int
    """How many primaries there are."""
    secondaries: int
    """How many secondaries there are."""
    seed: int = 0
    """The run's seed, for an algorithm that draws at random."""
    epoch: int = 0
    """The epoch's number, from 0."""
    least_rate: Callable[[PrimaryView | SecondaryView], float] | None = None
    """On the air, the minimum that a node with this view asks for, so that its slot holds a packet."""
