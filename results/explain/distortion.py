"""How much each of a scenario's faults harms a link: rough figures, enough to tell which one matters."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from ...nodes.receiver import clipping_distortion
from ...scenario.keys import Scenario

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


# The receiver follows the phase over about this many symbols of its fastest rates, and slower at the others.
_TRACKING_SYMBOLS = 100
# A fault counts if its distortion is within 10 dB of the noise that a rate bears, and within 6 dB of the worst fault's.
_FELT, _RIVAL = 0.1, 0.25


def rounding_loss_db(scenario: Scenario) -> float:
    """How far a coarse converter lifts the noise. Rounding up to half of ``noise_dbfs`` is part of that figure."""
    channel = scenario.channel
    rounding = 1 / (6 * 4.0 ** (channel.adc_bits - 1))
    return 10 * math.log10(max(rounding / 10 ** (channel.noise_dbfs / 10) + 0.5, 1.0))


def coarse_converter(scenario: Scenario) -> str:
    channel = scenario.channel
    return (
        f"channel.adc_bits = {channel.adc_bits} is too few for noise at {channel.noise_dbfs:g} dBFS: rounding costs "
        f"up to {rounding_loss_db(scenario):.0f} dB, and weak signals vanish in it; "
        "give more bits, or raise channel.noise_dbfs"
    )


def level_dbfs(scenario: Scenario, snr_db: float) -> float:
    """A symbol's energy is spread over two samples."""
    return snr_db + scenario.channel.noise_dbfs - 10 * math.log10(2)


def _faults(scenario: Scenario, links: Sequence[tuple[str, float]], bearable: float) -> Iterator[tuple[float, str]]:
    """Each fault's distortion over the signal, and its words."""
    channel = scenario.channel
    (link, strongest_db), weakest_db = max(links, key=lambda one: one[1]), min(snr_db for _, snr_db in links)
    level = level_dbfs(scenario, strongest_db)
    yield (
        clipping_distortion(level),
        f"the receiver clips: {link} arrives at {level:+.0f} dBFS; weaken that link, or lower channel.noise_dbfs",
    )
    yield (10 ** (rounding_loss_db(scenario) / 10) - 1) * 10 ** (-weakest_db / 10), coarse_converter(scenario)
    tracking_s = _TRACKING_SYMBOLS * max(bearable, 0.1) * 10 / scenario.air.symbol_rate
    yield (
        4 * math.pi * channel.phase_noise_hz * tracking_s,
        f"the phase wanders faster than the receiver follows (channel.phase_noise_hz = {channel.phase_noise_hz:g})",
    )
    if channel.has_doppler():
        slot_s = scenario.frame.symbols / scenario.air.symbol_rate
        yield (
            min((math.pi * channel.doppler_hz * slot_s) ** 2 / 2, 1.0) / (channel.k_factor() + 1),
            f"the channel changes within a slot (channel.doppler_hz = {channel.doppler_hz:g})",
        )
    gain, skew = 10 ** (channel.iq_imbalance_db / 20), math.radians(channel.iq_phase_deg)
    yield (
        (1 - 2 * gain * math.cos(skew) + gain**2) / (1 + 2 * gain * math.cos(skew) + gain**2),
        f"the mixer's image lies on the signal (channel.iq_imbalance_db = {channel.iq_imbalance_db:g}, "
        f"channel.iq_phase_deg = {channel.iq_phase_deg:g})",
    )
    if channel.dc_offset_dbfs is not None:
        # Receivers take it out, to about a thousandth.
        yield (
            1e-3 * 10 ** ((channel.dc_offset_dbfs - level_dbfs(scenario, weakest_db)) / 10),
            f"the receiver's DC offset swamps the signal (channel.dc_offset_dbfs = {channel.dc_offset_dbfs:g})",
        )


def _echoes(scenario: Scenario, snr_db: float) -> Iterator[tuple[float, str]]:
    channel = scenario.channel
    if channel.echo_db is not None:
        yield (
            echo_harm(scenario, snr_db),
            f"an echo costs SNR even behind the equaliser (channel.echo_db = {channel.echo_db:g}, "
            f"{channel.echo_delay_symbols:g} symbols late)",
        )
    if len(taps := channel.taps()) > 1:
        rate, middle_s = scenario.air.symbol_rate, sum(delay_s * power for delay_s, power in taps)
        spread = rate * math.sqrt(sum(power * (delay_s - middle_s) ** 2 for delay_s, power in taps))
        named = f'channel.delay_line = "{channel.delay_line}"' if channel.delay_line else "channel.tap_delays_s"
        yield (
            echo_harm(scenario, snr_db),
            f"the delay line costs SNR even behind the equaliser ({named}, spread over {spread:.2g} symbols); "
            "lower air.symbol_rate",
        )


def distortions(
    scenario: Scenario, links: Sequence[tuple[str, float]], needed_db: float, echoes_allowed_for: bool = False
) -> list[str]:
    """The faults that may keep these links, each a name and its true SNR in dB, from an SNR. The worst comes first.

    Echoes are no cause if the rate was chosen from the SNR that they leave.
    """
    bearable = 10 ** (-needed_db / 10)
    echoes = () if echoes_allowed_for else _echoes(scenario, min(snr_db for _, snr_db in links))
    faults = sorted([*_faults(scenario, links, bearable), *echoes], reverse=True)
    return [words for harm, words in faults if harm >= max(_FELT * bearable, _RIVAL * faults[0][0])]
