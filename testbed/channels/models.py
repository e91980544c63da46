"""The channel of a run, which simulation and emulation on radios both follow."""

from importlib import import_module

from numpy.typing import ArrayLike

from ...sdr import Channel
from ..config.scenario import FADINGS, Scenario
from .captured import CaptureChannel


def make_channel(scenario: Scenario, capture_db: ArrayLike | None = None) -> Channel:
    """A capture's, if given. Otherwise that from ``make`` in the file of this folder that ``FADINGS`` names."""
    if capture_db is not None:
        return CaptureChannel(scenario, capture_db)
    return import_module(f".{FADINGS[scenario.channel.fading]}", __package__).make(scenario)
