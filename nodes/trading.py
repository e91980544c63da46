"""The market as nodes on the air know it, where a slot may be too short for a packet, or for its promise.

A market is linear in the share, so a node keeps clear of such slots by asking for a higher minimum.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from ..matching import PrimaryView, SecondaryView, load_algorithm
from ..matching.algorithms import is_built_in, traits_of
from ..matching.rules import compiled
from ..matching.tables import ways
from ..matching.terms import Floats
from ..modem import Rate
from ..scenario.keys import Scenario
from .outlook import Bet, Outlook
from .phy import Phy
from .pricing import BestModemRates, ModemRates, grid_of, rate_model
from .rates import choose_relaying, slot_bits
from .relays.scheme import RelayScheme, way_number
from .schedules.frames import MIN_SLOT_SYMBOLS

# More than any code needs for a packet of one byte.
_LONGEST_SEARCHED = 1 << 13
# Rates are compared to nine places, so this is enough to rule a contract out.
_JUST_ABOVE = 1e-6
# The modem gains nothing above the first, and stays about the second from Shannon's formula.
_USEFUL_DB, _GAP_DB = 22.0, 2.5


@cache
def _least_symbols(rate: Rate) -> int:
    return bisect_left(range(_LONGEST_SEARCHED), True, key=lambda symbols: slot_bits(symbols, rate) > 0)


@compiled
def raised(minimum: float, wholes: Floats, leasts: Floats, parts: Floats) -> float:
    """For each partner: the rate with a whole frame, or NaN, and the least part of it that will do.

    ``parts`` are those that the grid gives this side. A hub, for which there are none, may give any.
    """
    asked = minimum
    for n, whole in enumerate(wholes):
        least = min(leasts[n], 1.0) if whole > 0 else 1.0
        empty = -1.0 if len(parts) else least
        for part in parts:
            if empty < part < least:
                empty = part
        if empty >= 0 and whole * empty >= minimum:
            asked = max(asked, round(whole * least + 2 * _JUST_ABOVE, 6))
    return asked


class Trading:
    """Only those who negotiate have it."""

    def __init__(self, scenario: Scenario, phy: Phy) -> None:
        self.terms, self.relay, self._phy = scenario.terms, scenario.relay, phy
        self.rates = rate_model(self.terms, self.relay, phy.scheme, phy.modem)
        self._options = grid_of(self.relay, phy.modem) if self.relay.chooses else []
        self.algorithm, self.traits = load_algorithm(self.terms.algorithm, self.terms), traits_of(self.terms.algorithm)
        shares = np.array([] if self.algorithm.uses_hub else self.terms.grid[1])
        self.parts = shares, (1 - shares).round(9)
        """Of the frame, those that a primary can get, and those that a secondary can."""
        self.keeps_minimums = self.traits.pins_leases or (
            self.algorithm.uses_hub and not is_built_in(self.terms.algorithm)
        )
        """A user's hub is held to the stated minimums alone, since a lease under any would end the run."""
        self.watcher: Callable[[PrimaryView], None] | None = None
        """It is shown each PT's view, and all PTs then wait for each other before they make their agents."""

    def scheme_for(self, direct_db: float, first_db: float, second_db: float) -> RelayScheme:
        if not self.relay.chooses:
            return self._phy.scheme
        return self._phy.scheme_of(way_number(ways(self.terms, self.rates, [direct_db], [first_db], [second_db])[0]))

    def schemes_for(self, draws_db: list[Floats]) -> list[RelayScheme]:
        """Each protocol at the τ whose formula gives most on average. The modem would take too long to try all."""
        if not self.relay.chooses:
            return [self._phy.scheme]
        snrs = [10 ** ((np.minimum(one, _USEFUL_DB) - _GAP_DB) / 10) for one in draws_db]
        options = ((self._phy.scheme_of(way_number(way)) for way in each) for each in self._options)
        return [max(schemes, key=lambda scheme: np.mean(scheme.rate(*snrs))) for schemes in options]

    def bet(self, direct: Outlook, first: Outlook, second: Outlook) -> tuple[RelayScheme, Bet]:
        return self._phy.bets.relayed(self, direct, first, second)

    def steady_db(
        self, direct: Outlook | None, first: Outlook | None, second: Outlook | None
    ) -> Sequence[float | None]:
        """What the market takes the two hops for."""
        if direct and first and second and (direct.spread_db or first.spread_db or second.spread_db):
            return self.bet(direct, first, second)[1].steady_db[1:]
        return self._phy.steady_db(first), self._phy.steady_db(second)

    def least_rate(self, view: PrimaryView | SecondaryView) -> float:
        if self.keeps_minimums:
            return view.min_rate
        return self._of_primary(view) if isinstance(view, PrimaryView) else self._of_secondary(view)

    def _of_primary(self, view: PrimaryView) -> float:
        if view.direct_db is None:
            return view.min_rate
        faded, parts = self.terms.knowledge == "partial", np.ones(view.secondaries)
        for s, (first_db, second_db) in enumerate(zip(view.first_hop_db, view.second_hop_db, strict=True)):
            if first_db is not None and second_db is not None:
                scheme = self.scheme_for(*(links_db := (view.direct_db, first_db, second_db)))
                rate, _ = choose_relaying(scheme, *links_db, self._phy.margin_db, faded)
                parts[s] = self.relayed_part(rate, view.relayed_rate[s], scheme)
        return raised(float(view.min_rate), np.array(view.relayed_rate), parts, self.parts[0])

    def _of_secondary(self, view: SecondaryView) -> float:
        rates = (self._phy.code.choose_rate(own_db or 0.0, self._phy.margin_db) for own_db in view.own_db)
        parts = np.array([self.own_part(*one) for one in zip(rates, view.own_rate, strict=True)])
        return raised(float(view.min_rate), np.array(view.own_rate), parts, self.parts[1])

    def relayed_part(self, rate: Rate, whole: float, scheme: RelayScheme) -> float:
        """The least part of the frame that will do for a primary, whose rate with all of it is ``whole``."""
        symbols = math.ceil(max(_least_symbols(rate) / scheme.tau, MIN_SLOT_SYMBOLS / (1 - scheme.tau)))
        return max(symbols / self._phy.modem.symbols, self._least_for_promise(rate, whole, scheme))

    def own_part(self, rate: Rate, whole: float) -> float:
        return max(_least_symbols(rate) / self._phy.modem.symbols, self._least_for_promise(rate, whole, None))

    def _least_for_promise(self, rate: Rate, whole: float, scheme: RelayScheme | None) -> float:
        """Of a slot that this scheme relays, or of a secondary's. Only the modem's prices answer for what it holds."""
        rates = self.rates
        if isinstance(rates, BestModemRates):
            rates = rates.at[scheme.terms] if scheme else next(iter(rates.at.values()))
        if not isinstance(rates, ModemRates) or not whole > 0:
            return 0.0
        return rates.least_part(rate, whole / self.terms.frame_length, scheme is not None)
