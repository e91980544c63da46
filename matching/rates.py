"""Rate models: bits per symbol from linear SNRs."""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar, Protocol

import numpy as np

from ..common.blame import users_code
from ..common.errors import MarketError
from ..common.plugins import load_object, make
from .terms import RELAY_PROTOCOLS, TAU_STEPS, RelayTerms


class RateModel(Protocol):
    """Bits per symbol from linear SNRs; the frame length is applied outside.

    A model may add ``expected_relayed(direct, first, second_mean)``, the mean of ``relayed`` over a
    Rayleigh second hop, and may set ``vectorised = True`` if its methods also take arrays.
    """

    def direct(self, snr: float, /) -> float:
        """A primary's rate without a relay."""
        ...

    def relayed(self, direct: float, first: float, second: float, /) -> float:
        """A primary's rate through a relay, per symbol of both hops together."""
        ...

    def own(self, snr: float, /) -> float:
        """A secondary's rate on its own link."""
        ...


def _scaled_e1(z: Any) -> Any:
    """exp(z)·E1(z), which is the mean of ln(1 + x/z) over a unit exponential x."""
    from scipy.special import exp1

    # Beyond 500 the factors near overflow, and the asymptotic series is exact to 1e-14.
    near, inverse = np.minimum(z, 500.0), 1 / np.maximum(z, 500.0)
    series = inverse * (1 - inverse * (1 - 2 * inverse * (1 - 3 * inverse * (1 - 4 * inverse))))
    return np.where(z < 500.0, np.exp(near) * exp1(near), series)


def _amplified(direct: Any, first: Any, second: Any, tau: Any) -> Any:
    return 0.5 * np.log2(1 + direct + first * second / (first + second + 1))


def _amplified_mean(direct: Any, first: Any, mean: Any, tau: Any) -> Any:
    # The logarithm's argument is a ratio of two terms, each linear in the second hop.
    z = (1 + first) / mean
    gain = _scaled_e1(z * (1 + direct) / (1 + direct + first)) - _scaled_e1(z)
    return 0.5 * (np.log1p(direct) + np.maximum(gain, 0)) / math.log(2)


def _decoded(direct: Any, first: Any, second: Any, tau: Any) -> Any:
    return np.minimum(tau * np.log2(1 + first), tau * np.log2(1 + direct) + (1 - tau) * np.log2(1 + second))


def _decoded_mean(direct: Any, first: Any, mean: Any, tau: Any) -> Any:
    decoded, heard = tau * np.log1p(first), tau * np.log1p(direct)
    # The second hop's SNR above which the first hop is the limit.
    enough = np.expm1(np.clip((decoded - heard) / (1 - tau), 0, 300))
    gain = _scaled_e1(1 / mean) - np.exp(-enough / mean) * _scaled_e1((1 + enough) / mean)
    return (np.minimum(decoded, heard) + (1 - tau) * np.maximum(gain, 0)) / math.log(2)


def _compression_gain(ratio: Any, second: Any, tau: Any) -> Any:
    """What a Wyner–Ziv relay adds, in nats a source symbol. ``ratio`` is first / (1 + direct).

    With K = (1 + second)^((1−τ)/τ) it is ln((1 + ratio) / (1 + ratio/K)), written so that K is never formed.
    """
    exponent = np.minimum((1 - tau) * np.log1p(second), 200 * tau) / -tau
    return np.log1p(ratio * -np.expm1(exponent) / (1 + ratio * np.exp(exponent)))


def _compressed(direct: Any, first: Any, second: Any, tau: Any) -> Any:
    return tau * (np.log1p(direct) + _compression_gain(first / (1 + direct), second, tau)) / math.log(2)


# The trapezoid rule over the logarithm of a Rayleigh fade, whose error falls exponentially with the step.
_FADE_STEP = 0.125
_FADES = np.exp(np.arange(-18, 3.2, _FADE_STEP))
_FADE_CHANCES = _FADE_STEP * _FADES * np.exp(-_FADES)
_LINKS_AT_ONCE = 256


def _compressed_mean(direct: Any, first: Any, mean: Any, tau: Any) -> Any:
    ratio, mean, taus = np.broadcast_arrays(first / (1 + direct), mean, tau)
    (ratios, means, taus), gains = (one.reshape(-1, 1) for one in (ratio, mean, taus)), np.empty(ratio.size)
    for at in range(0, len(gains), _LINKS_AT_ONCE):
        part = slice(at, at + _LINKS_AT_ONCE)
        # Not a matrix product, whose rounding would depend on the other links: a node must get what a market gets.
        gains[part] = (_compression_gain(ratios[part], means[part] * _FADES, taus[part]) * _FADE_CHANCES).sum(axis=1)
    return tau * (np.log1p(direct) + gains.reshape(ratio.shape)) / math.log(2)


# The paper's three protocols, which matching can price without the rest of relaylab.
_FORMULAS = {
    "af": (_amplified, _amplified_mean),
    "df": (_decoded, _decoded_mean),
    "cf": (_compressed, _compressed_mean),
}
_GOLDEN, _SECTIONS = (math.sqrt(5) - 1) / 2, 20


