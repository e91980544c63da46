"""Chooses data rates from SNR estimates, and says what this modem then delivers."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import product
from typing import Any, Self

from ...matching import MarketTerms, RateModel, RelayTerms, load_rates
from ...matching.blame import users_code
from ...modem import CODES, Code, Rate, packet_sizes
from ..config.scenario import Modem, Scenario
from ..config.toml import validate
from ..errors import InputError
from .frames import MIN_SLOT_SYMBOLS, Frames
from .pinned_code import pinned, pinned_rate
from .relays.scheme import RelayScheme, load_scheme
from .snrs import to_db, working_rate

# What a link counts as that was not heard, or whose report was lost.
UNKNOWN_DB = -100.0
# Levels of a Rayleigh link about its mean, each with the chance that the link is above it.
_FADES = [(level_db, math.exp(-(10 ** (level_db / 10)))) for level_db in range(-20, 5)]
# A promise is linear in the share, but short slots lose more to CRCs. So it rests on the worst of these shares.
_PRIMARY_SHARES = (0.1, 0.2, 0.4, 0.7, 1.0)


def working_choice(
    scheme: RelayScheme, direct_db: float, first_db: float, second_db: float, margin_db: float
) -> tuple[Rate, int] | None:
    """The scheme's choice. One that walks the ladder by itself is still held to a pinned rate."""
    choice, pin = scheme.choose(direct_db, first_db, second_db, margin_db), pinned_rate(scheme.code)
    if choice and pin:
        return (pin, choice[1]) if choice[0].index >= pin.index else None
    return choice


@lru_cache(maxsize=16)
def _last_resort(scheme: RelayScheme) -> tuple[Rate, int]:
    """For links that promise no rate. The safest setting may have no room for a pinned rate's bits.

    So that gets the setting of the weakest equal hops that carry it, if they can without the direct link.
    """
    if (pin := pinned_rate(scheme.code)) is None:
        return scheme.code.rates[0], scheme.safest_setting
    levels = [pin.threshold_db + above_db for above_db in range(40)]
    links = [*((UNKNOWN_DB, db, db) for db in levels), *((db, db, db) for db in levels)]
    return next(filter(None, (working_choice(scheme, *one, 0.0) for one in links)), (pin, scheme.safest_setting))


def _best_bet(
    scheme: RelayScheme, direct_db: float, first_db: float, mean_db: float, margin_db: float
) -> tuple[tuple[Rate, int] | None, float]:
    """The choice that delivers most on average over a faded second hop, and its chance of working."""
    bets = [(working_choice(scheme, direct_db, first_db, mean_db + db, margin_db), p) for db, p in _FADES]
    return max(bets, key=lambda bet: bet[0][0].bits_per_symbol * bet[1] if bet[0] else 0)


def choose_relaying(
    scheme: RelayScheme, direct_db: float, first_db: float, second_db: float, margin_db: float, faded: bool
) -> tuple[Rate, int]:
    """The source's rate and the scheme's setting. With ``faded``, ``second_db`` is only an average."""
    links = (direct_db, first_db, second_db, margin_db)
    choice = _best_bet(scheme, *links)[0] if faded else working_choice(scheme, *links)
    return choice or _last_resort(scheme)


@lru_cache(maxsize=4096)
def _packets(symbols: int, rate: Rate) -> tuple[tuple[int, int], ...]:
    """The sizes of a slot's packets in bytes, each with its count."""
    return tuple(Counter(packet_sizes(symbols, rate)).items()) if symbols >= MIN_SLOT_SYMBOLS else ()


def slot_bits(symbols: int, rate: Rate) -> int:
    return 8 * sum(size * count for size, count in _packets(symbols, rate))


def expected_bits(symbols: int, slots: int, rate: Rate, snrs_db: Sequence[float]) -> float:
    """What arrives of these slots, which spend equal times at each SNR; 0 if nothing is likelier than anything."""
    bits = packets = 0.0
    for (size, count), snr_db in product(_packets(symbols, rate), snrs_db):
        arriving = slots * count / len(snrs_db) * (1 - CODES[rate.code].packet_loss(rate, size, snr_db))
        bits, packets = bits + 8 * size * arriving, packets + arriving
    return bits if packets >= 0.5 else 0.0


