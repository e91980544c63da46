"""Finds a driver by its name: one of ours, or one that another package offers by an entry point."""

import inspect
from importlib.metadata import EntryPoint, entry_points

from .errors import SettingsError
from .streaming import Driver

GROUP = "relaylab.drivers"
BUILT_IN = {
    "pluto": "relaylab.sdr.pluto:PlutoRadio",
    "soapy": "relaylab.sdr.soapy:SoapyRadio",
    "lime": "relaylab.sdr.soapy_modules:LimeRadio",
    "bladerf": "relaylab.sdr.soapy_modules:BladeRadio",
    "soapy-rx": "relaylab.sdr.soapy_modules:SoapyReceiver",
    "zmq": "relaylab.sdr.zmq_radio:ZmqRadio",
}


def _place_of(name: str) -> str:
    if name in BUILT_IN:
        return BUILT_IN[name]
    offered = entry_points(group=GROUP)
    places = sorted({point.value for point in offered if point.name == name})
    if not places:
        known = ", ".join(sorted({*BUILT_IN, *offered.names}))
        raise SettingsError(f"no driver {name!r}; use {known}, or install the package that has it")
    if len(places) > 1:
        raise SettingsError(f"the driver {name!r} is both {' and '.join(places)}; uninstall one of their packages")
    return places[0]


def find_driver(name: str) -> type[Driver]:
    """The driver that a profile names: ours, or else an entry point of the group ``relaylab.drivers``.

    Only that one is imported, and no device is touched. An unknown or broken one is a SettingsError.

    >>> find_driver("pluto").timestamps, find_driver("soapy").timestamps
    (False, True)
    """
    place = _place_of(name)
    try:
        found = EntryPoint(name, place, GROUP).load()
    except Exception as error:
        if name in BUILT_IN:
            raise
        raise SettingsError(
            f"the driver {name!r} cannot be loaded from {place} ({type(error).__name__}: {error}); mend its package"
        ) from error
    if not (inspect.isclass(found) and issubclass(found, Driver)):
        raise SettingsError(f"the driver {name!r} is {place}, which should be a subclass of relaylab.sdr.Driver")
    if inspect.isabstract(found):
        raise SettingsError(f"the driver {name!r} lacks the methods {', '.join(sorted(found.__abstractmethods__))}")
    return found
