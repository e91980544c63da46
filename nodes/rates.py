"""Chooses data rates from SNR estimates, and says what a slot then holds."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product
from typing import Any, Self

from ..common.errors import InputError
from ..common.stored import Json
from ..common.toml import validate
from ..matching import MarketTerms
from ..modem import CODES, Code, Rate, packet_sizes
from ..scenario import migrations
from ..scenario.keys import Modem, Scenario
from .ladder import pinned, pinned_rate
from .relays.scheme import RelayScheme
from .schedules.frames import MIN_SLOT_SYMBOLS, Frames

# What a link counts as that was not heard, or whose report was lost.
UNKNOWN_DB = -100.0
# Levels of a Rayleigh link about its mean, each with the chance that the link is above it.
FADES = [(level_db, math.exp(-(10 ** (level_db / 10)))) for level_db in range(-20, 5)]
_MINIMUMS = {"primary_min_rate", "secondary_min_rate"}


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


def best_bet(
    scheme: RelayScheme, direct_db: float, first_db: float, mean_db: float, margin_db: float
) -> tuple[tuple[Rate, int] | None, float]:
    """The choice that delivers most on average over a faded second hop, and its chance of working."""
    bets = [(working_choice(scheme, direct_db, first_db, mean_db + db, margin_db), p) for db, p in FADES]
    return max(bets, key=lambda bet: bet[0][0].bits_per_symbol * bet[1] if bet[0] else 0)


def choose_relaying(
    scheme: RelayScheme, direct_db: float, first_db: float, second_db: float, margin_db: float, faded: bool
) -> tuple[Rate, int]:
    """The source's rate and the scheme's setting. With ``faded``, ``second_db`` is only an average."""
    links = (direct_db, first_db, second_db, margin_db)
    choice = best_bet(scheme, *links)[0] if faded else working_choice(scheme, *links)
    return choice or _last_resort(scheme)


@lru_cache(maxsize=4096)
def slot_packets(symbols: int, rate: Rate) -> tuple[tuple[int, int], ...]:
    """The sizes of a slot's packets in bytes, each with its count."""
    return tuple(Counter(packet_sizes(symbols, rate)).items()) if symbols >= MIN_SLOT_SYMBOLS else ()


def slot_bits(symbols: int, rate: Rate) -> int:
    return 8 * sum(size * count for size, count in slot_packets(symbols, rate))


def expected_bits(symbols: int, slots: int, rate: Rate, snrs_db: Sequence[float]) -> float:
    """What arrives of these slots, which spend equal times at each SNR; 0 if nothing is likelier than anything."""
    bits = packets = 0.0
    for (size, count), snr_db in product(slot_packets(symbols, rate), snrs_db):
        arriving = slots * count / len(snrs_db) * (1 - CODES[rate.code].packet_loss(rate, size, snr_db))
        bits, packets = bits + 8 * size * arriving, packets + arriving
    return bits if packets >= 0.5 else 0.0


@dataclass(frozen=True)
class ModemSettings:
    """What, beside the SNR, decides the bits delivered. ``length`` is a whole frame in symbols, guards included.

    ``minimums`` has the two minimum rates as they were stated, before any node raised its own. They decide which slots
    the modem's prices rest on.
    """

    symbols: int
    length: float
    frames: int
    delay: int
    margin_db: float
    code: Code
    minimums: MarketTerms

    @classmethod
    def of(cls, scenario: Scenario) -> Self:
        frames, code = Frames.of(scenario), pinned(CODES[scenario.modem.code], scenario.modem.rate)
        sizes = frames.symbols, frames.length / 2, frames.count, frames.delay
        minimums = MarketTerms(**scenario.market.model_dump(include=_MINIMUMS))
        return cls(*sizes, scenario.modem.margin_db, code, minimums)

    def to_json(self) -> dict[str, Json]:
        plain = vars(self) | {
            "code": self.code.name,
            "minimums": self.minimums.model_dump(mode="json", include=_MINIMUMS),
        }
        return plain | ({"rate": pin.name} if (pin := pinned_rate(self.code)) else {})

    @classmethod
    def from_json(cls, value: Mapping[str, Any] | None, market: MarketTerms) -> Self:
        """None, or the keys of a scenario's [modem], go with the default frames."""
        if value is None or (value and value.keys() <= Modem.model_fields.keys()):
            return replace(cls.of(validate(Scenario, {"modem": dict(value or {})}, "market")), minimums=market)
        try:
            numbers: Any = migrations.modem_settings(value)
            code = pinned(CODES[numbers.pop("code")], numbers.pop("rate", "auto"))
            minimums = MarketTerms(**numbers.pop("minimums")) if "minimums" in numbers else market
            found = cls(**numbers, code=code, minimums=minimums)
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

    def direct_bits(self, snr_db: float | None, frames: int) -> int:
        """The bits of so many frames sent directly, by the modem's measured thresholds."""
        if snr_db is None:
            return 0
        return round(expected_bits(self.symbols, frames, self.code.choose_rate(snr_db, self.margin_db), [snr_db]))
