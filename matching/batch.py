"""Many markets at once."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from . import tables
from .agents import Algorithm
from .algorithms import compiled_loop
from .auction import Book
from .audit import blocking_contracts
from .exchange import Memory
from .fairness import next_waited, priorities
from .links import LinkBatch
from .market import Lease, Market, believed_second_hop, checked_waits, default_rates, worth
from .optimum import at_partner, leases_of
from .rates import RateModel
from .solving import AnyAlgorithm, load_algorithm, run_agents
from .terms import Floats, MarketTerms

# Markets are taken a block at a time, so that the working arrays stay in the processor's cache.
_BLOCK_PAIRS = 50_000


@dataclass(frozen=True, eq=False)
class BatchOutcome:
    """Arrays [market, primary]; sum over axis 1 for a market's total.

    Without a lease ``secondary`` is −1, ``price`` and ``share`` are NaN, and rates, utilities and payment
    are 0. Rates and utilities are scored on the instantaneous ``second_hop`` if the batch has it, so under
    partial knowledge ``primary_utility`` differs from ``believed_utility`` and a rate can fall short of
    ``primary_min_rate``. ``offers`` counts each PT's messages, and is None when a hub decides.
    ``blocking_pairs`` counts those that each primary is in, and is None unless an audit was asked for.
    """

    secondary: np.ndarray
    price: Floats
    share: Floats
    primary_rate: Floats
    secondary_rate: Floats
    primary_utility: Floats
    secondary_utility: Floats
    payment: Floats
    believed_utility: Floats
    direct_rate: Floats
    primary_min_rate: Floats
    offers: np.ndarray | None
    blocking_pairs: np.ndarray | None

    def leases(self, market: int) -> tuple[Lease, ...]:
        """The leases of one market of the batch."""
        return leases_of(self.secondary[market], self.price[market], self.share[market])


@dataclass
class _Run:
    """What is carried from block to block."""

    terms: MarketTerms
    rates: RateModel
    algorithm: Algorithm
    seed: int
    epoch: int
    waited: tuple[int, ...]
    memory: Memory
    audit: bool

    def block(self, snrs: LinkBatch) -> BatchOutcome:
        terms, rates = self.terms, self.rates
        direct_rate = tables.direct_rates(terms, rates, snrs.direct)
        a = tables.relayed_rates(terms, rates, snrs.direct, snrs.first_hop, believed_second_hop(snrs, terms))
        b = tables.own_rates(terms, rates, snrs.own)
        minimums = tables.primary_minimums(terms, direct_rate), tables.secondary_minimums(terms, a.shape[2])
        books = (a, b, *minimums, np.zeros(a.shape), terms.money)
        if (loop := compiled_loop(self.algorithm)) and not terms.fairness:
            partner, price, share, offers = loop(books, terms, self.seed, self.epoch)
        else:
            partner, price, share, offers = self._one_by_one(snrs, books)
        self.epoch += len(snrs)

        # A pinned lease may lack a link, which then carries nothing.
        relayed, own = np.nan_to_num(at_partner(a, partner)), np.nan_to_num(at_partner(b, partner))
        believed = scored = worth(terms, relayed, own, price, share)
        if terms.knowledge == "partial" and snrs.second_hop is not None:
            first, second = (at_partner(hop, partner)[..., None] for hop in (snrs.first_hop, snrs.second_hop))
            complete = terms.model_copy(update={"knowledge": "complete"})
            # A second hop that is missing at this instant carries nothing; the direct copy still arrives.
            second = np.where(np.isnan(second), -np.inf, second)
            if hasattr(rates, "relayed_by_bet"):
                mean = at_partner(believed_second_hop(snrs, terms), partner)[..., None]
                relayed = tables.relayed_rates_by_bet(terms, rates, snrs.direct, first, mean, second)[..., 0]
            else:
                relayed = tables.relayed_rates(complete, rates, snrs.direct, first, second)[..., 0]
            scored = worth(terms, np.nan_to_num(relayed), own, price, share)
        blocking = None
        if self.audit:
            found = np.full((*a.shape, 2), -1, np.int64)
            blocking_contracts(books, terms.grid, partner, price, share, found)
            blocking = (found[..., 0] >= 0).sum(axis=2)
        values = scored._asdict() | {"believed_utility": believed.primary_utility}
        return BatchOutcome(
            secondary=partner,
            price=price,
            share=share,
            direct_rate=direct_rate,
            primary_min_rate=minimums[0],
            offers=offers,
            blocking_pairs=blocking,
            **{name: np.where(partner >= 0, value, 0.0) for name, value in values.items()},
        )

    def _one_by_one(self, snrs: LinkBatch, books: Book) -> tuple[np.ndarray, Floats, Floats, np.ndarray | None]:
        """Where one epoch bears on the next. Fills in the books' priorities."""
        a, b, primary_min, secondary_min, priority, money = books
        partner, offers = np.full(a.shape[:2], -1, np.int64), np.zeros(a.shape[:2], np.int64)
        price, share = np.full(partner.shape, np.nan), np.full(partner.shape, np.nan)
        for m in range(len(snrs)):
            priority[m] = priorities(self.terms, a.shape[1], np.array(self.waited, dtype=np.float64))
            if loop := compiled_loop(self.algorithm):
                one = slice(m, m + 1)
                book = a[one], b[one], primary_min[one], secondary_min, priority[one], money
                partner[one], price[one], share[one], sent = loop(book, self.terms, self.seed, self.epoch + m)
            else:
                market = Market.from_snr(snrs[m], self.terms, self.rates, self.waited)
                leases, sent = run_agents(market, self.algorithm, self.seed, self.epoch + m, self.memory)
                for p, *lease in leases:
                    partner[m, p], price[m, p], share[m, p] = lease
            offers[m] = 0 if sent is None else sent
            self.waited = next_waited(self.waited, partner[m].tolist())
        return partner, price, share, None if self.algorithm.uses_hub else offers


def solve_batch(
    snrs: LinkBatch,
    terms: MarketTerms | None = None,
    rates: RateModel | None = None,
    algorithm: AnyAlgorithm | None = None,
    *,
    seed: int = 0,
    epoch: int = 0,
    waited: Sequence[int] | None = None,
    memory: Memory | None = None,
    audit: bool = False,
) -> BatchOutcome:
    """Matches every market, with the result that ``solve`` gives for each.

    The markets are the epochs ``epoch``, ``epoch`` + 1, … of one run: waits (from ``waited``) and agents'
    ``memory`` carry from each to the next. Built-in algorithms run compiled and release the GIL.
    """
    terms = MarketTerms() if terms is None else terms
    markets, primaries, secondaries = snrs.first_hop.shape
    terms.check(primaries, secondaries)
    run = _Run(
        terms=terms,
        rates=default_rates(terms) if rates is None else rates,
        algorithm=load_algorithm(terms.algorithm if algorithm is None else algorithm, terms),
        seed=seed,
        epoch=epoch,
        waited=checked_waits(waited, secondaries),
        memory={} if memory is None else memory,
        audit=audit,
    )
    size = max(1, _BLOCK_PAIRS // (primaries * max(secondaries, 1)))
    blocks = [run.block(snrs.part(start, start + size)) for start in range(0, max(markets, 1), size)]

    def joined(name: str) -> Any:
        parts = [getattr(block, name) for block in blocks]
        return None if parts[0] is None else np.concatenate(parts)

    return BatchOutcome(**{field.name: joined(field.name) for field in fields(BatchOutcome)})
