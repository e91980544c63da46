"""The rate models that ``market.rates`` names, and among them what this modem can promise.

A promise is linear in the share of the frame, but a short slot loses more to its CRC and its code. So each rate's
price is the most that every slot which could be signed still carries.
"""

import math
from collections.abc import Callable, Mapping
from functools import lru_cache
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..common.blame import users_code
from ..common.stored import Json
from ..matching import MarketTerms, RateModel, RelayTerms, ShannonRates, load_rates
from ..matching.terms import RELAY_PROTOCOLS, Floats
from ..modem import Rate, bytes_by_length
from ..scenario.keys import Scenario
from .ladder import pinned_rate, working_indices
from .rates import FADES, ModemSettings, slot_bits, working_choice
from .relays.scheme import RelayScheme, load_scheme
from .schedules.frames import MIN_SLOT_SYMBOLS

# A slot that carries less than this, for each symbol, of what its side's longest does would pull all the prices down.
# Nodes do not sign for it. A secondary's slot is as a rule the shortest on offer, and a primary's the longest.
_PRIMARY_FLOOR, _SECONDARY_FLOOR = 0.85, 0.5
# Rounding shortens a slot by up to this many symbols.
_ROUNDING = 2
# Rates are compared to nine places.
_JUST_UNDER = 1e-6
_TAUS = [step / 40 for step in range(4, 40)]
_FAIR_SLOT_SYMBOLS = 400


@lru_cache(maxsize=4096)
def _sure_bits(rate: Rate, longest: int) -> tuple[NDArray[np.intp], Floats]:
    """A staircase: lengths in symbols, and the bits a symbol that any slot of at least that length carries."""
    bits = 8 * bytes_by_length(longest, rate)
    bits[:MIN_SLOT_SYMBOLS] = 0
    each = np.pad(bits, (_ROUNDING, 0))[: longest + 1] / np.arange(1, longest + 2)
    sure = np.minimum.accumulate(each[::-1])[::-1]
    lengths = np.flatnonzero(np.diff(sure, prepend=-1.0))
    return lengths, sure[lengths]


@lru_cache(1 << 12)
def _prices(rate: Rate, longest: float, offered: tuple[float, ...], floor: float, *minimums: float) -> Floats:
    """Bits a symbol, for each minimum in that unit. The ``offered`` parts of ``longest`` rise."""
    (lengths, bits), parts = _sure_bits(rate, int(longest)), np.array(offered)
    sure = bits[np.searchsorted(lengths, parts * longest + 1e-6, side="right") - 1]
    parts, sure = (values[sure >= floor * sure[-1]] for values in (parts, sure))
    # A price may rest on a part if, at that price, the next smaller part falls short of the minimum.
    with np.errstate(divide="ignore"):
        ruling_out = (np.array(minimums)[:, None] - _JUST_UNDER) / parts[:-1]
    return np.minimum(sure[1:], ruling_out).max(axis=1, initial=sure[0])


def _db(snr: ArrayLike) -> Any:
    """Rounded, so that an SNR on a rate's threshold is priced at the rate that it is sent at."""
    with np.errstate(divide="ignore"):
        return np.round(10 * np.log10(snr), 9)


