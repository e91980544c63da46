"""The market as nodes on the air know it, where a slot may be too short for a packet, or for its promise.

A market is linear in the share, so a node keeps clear of such slots by asking for a higher minimum.
"""

import math
from bisect import bisect_left
from collections.abc import Iterable
from functools import cache

import numpy as np

from ..matching import PrimaryView, SecondaryView, load_algorithm
from ..matching.algorithms import is_built_in, traits_of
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


class Trading:
    """Only those who negotiate have it."""

    def __init__(self, scenario: Scenario, phy: Phy) -> None:
        self.terms, self.relay, self._phy = scenario.terms, scenario.relay, phy
        self.rates = rate_model(self.terms, self.relay, phy.scheme, phy.modem)
        self._options = grid_of(self.relay, phy.modem) if self.relay.chooses else []
        self.algorithm, self.traits = load_algorithm(self.terms.algorithm, self.terms), traits_of(self.terms.algorithm)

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

    def least_rate(self, view: PrimaryView | SecondaryView) -> float:
        """A user's hub is held to the stated minimums alone, since a lease under any would end the run."""
        if self.traits.pins_leases or (self.algorithm.uses_hub and not is_built_in(self.terms.algorithm)):
            return view.min_rate
        return self._of_primary(view) if isinstance(view, PrimaryView) else self._of_secondary(view)

    def _of_primary(self, view: PrimaryView) -> float:
        if view.direct_db is None:
            return view.min_rate
        faded, offers = self.terms.knowledge == "partial", []
        for whole, first_db, second_db in zip(view.relayed_rate, view.first_hop_db, view.second_hop_db, strict=True):
            if first_db is not None and second_db is not None:
                scheme = self.scheme_for(*(links_db := (view.direct_db, first_db, second_db)))
                rate, _ = choose_relaying(scheme, *links_db, self._phy.margin_db, faded)
                symbols = math.ceil(max(_least_symbols(rate) / scheme.tau, MIN_SLOT_SYMBOLS / (1 - scheme.tau)))
                least = max(symbols / self._phy.modem.symbols, self._least_for_promise(rate, whole, scheme))
                offers.append((float(whole), least))
        return self._raised(view.min_rate, offers, self.terms.grid[1].tolist())

    def _of_secondary(self, view: SecondaryView) -> float:
        offers = []
        for whole, own_db in zip(view.own_rate, view.own_db, strict=True):
            if own_db is not None:
                rate = self._phy.code.choose_rate(own_db, self._phy.margin_db)
                least = max(_least_symbols(rate) / self._phy.modem.symbols, self._least_for_promise(rate, whole, None))
                offers.append((float(whole), least))
        return self._raised(view.min_rate, offers, (round(1 - share, 9) for share in self.terms.grid[1].tolist()))

    def _least_for_promise(self, rate: Rate, whole: float, scheme: RelayScheme | None) -> float:
        """Of a slot that this scheme relays, or of a secondary's. Only the modem's prices answer for what it holds."""
        rates = self.rates
        if isinstance(rates, BestModemRates):
            rates = rates.at[scheme.terms] if scheme else next(iter(rates.at.values()))
        if not isinstance(rates, ModemRates) or not whole > 0:
            return 0.0
        return rates.least_part(rate, whole / self.terms.frame_length, scheme is not None)

    def _raised(self, minimum: float, offers: Iterable[tuple[float, float]], parts: Iterable[float]) -> float:
        """``offers``: each partner's rate for a whole frame, and the least part of it that will do.

        ``parts`` are those that the grid gives this side. A hub may give any.
        """
        parts, raised = list(parts), minimum
        for whole, least in offers:
            least = min(least, 1.0) if whole > 0 else 1.0
            empty = [least] if self.algorithm.uses_hub else [part for part in parts if part < least]
            if empty and whole * max(empty) >= minimum:
                raised = max(raised, round(whole * least + 2 * _JUST_ABOVE, 6))
        return raised
