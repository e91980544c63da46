"""The channel of a run, which simulation and emulation on radios both follow."""

from importlib import import_module

from numpy.typing import ArrayLike

from ...sdr import Channel
from ...sdr.shadowing import Shadowed
from ..config.scenario import FADINGS, Scenario
from .captured import CaptureChannel


def make_channel(scenario: Scenario, capture_db: ArrayLike | None = None) -> Channel:
    """A capture's, if given. Otherwise that from ``make`` in the file of this folder that ``FADINGS`` names."""
    if capture_db is not None:
        return CaptureChannel(scenario, capture_db)
    return _modelled(scenario)


def _modelled(scenario: Scenario) -> Channel:
    section = scenario.channel
    channel = import_module(f".{FADINGS.get(section.fading, 'users')}", __package__).make(scenario)
    if section.shadowing_db:
        return Shadowed(channel, section.shadowing_db, section.shadowing_epochs, scenario.seed)
    return channel
