"""One market as a whole, and its leases."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, NamedTuple, Self

import numpy as np

from ..common.errors import MarketError
from . import tables
from .fairness import next_waited, priorities
from .links import LinkBatch, LinkSnrs
from .rates import RateModel, ShannonRates
from .terms import Floats, MarketTerms, RelayTerms
from .views import PrimaryView, SecondaryView

MAX_WAIT = 10**9


class Lease(NamedTuple):
    """The secondary pays ``price`` and relays; the primary keeps ``share`` of the frame."""

    primary: int
    secondary: int
    price: float
    share: float

    def to_json(self) -> dict[str, Any]:
        """As in an epoch's record, with price and share rounded to nine places."""
        return self._asdict() | {"price": round(self.price, 9), "share": round(self.share, 9)}

    @classmethod
    def from_json(cls, value: Mapping[str, Any]) -> Self:
        """Reads what ``to_json`` gave."""
        return cls(*(value[name] for name in cls._fields))


class Promise(NamedTuple):
    """What a lease is worth to each side, on the rates that the nodes believed."""

    primary_rate: float
    secondary_rate: float
    primary_utility: float
    secondary_utility: float
    payment: float


def worth(terms: MarketTerms, relayed_rate: Any, own_rate: Any, price: Any, share: Any) -> Promise:
    """The promise of one contract, or of arrays of them."""
    gain, cost = terms.money
    primary, secondary = share * relayed_rate, (1 - share) * own_rate
    return Promise(primary, secondary, primary + gain * price, secondary - cost * price, price * terms.budget)


def held_promise(market: "Market", lease: Lease) -> Promise:
    """``Market.promise`` for a lease that is held. A pinned one may lack a link, which then promises no rate."""
    pair = lease.primary, lease.secondary
    relayed, own = (float(np.nan_to_num(table[pair])) for table in (market.relayed_rate, market.own_rate))
    return worth(market.terms, relayed, own, lease.price, lease.share)


def lease_json(lease: Lease, way: RelayTerms | None) -> dict[str, Any]:
    return lease.to_json() | (way.model_dump() if way else {})


def believed_second_hop(snrs: LinkSnrs | LinkBatch, terms: MarketTerms) -> Any:
    name = "second_hop" if terms.knowledge != "partial" else "second_hop_mean"
    if getattr(snrs, name) is None:
        raise MarketError(f"snr_db.{name} is missing, and {terms.knowledge} knowledge needs it; add it")
    return getattr(snrs, name)


def checked_waits(waited: Any, secondaries: int) -> tuple[int, ...]:
    if waited is None:
        return (0,) * secondaries
    if not (
        isinstance(waited, list | tuple | np.ndarray)
        and len(waited) == secondaries
        and all(isinstance(w, Integral) and not isinstance(w, bool) and 0 <= int(w) <= MAX_WAIT for w in waited)
    ):
        raise MarketError(f"waited should list a whole number of epochs for each of {secondaries} secondaries")
    return tuple(map(int, waited))


@dataclass(frozen=True, eq=False)
class Market:
    """All that the nodes believe, together. Build one with ``from_snr``.

    ``relayed_rate`` (a) and ``own_rate`` (b) are [primary, secondary]: each side's rate if it had the whole
    frame, NaN where a link is missing. ``priority`` has that shape too, and is all zero without fairness.
    """

    snrs: LinkSnrs
    terms: MarketTerms
    rates: RateModel
    waited: tuple[int, ...]
    direct_rate: Floats
    relayed_rate: Floats
    own_rate: Floats
    primary_min_rate: Floats
    secondary_min_rate: Floats
    priority: Floats

    @classmethod
    def from_snr(
        cls,
        snrs: LinkSnrs,
        terms: MarketTerms | None = None,
        rates: RateModel | None = None,
        waited: Sequence[int] | None = None,
    ) -> Self:
        """``waited`` gives each secondary's epochs since its last lease."""
        terms = MarketTerms() if terms is None else terms
        rates = default_rates(terms) if rates is None else rates
        terms.check(snrs.primaries, snrs.secondaries)
        waits = checked_waits(waited, snrs.secondaries)
        direct, first, second, own = map(
            tables.decibels, (snrs.direct, snrs.first_hop, believed_second_hop(snrs, terms), snrs.own)
        )
        direct_rate = tables.direct_rates(terms, rates, direct)
        return cls(
            snrs=snrs,
            terms=terms,
            rates=rates,
            waited=waits,
            direct_rate=direct_rate,
            relayed_rate=tables.relayed_rates(terms, rates, direct, first, second),
            own_rate=tables.own_rates(terms, rates, own),
            primary_min_rate=tables.primary_minimums(terms, direct_rate),
            secondary_min_rate=tables.secondary_minimums(terms, snrs.secondaries),
            priority=priorities(terms, snrs.primaries, np.array(waits, dtype=np.float64)),
        )

    @property
    def primaries(self) -> int:
        """How many there are."""
        return self.snrs.primaries

    @property
    def secondaries(self) -> int:
        """How many there are."""
        return self.snrs.secondaries

    def promise(self, lease: Lease) -> Promise:
        """The rates, utilities and payment that a lease promises."""
        pair = lease.primary, lease.secondary
        return worth(self.terms, float(self.relayed_rate[pair]), float(self.own_rate[pair]), lease.price, lease.share)

    def way(self, lease: Lease) -> RelayTerms | None:
        """The protocol and τ on which a pair's rate rests, if the rates choose either for each pair."""
        (p, s, *_), snrs = lease, self.snrs
        links_db = snrs.direct[p], snrs.first_hop[p][s], believed_second_hop(snrs, self.terms)[p][s]
        return (
            tables.ways(self.terms, self.rates, *([db] for db in links_db))[0] if tables.chooses(self.rates) else None
        )

    def without_fairness(self) -> Self:
        """The same market with no priorities. Solve both to learn what fairness costs the primaries."""
        terms = self.terms.model_copy(update={"fairness": False})
        return replace(self, terms=terms, priority=np.zeros(self.priority.shape))

    def waited_after(self, leases: Iterable[Lease]) -> tuple[int, ...]:
        """The next epoch's ``waited``, if these are this one's leases."""
        return next_waited(self.waited, (lease.secondary for lease in leases))

    def primary_view(self, index: int, seed: int = 0, epoch: int = 0) -> PrimaryView:
        """The part of the market that this PT knows."""
        return PrimaryView.from_snr(
            index,
            self.terms,
            self.rates,
            primaries=self.primaries,
            direct_db=self.snrs.direct[index],
            first_hop_db=self.snrs.first_hop[index],
            second_hop_db=believed_second_hop(self.snrs, self.terms)[index],
            waited=self.waited,
            seed=seed,
            epoch=epoch,
        )

    def secondary_view(self, index: int, seed: int = 0, epoch: int = 0) -> SecondaryView:
        """The part of the market that this ST knows."""
        return SecondaryView.from_snr(
            index,
            self.terms,
            self.rates,
            secondaries=self.secondaries,
            own_db=[row[index] for row in self.snrs.own],
            reachable=[row[index] is not None for row in self.snrs.first_hop],
            waited=self.waited[index],
            seed=seed,
            epoch=epoch,
        )


def default_rates(terms: MarketTerms) -> RateModel:
    if terms.rates != "shannon":
        raise MarketError(f"the terms name the rate model {terms.rates!r}; load it and pass it as rates")
    return ShannonRates()
