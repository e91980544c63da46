"""Rayleigh fading, or none, about the mean SNRs of a scenario's layout."""

from typing import Any

from ...sdr import Channel
from ..config.scenario import Scenario
from .geometry import mean_snr_db, nodes_of


def make(scenario: Scenario) -> Channel:
    mean_snr, channel = 10 ** (mean_snr_db(scenario) / 10), scenario.channel
    fading: Any = channel.fading
    return Channel(nodes_of(scenario), len(mean_snr), mean_snr, fading, channel.doppler_hz, scenario.seed)