class ModemRates:
    """Payload bits for each symbol of the data frames, with guards, pilots, CRCs and idle frames taken off.

    The tables' last entries, at -1, are for a link that carries no rate.
    """

    vectorised = True

    def __init__(self, market: MarketTerms, scheme: RelayScheme, modem: ModemSettings) -> None:
        self._scheme, self._margin_db, self._symbols = scheme, modem.margin_db, modem.symbols
        rates, tau, shares, stated = scheme.code.rates, scheme.tau, market.grid[1], modem.minimums
        self._usable = usable = modem.symbols / modem.length
        self._fresh = fresh = usable * tau * (1 - modem.delay / modem.frames)
        self._bits = np.array([*(rate.bits_per_symbol for rate in rates), 0.0])
        self._direct = np.array([*(slot_bits(modem.symbols, rate) / modem.length for rate in rates), 0.0])
        # One price serves all users of a side, so the least of their minimums counts.
        asked = stated.primary_min_rate if isinstance(stated.primary_min_rate, tuple) else (stated.primary_min_rate,)
        each = [
            self._direct if one == "direct" else np.full(len(self._direct), one / market.frame_length) for one in asked
        ]
        primary_least = (np.min(each, axis=0) / fresh).tolist()
        own_least = np.min(stated.secondary_min_rate, initial=1e9) / market.frame_length / usable
        self._relayed, self._own = np.zeros((len(rates) + 1, len(rates) + 1)), np.zeros(len(rates) + 1)
        """The first is by the relayed rate and the direct one."""
        relayed_parts, own_parts = tuple(shares[::-1].tolist()), tuple((1 - shares).tolist())
        for rate in rates:
            relayed = _prices(rate, tau * modem.symbols, relayed_parts, _PRIMARY_FLOOR, *primary_least)
            own = _prices(rate, modem.symbols, own_parts, _SECONDARY_FLOOR, own_least)
            self._relayed[rate.index], self._own[rate.index] = fresh * relayed, usable * own[0]

    def _index(self, snr: ArrayLike) -> NDArray[np.intp]:
        return working_indices(self._scheme.code, _db(snr), self._margin_db)

    def _relayed_index(self, direct_db: Floats, first_db: Floats, second_db: Floats) -> NDArray[np.intp]:
        with users_code(f"relay.protocol {self._scheme.terms.protocol}"):
            found = self._scheme._fastest(direct_db, first_db, second_db, self._margin_db)
        pin = pinned_rate(self._scheme.code)
        return np.where(found >= pin.index, pin.index, -1) if pin else found

    def direct(self, snr: Any) -> Any:
        return self._direct[self._index(snr)]

    def own(self, snr: Any) -> Any:
        return self._own[self._index(snr)]

    def relayed(self, direct: Any, first: Any, second: Any) -> Any:
        return self._relayed[self._relayed_index(_db(direct), _db(first), _db(second)), self._index(direct)]

    @property
    def ladders(self) -> tuple[Floats, Floats, Floats]:
        """Its prices by rates' indices: a direct one; a relayed and a direct one; a secondary's."""
        return self._direct, self._relayed, self._own

    def _bet(self, direct: Any, first: Any, second_mean: Any) -> tuple[Any, Any]:
        """The index of the rate of ``best_bet``, and its chance."""
        levels_db, chances = np.array(FADES).T
        direct_db, first_db, mean_db = (_db(snr)[..., None] for snr in (direct, first, second_mean))
        found = self._relayed_index(direct_db, first_db, mean_db + levels_db)
        best = (self._bits[found] * chances).argmax(axis=-1)
        return np.take_along_axis(found, best[..., None], -1)[..., 0], chances[best]

    def expected_relayed(self, direct: Any, first: Any, second_mean: Any) -> Any:
        chosen, chance = self._bet(direct, first, second_mean)
        return chance * self._relayed[chosen, self._index(direct)]

    def relayed_by_bet(self, direct: Any, first: Any, second_mean: Any, second: Any) -> Any:
        """A PT that knows only the mean keeps to its rate whatever the hop is like, and gets all of it or nothing."""
        chosen = self._bet(direct, first, second_mean)[0]
        arrives = self._relayed_index(_db(direct), _db(first), _db(second)) >= chosen
        return arrives * self._relayed[chosen, self._index(direct)]

    def least_part(self, rate: Rate, price: float, relayed: bool) -> float:
        """The part of the frame from which on a slot at this rate carries ``price``, in bits a symbol of the frame."""
        longest = self._symbols * (self._scheme.tau if relayed else 1)
        lengths, bits = _sure_bits(rate, int(longest))
        step = bits.searchsorted(price / (self._fresh if relayed else self._usable) - 1e-9)
        return (lengths[step] - 0.5) / longest if step < len(bits) else 1.0


def _sendable_taus(modem: ModemSettings) -> list[float]:
    """Those that leave both hops a fair slot."""
    return [tau for tau in _TAUS if tau == 0.5 or min(tau, 1 - tau) * modem.symbols >= _FAIR_SLOT_SYMBOLS]


def grid_of(relay: RelayTerms, modem: ModemSettings) -> list[list[RelayTerms]]:
    """For each protocol that a lease may have, the τ that the modem tries."""
    taus = _sendable_taus(modem)
    return [
        [RelayTerms(protocol=protocol, tau=one) for one in ([tau] if tau else taus)]
        for protocol, tau in relay.options.items()
    ]


