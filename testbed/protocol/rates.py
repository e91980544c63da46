"""Chooses data rates from SNR estimates, and says what this modem then delivers."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import lru_cache
from typing import Any, Self

from ...matching import MarketTerms, RateModel, RelayTerms, load_rates
from ...modem import RATES, Rate, SlotFormat, choose_df, choose_rate
from ..config.scenario import Scenario
from ..errors import InputError
from .frames import MIN_SLOT_SYMBOLS, Frames

# Levels of a Rayleigh link about its mean, each with the chance that the link is above it.
_FADES = [(level_db, math.exp(-(10 ** (level_db / 10)))) for level_db in range(-20, 5)]
# This far under its threshold a rate loses half of its packets.
_HALF_LOST_DB = 2.0
# A promise is linear in the share, but short slots lose more to CRCs. So it rests on the worst of these shares.
_PRIMARY_SHARES = (0.1, 0.2, 0.4, 0.7, 1.0)


def to_db(snr: float) -> float:
    return 10 * math.log10(snr) if snr > 0 else -math.inf


def combined_db(direct_db: float, first_db: float, second_db: float) -> float:
    """The SNR of amplify-and-forward after maximum-ratio combining."""
    direct, first, second = (10 ** (snr_db / 10) for snr_db in (direct_db, first_db, second_db))
    return to_db(direct + first * second / (first + second + 1))


def _working_rate(snr_db: float, margin_db: float) -> Rate | None:
    rate = choose_rate(snr_db, margin_db)
    return rate if rate.threshold_db + margin_db <= snr_db else None


def _working_relay(
    relay: RelayTerms, direct_db: float, first_db: float, second_db: float, margin_db: float
) -> tuple[Rate, int] | None:
    if relay.protocol == "df":
        return choose_df(direct_db, first_db, second_db, relay.tau, margin_db)
    rate = _working_rate(combined_db(direct_db, first_db, second_db), margin_db)
    return rate and (rate, 0)


def _best_bet(
    relay: RelayTerms, direct_db: float, first_db: float, mean_db: float, margin_db: float
) -> tuple[tuple[Rate, int] | None, float]:
    """The choice that delivers most on average over a faded second hop, and its chance of working."""
    bets = [(_working_relay(relay, direct_db, first_db, mean_db + db, margin_db), p) for db, p in _FADES]
    return max(bets, key=lambda bet: bet[0][0].bits_per_symbol * bet[1] if bet[0] else 0)


def choose_relaying(
    relay: RelayTerms, direct_db: float, first_db: float, second_db: float, margin_db: float, faded: bool
) -> tuple[Rate, int]:
    """The source's rate and the bits in a relay's symbol. With ``faded``, ``second_db`` is only an average."""
    links = (relay, direct_db, first_db, second_db, margin_db)
    return (_best_bet(*links)[0] if faded else _working_relay(*links)) or (
        RATES[0],
        int(relay.protocol == "df"),
    )


@lru_cache(maxsize=4096)
def slot_bits(symbols: int, rate: Rate) -> int:
    return 8 * sum(SlotFormat(symbols, rate).packet_bytes) if symbols >= MIN_SLOT_SYMBOLS else 0


@dataclass(frozen=True)
class ModemSettings:
    """What, beside the SNR, decides the bits delivered. ``length`` is a whole frame in symbols, guards included."""

    symbols: int
    length: float
    frames: int
    delay: int
    margin_db: float

    @classmethod
    def of(cls, scenario: Scenario) -> Self:
        frames = Frames.of(scenario)
        return cls(frames.symbols, frames.length / 2, frames.count, frames.delay, scenario.modem.margin_db)

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, value: Mapping[str, Any]) -> Self:
        try:
            found = cls(**value)
            whole = all(type(count) is int for count in (found.symbols, found.frames, found.delay))
            fits = 0 < found.symbols <= min(found.length, 200_000) and 0 <= found.delay < found.frames
            if whole and fits and math.isfinite(found.length + found.margin_db):
                return found
        except (TypeError, OverflowError):
            pass
        raise InputError("modem should hold symbols, length, frames, delay and margin_db as a run wrote them")

    def direct_bits(self, snr_db: float | None) -> int:
        """The bits of an epoch sent directly, by the modem's measured thresholds."""
        if snr_db is None or snr_db < RATES[0].threshold_db - _HALF_LOST_DB:
            return 0
        return self.frames * slot_bits(self.symbols, choose_rate(snr_db, self.margin_db))


class ModemRates:
    """Payload bits for each symbol of the data frames, with guards, pilots, CRCs and idle frames taken off."""

    def __init__(self, market: MarketTerms, relay: RelayTerms, modem: ModemSettings) -> None:
        self._relay, self._margin_db = relay, modem.margin_db
        usable = modem.symbols / modem.length

        def least(rate: Rate, parts: list[float]) -> float:
            counts = [round(part * modem.symbols) for part in parts]
            return usable * min((slot_bits(n, rate) / n for n in counts if n >= MIN_SLOT_SYMBOLS), default=0.0)

        fresh = relay.tau * (1 - modem.delay / modem.frames)
        own_shares = [1 - float(share) for share in market.grid[1]]
        self._direct = [least(rate, [1.0]) for rate in RATES]
        self._relayed = [fresh * least(rate, [relay.tau * s for s in _PRIMARY_SHARES]) for rate in RATES]
        self._own = [least(rate, [*own_shares[:20], 1.0]) for rate in RATES]

    def direct(self, snr: float) -> float:
        rate = _working_rate(to_db(snr), self._margin_db)
        return self._direct[rate.index] if rate else 0.0

    def own(self, snr: float) -> float:
        rate = _working_rate(to_db(snr), self._margin_db)
        return self._own[rate.index] if rate else 0.0

    def relayed(self, direct: float, first: float, second: float) -> float:
        choice = _working_relay(self._relay, to_db(direct), to_db(first), to_db(second), self._margin_db)
        return self._relayed[choice[0].index] if choice else 0.0

    def expected_relayed(self, direct: float, first: float, second_mean: float) -> float:
        choice, chance = _best_bet(self._relay, to_db(direct), to_db(first), to_db(second_mean), self._margin_db)
        return chance * self._relayed[choice[0].index] if choice else 0.0


def resolve_rates(market: MarketTerms, relay: RelayTerms, modem: Mapping[str, Any] | None = None) -> RateModel:
    """The rate model that ``market.rates`` names. Without ``modem``, the frames are the default scenario's."""
    if market.rates != "modem":
        return load_rates(market.rates, relay)
    return ModemRates(market, relay, ModemSettings.of(Scenario()) if modem is None else ModemSettings.from_json(modem))
