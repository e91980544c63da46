"""Radios: one interface over the simulated air, the ADALM-Pluto, SoapySDR devices and other packages' drivers.

Names load on first use, so that reading a band plan or a profile does not wait for the compiler.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .air import Air, AirPort, Emission
    from .bands import BandPlan, BandPort
    from .channel import Channel
    from .channeliser import Channeliser, SentBurst
    from .device import RadioSettings, TransmitPermit
    from .errors import RadioError, SettingsError, TransmitRefusedError
    from .impairments import Clock, Impairments
    from .opening import open_radio
    from .radio import Chunk, Radio
    from .registry import find_driver
    from .span_air import SpanAir
    from .streaming import Driver
    from .timed import TimedDriver

__all__ = [
    "Air",
    "AirPort",
    "BandPlan",
    "BandPort",
    "Channel",
    "Channeliser",
    "Chunk",
    "Clock",
    "Driver",
    "Emission",
    "Impairments",
    "Radio",
    "RadioError",
    "RadioSettings",
    "SentBurst",
    "SettingsError",
    "SpanAir",
    "TimedDriver",
    "TransmitPermit",
    "TransmitRefusedError",
    "find_driver",
    "open_radio",
]

# In order of the time they take to import.
_MODULES = (
    *("errors", "bands", "impairments", "channel", "radio", "device", "streaming", "timed", "registry", "opening"),
    *("air", "channeliser", "span_air"),
)


def __getattr__(name: str) -> Any:
    if name in __all__:
        for module in _MODULES:
            if found := getattr(import_module(f".{module}", __name__), name, None):
                globals()[name] = found
                return found
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
