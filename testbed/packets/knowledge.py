"""What the nodes of several runs make of their estimates: margins, forecasts and prices, by the roles' own code."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...estimation import RunningAverage
from ...matching import PrimaryView, SecondaryView, tables
from ...matching.auction import Book
from ...matching.fairness import priorities
from ...matching.history import History
from ...matching.rules import compiled
from ...matching.terms import Floats
from ...nodes.ladder import pinned_rate, working_indices
from ...nodes.outlook import Outlook
from ...nodes.plan import Plan
from ...nodes.pricing import ModemRates
from ...nodes.receiver import UNDER_THE_FLOOR_DB
from ...nodes.roles.forecasts import FLOOR_DB, Forecasts
from ...nodes.roles.margins import Margins
from ...nodes.trading import raised
from .links import NO_LINK_DB, columns, link_ends

Views = tuple[list[PrimaryView], list[SecondaryView]]


@dataclass
class Known:
    """An epoch as its negotiation begins. Arrays are [run, band, column], and NaN is a missing link."""

    epoch: int
    true_db: Floats
    control_db: Floats
    measured_db: Floats
    reported: Any
    committed: Any
    """Whether a commit would cross each link."""
    effective_db: Floats
    spread_db: Floats | None
    believed_db: Floats
    """As the PTs, and for own links the STs, were told."""
    steady_db: Floats
    """What the market takes those for."""
    waited: Any
    """[run, secondary]."""
    direct_rate: Floats = field(init=False)
    books: Book = field(init=False)
    """Its secondaries' minimums are [run, secondary]."""
    rates: Any = None
    """Of each direct link, each relay (in its first hop's column) and each own link; None if nodes must bet."""

    def outlook(self, run: int, p: int, column: int) -> Outlook | None:
        mean_db = float(self.believed_db[run, p, column])
        spread_db = 0.0 if self.spread_db is None else float(self.spread_db[run, p, column])
        return None if mean_db != mean_db else Outlook(mean_db, spread_db)


@compiled
def _all_raised(minimums: Floats, wholes: Floats, leasts: Floats, parts: Floats) -> Floats:
    asked = np.empty(minimums.shape)
    for run, node in np.ndindex(minimums.shape):
        asked[run, node] = raised(minimums[run, node], wholes[run, node], leasts[run, node], parts)
    return asked


def listed(values: Floats) -> list[float | None]:
    return [None if value != value else value for value in values.tolist()]


