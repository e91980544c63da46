"""The channel of a run, which simulation and emulation on radios both follow."""

from importlib import import_module

from numpy.typing import ArrayLike

from ..scenario.keys import FADINGS, Scenario
from ..sdr import Channel
from ..sdr.air.wrapped import Shadowed
from .captured import CaptureChannel
from .paths import CastPaths, PathChannel


def make_channel(scenario: Scenario, captured: ArrayLike | CastPaths | None = None) -> Channel:
    """That of a capture's paths or SNRs in dB, if given; otherwise from ``make`` in the file that ``FADINGS`` names."""
    if captured is not None:
        return (
            PathChannel(scenario, captured) if isinstance(captured, CastPaths) else CaptureChannel(scenario, captured)
        )
    section = scenario.channel
    channel = import_module(f".{FADINGS.get(section.fading, 'users')}", __package__).make(scenario)
    if section.shadowing_db:
        return Shadowed(channel, section.shadowing_db, section.shadowing_epochs, scenario.seed)
    return channel
