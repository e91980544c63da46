"""Rayleigh or Rician fading, flat or with a delay line, or none, about the mean SNRs of a scenario's layout."""

from typing import Any

from ..scenario.keys import Scenario
from ..sdr import Channel
from ..sdr.air.multipath import Multipath
from .geometry import mean_snr_db, nodes_of


def make(scenario: Scenario) -> Channel:
    mean_snr, channel = 10 ** (mean_snr_db(scenario) / 10), scenario.channel
    fading: Any = {"rician": "block", "rician-doppler": "doppler"}.get(channel.fading, channel.fading)
    common = nodes_of(scenario), len(mean_snr), mean_snr, fading, channel.doppler_hz, scenario.seed
    taps = [(delay_s * scenario.air.symbol_rate, power) for delay_s, power in channel.taps()]
    if taps or channel.k_factor():
        return Multipath(*common, k_factor=channel.k_factor(), taps=taps or [(0.0, 1.0)])
    return Channel(*common)