@dataclass(frozen=True)
class ModemSettings:
    """What, beside the SNR, decides the bits delivered. ``length`` is a whole frame in symbols, guards included."""

    symbols: int
    length: float
    frames: int
    delay: int
    margin_db: float
    code: Code

    @classmethod
    def of(cls, scenario: Scenario) -> Self:
        frames, code = Frames.of(scenario), pinned(CODES[scenario.modem.code], scenario.modem.rate)
        return cls(frames.symbols, frames.length / 2, frames.count, frames.delay, scenario.modem.margin_db, code)

    def to_json(self) -> dict[str, float | str]:
        pin = pinned_rate(self.code)
        return vars(self) | {"code": self.code.name} | ({"rate": pin.name} if pin else {})

    @classmethod
    def from_json(cls, value: Mapping[str, Any]) -> Self:
        """The keys of a scenario's [modem] alone go with the default frames. Records without a code are older."""
        if value and value.keys() <= Modem.model_fields.keys():
            return cls.of(validate(Scenario, {"modem": dict(value)}, "market"))
        try:
            numbers = dict(value)
            code = pinned(CODES[numbers.pop("code", "convolutional")], numbers.pop("rate", "auto"))
            found = cls(**numbers, code=code)
            whole = all(type(count) is int for count in (found.symbols, found.frames, found.delay))
            fits = 0 < found.symbols <= min(found.length, 200_000) and 0 <= found.delay < found.frames
            if whole and fits and math.isfinite(found.length + found.margin_db):
                return found
        except (TypeError, ValueError, OverflowError, KeyError):
            pass
        raise InputError(
            "modem should hold symbols, length, frames, delay and margin_db, and any rate, as a run wrote them; "
            f"its code is one of {', '.join(CODES)}"
        )

    def rate_for(self, snr_db: float | None) -> Rate | None:
        """The rate of a link without a relay. Only a pinned one is known without the SNR."""
        return pinned_rate(self.code) if snr_db is None else self.code.choose_rate(snr_db, self.margin_db)

    def direct_bits(self, snr_db: float | None) -> int:
        """The bits of an epoch sent directly, by the modem's measured thresholds."""
        if snr_db is None:
            return 0
        return round(expected_bits(self.symbols, self.frames, self.code.choose_rate(snr_db, self.margin_db), [snr_db]))


class ModemRates:
    """Payload bits for each symbol of the data frames, with guards, pilots, CRCs and idle frames taken off."""

    def __init__(self, market: MarketTerms, scheme: RelayScheme, modem: ModemSettings) -> None:
        self._scheme, self._margin_db, relay, rates = scheme, modem.margin_db, scheme.terms, scheme.code.rates
        usable = modem.symbols / modem.length

        def least(rate: Rate, parts: list[float]) -> float:
            counts = [round(part * modem.symbols) for part in parts]
            return usable * min((slot_bits(n, rate) / n for n in counts if n >= MIN_SLOT_SYMBOLS), default=0.0)

        fresh = relay.tau * (1 - modem.delay / modem.frames)
        own_shares = [1 - float(share) for share in market.grid[1]]
        self._direct = [least(rate, [1.0]) for rate in rates]
        self._relayed = [fresh * least(rate, [relay.tau * s for s in _PRIMARY_SHARES]) for rate in rates]
        self._own = [least(rate, [*own_shares[:20], 1.0]) for rate in rates]

    def direct(self, snr: float) -> float:
        rate = working_rate(self._scheme.code, to_db(snr), self._margin_db)
        return self._direct[rate.index] if rate else 0.0

    def own(self, snr: float) -> float:
        rate = working_rate(self._scheme.code, to_db(snr), self._margin_db)
        return self._own[rate.index] if rate else 0.0

    def relayed(self, direct: float, first: float, second: float) -> float:
        choice = working_choice(self._scheme, to_db(direct), to_db(first), to_db(second), self._margin_db)
        return self._relayed[choice[0].index] if choice else 0.0

    def expected_relayed(self, direct: float, first: float, second_mean: float) -> float:
        choice, chance = _best_bet(self._scheme, to_db(direct), to_db(first), to_db(second_mean), self._margin_db)
        return chance * self._relayed[choice[0].index] if choice else 0.0


def rate_model(market: MarketTerms, scheme: RelayScheme, modem: ModemSettings) -> RateModel:
    """The one that ``market.rates`` names."""
    if market.rates == "modem":
        return ModemRates(market, scheme, modem)
    return scheme.rate_model() if market.rates == "shannon" else load_rates(market.rates, scheme.terms)


def resolve_rates(market: MarketTerms, relay: RelayTerms, modem: Mapping[str, Any] | None = None) -> RateModel:
    """The same from a market's JSON. Without ``modem``, the frames and the code are the default scenario's."""
    settings = ModemSettings.from_json(modem) if modem is not None and market.rates == "modem" else None
    settings = settings or _usual_settings()
    with users_code(f"relay.protocol {relay.protocol}"):
        return rate_model(market, load_scheme(relay, settings.code), settings)


@cache
def _usual_settings() -> ModemSettings:
    return ModemSettings.of(Scenario())