class Knowledge:
    """One ``Margins`` serves all nodes of a run, by column; a relay's is that of its first hop."""

    def __init__(self, plan: Plan, seeds: Sequence[int], vary: bool) -> None:
        self._plan, self._seeds, market, phy = plan, seeds, plan.market, plan.phy
        self._first, self._second, self._own = columns(plan.secondaries)
        self._ends, self.floor_db = link_ends(plan.primaries, plan.secondaries), phy.pilot("PT0").floor_db
        self.margins = defaultdict[int, Margins](lambda: Margins(phy.code, phy.margin_db))
        self.extra_db = np.zeros((len(seeds), plan.primaries, 1 + 3 * plan.secondaries))
        self.forecasts = [
            defaultdict[str, Forecasts](lambda: Forecasts(phy.average_window)) for _ in seeds if phy.predicts and vary
        ]
        """By run and receiver. On links that stand still they would only repeat the estimates."""
        self._averages = defaultdict[Any, RunningAverage](lambda: RunningAverage(phy.average_window))
        self._is_partial = market.terms.knowledge == "partial"
        self._needs_views = market.relay.chooses or self._is_partial or bool(pinned_rate(phy.code))
        self._secondary_min = np.tile(tables.secondary_minimums(market.terms, plan.secondaries), (len(seeds), 1))
        self._ladders = None
        prices, rates = np.zeros((len(phy.code.rates) + 1,) * 2), [*phy.code.rates, phy.code.rates[0]]
        if isinstance(market.rates, ModemRates):
            self._ladders = [market.terms.frame_length * ladder for ladder in market.rates.ladders]
        _, relayed, own = self._ladders or (None, prices, prices[0])
        self._relayed_parts, self._own_parts = prices.copy(), prices[0].copy()
        for n, rate in enumerate(rates if plan.secondaries and not self._needs_views else ()):
            parts = {whole: market.relayed_part(rate, whole, phy.scheme) for whole in set(relayed[n].tolist())}
            self._relayed_parts[n], self._own_parts[n] = (
                [parts[whole] for whole in relayed[n]],
                market.own_part(rate, own[n]),
            )

    def learn(
        self, epoch: int, true_db: Floats, drawn: tuple[Floats, Any, Any], bias_db: Floats | None, waited: Any
    ) -> Known:
        """``drawn`` is what ``draws.sound`` gave, and ``bias_db`` what each ST adds to its reports."""
        (measured_db, reported, _), first, second = drawn, self._first, self._second
        missing = measured_db <= self.floor_db
        effective_db, spread_db = measured_db - UNDER_THE_FLOOR_DB * missing, None
        if self.forecasts:
            effective_db, spread_db = self._outlooks(effective_db)
            missing = np.where(spread_db > 0, effective_db <= FLOOR_DB + 2, missing)
        missing[..., 0], believed_db = False, effective_db.copy()
        if self._is_partial:
            for place in np.ndindex((hops_db := believed_db[..., second]).shape):
                self._averages[place].add(float(hops_db[place]))
                hops_db[place] = round(self._averages[place].mean_db or 0.0, 2)
        if bias_db is not None:
            believed_db[..., first] += bias_db[:, None]
        if self.margins:
            self._take_margins(effective_db, believed_db)
        missing |= ~reported
        believed_db[missing] = np.nan
        spread_db = spread_db if spread_db is not None and spread_db.any() else None
        known = Known(
            epoch, true_db[:, 0], true_db[:, 1], *drawn, effective_db, spread_db, believed_db, believed_db, waited
        )
        if self._needs_views or spread_db is not None:
            self._price_views(known)
        else:
            self._price_arrays(known, np.where(missing, NO_LINK_DB, believed_db), missing)
        return known

    def forget(self, run: int, node: str) -> None:
        if self.forecasts:
            self.forecasts[run].pop(node, None)
        for p, band in enumerate(self._ends):
            for column, (tx, rx) in enumerate(band):
                is_first = self._first.start <= column < self._first.stop
                if node == (tx if is_first else rx):
                    self._averages.pop((run, p, column - self._second.start), None)
                    self.margins[run].links.pop((str(column), p), None)
                    self.extra_db[run, p, column] = 0

    def _outlooks(self, usable_db: Floats) -> tuple[Floats, Floats]:
        found = np.empty((*usable_db.shape, 2))
        for run, nodes in enumerate(self.forecasts):
            for forecasts in nodes.values():
                forecasts.next_epoch()
            for p, band in enumerate(self._ends):
                found[run, p] = [
                    nodes[rx].outlook((tx, p), db)
                    for (tx, rx), db in zip(band, usable_db[run, p].tolist(), strict=True)
                ]
            drifts_db = [
                db for name, one in nodes.items() if name.startswith("PR") and (db := one.drift_db) is not None
            ]
            for name, forecasts in nodes.items():
                forecasts.hear_others(drifts_db * name.startswith("S"))
        return found[..., 0], found[..., 1]

    def _take_margins(self, effective_db: Floats, believed_db: Floats) -> None:
        for run, margins in list(self.margins.items()):
            margins.next_epoch()
            for (column, p), link in list(margins.links.items()):
                self.extra_db[run, p, int(column)] = margins.extra_db(column, p)
                if not link.extra_db:
                    del margins.links[column, p]
            if not margins.links:
                del self.margins[run]
        self.extra_db[..., self._second] = self.extra_db[..., self._first]
        believed_db[:] = (believed_db - self.extra_db).round(2)
        for alone in (0, self._own):
            effective_db[..., alone] = believed_db[..., alone]

    def _price_arrays(self, known: Known, db: Floats, missing: Any) -> None:
        """``Trading``'s prices and minimums, for all nodes at once."""
        market, phy, first, second, own = self._plan.market, self._plan.phy, self._first, self._second, self._own
        terms, rates = market.terms, working_indices(phy.code, db, phy.margin_db)
        rates[..., first] = phy.scheme._fastest(db[..., :1], db[..., first], db[..., second], phy.margin_db)
        relay_rates, own_rates = (rates[..., first], rates[..., :1]), rates[..., own]
        if ladders := self._ladders:
            direct, a, b = ladders[0][rates[..., 0]], ladders[1][relay_rates], ladders[2][own_rates]
            a[missing[..., first] | missing[..., second]], b[missing[..., own]] = np.nan, np.nan
        else:
            db = known.believed_db
            direct, b = (
                tables.direct_rates(terms, market.rates, db[..., 0]),
                tables.own_rates(terms, market.rates, db[..., own]),
            )
            a = tables.relayed_rates(terms, market.rates, db[..., 0], db[..., first], db[..., second])
        least, own_least = tables.primary_minimums(terms, direct), self._secondary_min
        if self._plan.secondaries and not market.keeps_minimums:
            least = _all_raised(least, a, self._relayed_parts[relay_rates], market.parts[0])
            own_least = _all_raised(
                own_least, b.swapaxes(1, 2), self._own_parts[own_rates].swapaxes(1, 2), market.parts[1]
            )
        priority = priorities(terms, self._plan.primaries, known.waited)
        known.direct_rate, known.books, known.rates = direct, (a, b, least, own_least, priority, terms.money), rates

    def _price_views(self, known: Known) -> None:
        market, phy, secondaries = self._plan.market, self._plan.phy, self._plan.secondaries
        known.steady_db = steady_db = known.believed_db.copy()
        for run, p in np.ndindex(steady_db.shape[:2]) if known.spread_db is not None else ():
            direct, *links = (known.outlook(run, p, column) for column in range(steady_db.shape[2]))
            hops = [market.steady_db(direct, links[s], links[secondaries + s]) for s in range(secondaries)]
            alone = [phy.steady_db(link) for link in (direct, *links[2 * secondaries :])]
            steady_db[run, p] = tables.decibels([alone[0], *(hop[n] for n in (0, 1) for hop in hops), *alone[1:]])
        primaries, others = zip(*(self._views(known, run) for run in range(len(steady_db))), strict=True)

        def gathered(views: Any, name: str) -> Floats:
            return np.array([[getattr(view, name) for view in run] for run in views], np.float64)

        a, b = gathered(primaries, "relayed_rate"), gathered(others, "own_rate")
        b = np.ascontiguousarray(b.reshape(len(a), secondaries, a.shape[1]).swapaxes(1, 2))
        minimums = (
            np.array([list(map(market.least_rate, run)) for run in side], np.float64) for side in (primaries, others)
        )
        known.direct_rate = gathered(primaries, "direct_rate")
        known.books = a, b, next(minimums), next(minimums), gathered(primaries, "priority"), market.terms.money

    def _views(self, known: Known, run: int) -> Views:
        plan, market, db, waited = self._plan, self._plan.market, known.steady_db[run], known.waited[run]
        shared = {"terms": market.terms, "rates": market.rates, "seed": self._seeds[run], "epoch": known.epoch}
        heard = known.measured_db[run, :, self._first] > self.floor_db
        heard |= ~np.isnan(db[:, self._first])
        return [
            PrimaryView.from_snr(
                p,
                primaries=plan.primaries,
                direct_db=listed(db[p, :1])[0],
                first_hop_db=listed(db[p, self._first]),
                second_hop_db=listed(db[p, self._second]),
                waited=(waited * known.reported[run, p, self._first]).tolist(),
                **shared,
            )
            for p in range(plan.primaries)
        ], [
            SecondaryView.from_snr(
                s,
                secondaries=plan.secondaries,
                own_db=listed(db[:, self._own.start + s]),
                reachable=heard[:, s].tolist(),
                waited=int(waited[s]),
                **shared,
            )
            for s in range(plan.secondaries)
        ]

    def views(self, known: Known, run: int, histories: dict[str, History]) -> Views:
        """As the algorithm gets them."""
        (primaries, secondaries), (least, own_least) = self._views(known, run), known.books[2:4]
        return [
            replace(one, min_rate=float(least[run, p]), history=histories[f"PT{p}"]) for p, one in enumerate(primaries)
        ], [
            replace(one, min_rate=float(own_least[run, s]), history=histories[f"ST{s}"])
            for s, one in enumerate(secondaries)
        ]
