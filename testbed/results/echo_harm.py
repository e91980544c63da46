"""What echoes cost a link behind the modem's linear equaliser, in a typical draw of a scenario's paths."""

import numpy as np
from numpy.typing import NDArray

from ..config.scenario import Scenario

# The equaliser looks for paths this many symbols to each side of the strongest.
_REACH = 5.0
_DRAWS = 64
# In cycles a symbol. A roll-off of 0.35 lays the two halves of this over each other.
_FREQUENCIES = np.arange(-128, 128) / 128
_SPECTRUM = np.cos(np.pi / 2 * np.clip((np.abs(_FREQUENCIES) - 0.325) / 0.35, 0, 1)) ** 2


def echo_harm(scenario: Scenario, snr_db: float) -> float:
    """The distortion over the signal that the echo or the delay line adds to a link's noise."""
    noise = 10 ** (-snr_db / 10)
    return max(float(np.mean(_equalised_noise(*_draws(scenario), np.full(_DRAWS, noise)))) - noise, 0.0)


def _equalised_noise(
    delays: NDArray[np.float64], gains: NDArray[np.complex128], noise: NDArray[np.float64]
) -> NDArray[np.float64]:
    """Noise and distortion over the signal, for each draw."""
    powers = np.abs(gains) ** 2
    near = np.abs(delays - delays[powers.argmax(axis=1), None]) <= _REACH
    beyond = np.sum(powers * ~near, axis=1) / np.sum(powers * near, axis=1)
    response = (gains * near) @ np.exp(-2j * np.pi * np.outer(delays, _FREQUENCIES))
    folded = (_SPECTRUM * np.abs(response) ** 2).reshape(len(gains), 2, -1).sum(axis=1)
    snrs = folded / (folded.mean(axis=1) * (noise * (1 + beyond) + beyond))[:, None]
    error = np.mean(1 / (1 + snrs), axis=1)
    return error / (1 - error)


def _draws(scenario: Scenario) -> tuple[NDArray[np.float64], NDArray[np.complex128]]:
    """The paths' delays in symbols, and their gains by [draw, path]."""
    channel = scenario.channel
    if channel.echo_db is not None:
        echoes = 10 ** (channel.echo_db / 20) * np.exp(2j * np.pi * np.arange(_DRAWS) / _DRAWS)
        return np.array([0, channel.echo_delay_symbols]), np.column_stack([np.ones(_DRAWS), echoes]).astype(
            np.complex128
        )
    delays_s, powers = np.array(sorted(channel.taps())).T
    gains = np.random.default_rng(0).normal(size=(_DRAWS, 2 * len(powers))).view(np.complex128) * np.sqrt(powers / 2)
    gains[:, 0] += np.sqrt(channel.k_factor())
    return delays_s * scenario.air.symbol_rate, np.asarray(gains, np.complex128)