class BestModemRates:
    """Prices each pair by the protocol and the τ, in fortieths, at which ``ModemRates`` promises it most."""

    vectorised = True

    def __init__(self, market: MarketTerms, relay: RelayTerms, modem: ModemSettings) -> None:
        self.relay, self._margin_db, options = relay, modem.margin_db, grid_of(relay, modem)
        self.at = {way: ModemRates(market, load_scheme(way, modem.code), modem) for way in chain(*options)}
        self._options = [
            ([self.at[way] for way in ways], np.array([self.at[way]._relayed for way in ways])) for ways in options
        ]
        self._first = self._options[0][0][0]
        self.direct, self.own = self._first.direct, self._first.own
        # A sweep's run prices its markets again for the optimum.
        self._way = lru_cache(1 << 14)(self._find)

    def _steady(self, links_db: tuple[float, float, float], direct: int) -> tuple[float, ModemRates]:
        """A longer first hop never allows a faster rate. That bounds the prices between two τ, so few are tried."""
        best, chosen = 0.0, self._options[0][0][len(self._options[0][0]) // 2]
        for models, prices in self._options:
            spans = [(0, len(models), len(prices[0]) - 2)]
            while spans:
                low, high, fastest = spans.pop()
                if low < high and fastest >= 0 and prices[low:high, : fastest + 1, direct].max() > best:
                    model = models[middle := (low + high) // 2]
                    choice = working_choice(model._scheme, *links_db, self._margin_db)
                    index = choice[0].index if choice else -1
                    if prices[middle, index, direct] > best:
                        best, chosen = prices[middle, index, direct], model
                    spans += [(low, middle, fastest), (middle + 1, high, index)]
        return best, chosen

    def _find(self, direct: float, first: float, second: float, faded: bool) -> ModemRates:
        (direct_db, first_db, second_db), index = _db([direct, first, second]).tolist(), int(self._first._index(direct))
        best, chosen, price = -1.0, self._first, math.inf
        for level_db, chance in FADES[::-1] if faded else [(0, 1.0)]:
            if chance * price > best:
                price, model = self._steady((direct_db, first_db, second_db + level_db), index)
                best, chosen = (chance * price, model) if chance * price > best else (best, chosen)
        return chosen

    def _each(self, method: Callable[..., Any], faded: bool, *snrs: Any) -> Any:
        def one(*row: float) -> Any:
            return method(self._way(*row[:3], faded), *row)

        return np.vectorize(one, [float])(*snrs)

    def relayed(self, direct: Any, first: Any, second: Any) -> Any:
        return self._each(ModemRates.relayed, False, direct, first, second)

    def expected_relayed(self, direct: Any, first: Any, second_mean: Any) -> Any:
        return self._each(ModemRates.expected_relayed, True, direct, first, second_mean)

    def relayed_by_bet(self, direct: Any, first: Any, second_mean: Any, second: Any) -> Any:
        return self._each(ModemRates.relayed_by_bet, True, direct, first, second_mean, second)

    def ways(self, direct: Any, first: Any, second: Any, faded: bool) -> tuple[Any, Any]:
        """As ``ShannonRates.ways``."""
        number = self._each(
            lambda model, *_: RELAY_PROTOCOLS.index(model._scheme.terms.protocol), faded, direct, first, second
        )
        return number.astype(int), self._each(lambda model, *_: model._scheme.tau, faded, direct, first, second)


def rate_model(market: MarketTerms, relay: RelayTerms, scheme: RelayScheme, modem: ModemSettings) -> RateModel:
    """The one that ``market.rates`` names. ``scheme`` is that of ``relay``."""
    if market.rates == "modem":
        return BestModemRates(market, relay, modem) if relay.chooses else ModemRates(market, scheme, modem)
    if market.rates != "shannon":
        return load_rates(market.rates, relay)
    if not relay.chooses:
        return scheme.rate_model()
    taus = _sendable_taus(modem)
    return ShannonRates(relay, (taus[0], taus[-1]))


def formula_rates(scenario: Scenario) -> RateModel:
    """Those of the relay scheme's own formula, whatever ``market.rates`` says."""
    modem = ModemSettings.of(scenario)
    return rate_model(MarketTerms(), scenario.relay, load_scheme(scenario.relay, modem.code), modem)


def resolve_rates(market: MarketTerms, relay: RelayTerms, modem: Mapping[str, Json] | None = None) -> RateModel:
    """The same from a market's JSON. Without ``modem``, modem rates have the default scenario's frames and code."""
    if relay.chooses and market.rates == "shannon" and modem is None:
        return ShannonRates(relay)
    settings = ModemSettings.from_json(modem if market.rates == "modem" or relay.chooses else None, market)
    with users_code(f"relay.protocol {relay.protocol}"):
        return rate_model(market, relay, load_scheme(relay, settings.code), settings)
