"""From SNRs in dB to the rates that matching needs. NaN is a missing link, in and out.

Views, markets and batches all come through here, which is what makes their numbers identical.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from ..common.blame import broken_rule, users_code
from .rates import RateModel
from .terms import RELAY_PROTOCOLS, Floats, MarketTerms, RelayTerms

# The trapezoid rule in the logarithm of a unit exponential: within 1e-8 for a smooth rate.
_LOG_STEP = 0.125
_RAYLEIGH_GAINS = np.exp(np.arange(-22, 3.25, _LOG_STEP))
_RAYLEIGH_WEIGHTS = _LOG_STEP * _RAYLEIGH_GAINS * np.exp(-_RAYLEIGH_GAINS)
_USUAL = RelayTerms()


def decibels(values: Any) -> Floats:
    """An array in which None has become NaN."""
    return np.array(values, dtype=np.float64)


def _linear(snr_db: Floats) -> Floats:
    return np.exp(snr_db * (np.log(10) / 10))


def _direct(snr_db: Floats) -> Floats:
    return np.where(np.isnan(snr_db), 0.0, _linear(snr_db))


def _apply(rates: RateModel, method: Callable[..., Any], *snrs: Floats) -> Floats:
    """The method's value wherever no SNR is missing."""
    present = ~np.isnan(sum(snrs))
    columns = [np.broadcast_to(snr, present.shape)[present] for snr in snrs]
    name = f"the rate model's {getattr(method, '__name__', 'method')}()"
    result = np.full(present.shape, np.nan)
    with users_code(name, rates, method):
        if getattr(rates, "vectorised", False):
            given = method(*columns)
        else:
            given = [method(*row) for row in zip(*(c.tolist() for c in columns), strict=True)]
        try:
            result[present] = given
        except (TypeError, ValueError, OverflowError):
            raise broken_rule(f"{name} should give one number for each SNR, not {given!r:.60}", rates) from None
    values = result[present]
    wrong = ~((values >= 0) & (values < np.inf))
    if wrong.any():
        at = int(wrong.argmax())
        raise broken_rule(
            f"{name} gave {values[at]} at SNR {', '.join(f'{c[at]:g}' for c in columns)}; "
            "a rate is a finite number, 0 or more",
            rates,
        )
    return result


def direct_rates(terms: MarketTerms, rates: RateModel, direct_db: Floats) -> Floats:
    return terms.frame_length * _apply(rates, rates.direct, _direct(direct_db))


def own_rates(terms: MarketTerms, rates: RateModel, own_db: Floats) -> Floats:
    """b: a secondary's rate if it had the whole frame."""
    return terms.frame_length * _apply(rates, rates.own, _linear(own_db))


def relayed_rates(
    terms: MarketTerms, rates: RateModel, direct_db: Floats, first_db: Floats, second_db: Floats
) -> Floats:
    """a: a primary's rate if it kept the whole frame. The hops have one more axis than ``direct_db``."""
    direct, first, second = _direct(direct_db)[..., None], _linear(first_db), _linear(second_db)
    if terms.knowledge != "partial":
        return terms.frame_length * _apply(rates, rates.relayed, direct, first, second)
    if terms.fading_quantiles_db is not None:
        gains = _linear(decibels(terms.fading_quantiles_db))
        weights = np.full(len(gains), 1 / len(gains))
    elif expected := getattr(rates, "expected_relayed", None):
        return terms.frame_length * _apply(rates, expected, direct, first, second)
    else:
        gains, weights = _RAYLEIGH_GAINS, _RAYLEIGH_WEIGHTS
    # Summed in order, a block of gains at a time, so that the result does not depend on the shape.
    total = np.zeros(first.shape)
    block = max(1, 100_000 // max(first.size, 1))
    for start in range(0, len(gains), block):
        faded = np.multiply.outer(gains[start : start + block], second)
        if chooses(rates):
            values = _apply(rates, rates.relayed_by_bet, direct, first, second, faded)  # pyright: ignore[reportAttributeAccessIssue]
        else:
            values = _apply(rates, rates.relayed, direct, first, faded)
        for weight, value in zip(weights[start : start + block], values, strict=True):
            total += weight * value
    return terms.frame_length * total


def relayed_rates_by_bet(
    terms: MarketTerms, rates: Any, direct_db: Floats, first_db: Floats, mean_db: Floats, second_db: Floats
) -> Floats:
    """What arrives of a rate that was chosen on the second hop's mean, for a model that must choose one."""
    hops = map(_linear, (first_db, mean_db, second_db))
    return terms.frame_length * _apply(rates, rates.relayed_by_bet, _direct(direct_db)[..., None], *hops)


def chooses(rates: RateModel) -> bool:
    """Whether it prices each pair by a protocol or a τ of its own."""
    return hasattr(rates, "ways") and getattr(rates, "relay", _USUAL).chooses


def ways(terms: MarketTerms, rates: Any, *links_db: Any) -> list[RelayTerms]:
    """Those that a model which ``chooses`` has priced, for arrays of direct links and hops that are alike in length."""
    direct, first, second = (_direct(decibels(one)) for one in links_db)
    protocols, taus = (
        np.broadcast_to(one, direct.shape).tolist()
        for one in rates.ways(direct, first, second, terms.knowledge == "partial")
    )
    return [_way(RELAY_PROTOCOLS[protocol], tau) for protocol, tau in zip(protocols, taus, strict=True)]


@lru_cache(maxsize=4096)
def _way(protocol: str, tau: float) -> RelayTerms:
    return RelayTerms(protocol=protocol, tau=tau)


def minimum(setting: Any, index: int, direct_rate: Any = None) -> Any:
    """One user's least rate, from ``primary_min_rate`` or ``secondary_min_rate``."""
    value = setting[index] if isinstance(setting, tuple) else setting
    return direct_rate if value == "direct" else value


def primary_minimums(terms: MarketTerms, direct_rate: Floats) -> Floats:
    result = np.empty(direct_rate.shape)
    for index in range(direct_rate.shape[-1]):
        result[..., index] = minimum(terms.primary_min_rate, index, direct_rate[..., index])
    return result


def secondary_minimums(terms: MarketTerms, secondaries: int) -> Floats:
    return np.full(secondaries, terms.secondary_min_rate, dtype=np.float64)