def _peak(rate: Callable[[Any], Any], shape: tuple[int, ...]) -> Any:
    """Each formula is concave in τ, so golden sections find its peak."""
    low, high, inner = np.zeros(shape), np.ones(shape), np.full(shape, _GOLDEN)
    value = rate(inner)
    for _ in range(_SECTIONS):
        other = low + high - inner
        better = (its := rate(other)) > value
        inner, outer = np.where(better, other, inner), np.where(better, inner, other)
        low, high = np.where(outer < inner, outer, low), np.where(outer < inner, high, outer)
        value = np.maximum(its, value)
    return inner


def _meeting(direct: Any, first: Any, second: Any) -> Any:
    """Decoding is fastest where its two limits meet. Unless both hops beat the direct link, the relay adds nothing."""
    d, f, s = np.log1p(direct), np.log1p(first), np.log1p(second)
    return np.where((f > d) & (s > d), s / np.maximum(f - d + s, 1e-300), 1.0)


def _best_tau(formula: Callable[..., Any], taus: tuple[float, float], *links: Any) -> Any:
    rate = partial(formula, *links)
    peak = _meeting(*links) if formula is _decoded else _peak(rate, np.broadcast(*links).shape)
    below, above = (np.clip(step(peak * TAU_STEPS) / TAU_STEPS, *taus) for step in (np.floor, np.ceil))
    return np.where(rate(above) > rate(below), above, below)


@dataclass(frozen=True)
class ShannonRates:
    """Capacities, with the direct and the relayed copy combined. Takes numbers or arrays."""

    relay: RelayTerms = field(default_factory=RelayTerms)
    taus: tuple[float, float] = (1 / TAU_STEPS, (TAU_STEPS - 1) / TAU_STEPS)
    """The least and the most that "best" may choose."""
    vectorised: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not self.relay.options.keys() <= _FORMULAS.keys():
            raise MarketError(f"relay.protocol {self.relay.protocol} has its own rates; use its rate_model()")

    def direct(self, snr: Any) -> Any:
        """log2(1 + snr)."""
        return np.log2(1 + snr)

    def own(self, snr: Any) -> Any:
        """log2(1 + snr)."""
        return np.log2(1 + snr)

    def relayed(self, direct: Any, first: Any, second: Any) -> Any:
        """The rate through a relay, per symbol of both hops together."""
        return self._best(direct, first, second, False)[0]

    def expected_relayed(self, direct: Any, first: Any, second_mean: Any) -> Any:
        """The mean of the rate over a Rayleigh second hop, to 1e-6 or better. A choice rests on that mean."""
        return self._best(direct, first, second_mean, True)[0]

    def relayed_by_bet(self, direct: Any, first: Any, second_mean: Any, second: Any) -> Any:
        """The rate at ``second``, with the protocol and τ that were chosen on its mean."""
        if not self.relay.chooses:
            return self.relayed(direct, first, second)
        protocols, taus = self.ways(direct, first, second_mean, True)
        return np.choose(protocols, [_FORMULAS[one][0](direct, first, second, taus) for one in RELAY_PROTOCOLS])

    def ways(self, direct: Any, first: Any, second: Any, faded: bool) -> tuple[Any, Any]:
        """The protocol that gives most, as 0 for "af", 1 for "df" and 2 for "cf", and its τ.

        With ``faded``, ``second`` is a Rayleigh link's mean.
        """
        return self._best(direct, first, second, faded)[1:]

    def _best(self, direct: Any, first: Any, second: Any, faded: bool) -> tuple[Any, Any, Any]:
        links, best = (direct, first, np.maximum(second, 1e-100) if faded else second), None
        for protocol, tau in self.relay.options.items():
            formula = _FORMULAS[protocol][faded]
            tau = tau or _best_tau(formula, self.taus, *links)
            found = formula(*links, tau), RELAY_PROTOCOLS.index(protocol), tau
            if best:
                found = tuple(np.where(found[0] > best[0], new, old)[()] for new, old in zip(found, best, strict=True))
            best = found
        return best  # pyright: ignore[reportReturnType]


def load_rates(spec: str, relay: RelayTerms) -> RateModel:
    """The model named "shannon", ``module:object`` or ``file.py:object``.

    The object is a rate model, or a class or function that makes one from the relay terms or from nothing.
    """
    if spec == "shannon":
        return ShannonRates(relay)
    if ":" not in spec:
        raise MarketError(
            f'market.rates: no rate model {spec!r}; use "shannon", "modem" (through relaylab.testbed), '
            "module:object or file.py:object"
        )
    if relay.chooses:
        raise MarketError(f'"best" goes with the rates "shannon" and "modem"; give {spec} one relay.protocol and tau')
    found = load_object(spec)
    model = make(spec, found, relay) if inspect.isclass(found) or inspect.isfunction(found) else found
    with users_code(spec, model):
        lacking = [name for name in ("direct", "relayed", "own") if not callable(getattr(model, name, None))]
    if lacking:
        raise MarketError(f"{spec} is not a rate model: give it the methods {', '.join(lacking)}")
    return model
