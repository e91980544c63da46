"""The one way to open a device, by a driver of ours or one that another package offers."""

import inspect
import traceback
from importlib.metadata import EntryPoint, entry_points

from ..device import RadioSettings, TransmitPermit
from ..errors import RadioError, SettingsError, SilenceError, TransmitRefusedError
from .streaming import Driver

GROUP = "relaylab.drivers"
BUILT_IN = {
    "pluto": "relaylab.sdr.drivers.pluto:PlutoRadio",
    "soapy": "relaylab.sdr.drivers.soapy:SoapyRadio",
    "lime": "relaylab.sdr.drivers.soapy_modules:LimeRadio",
    "bladerf": "relaylab.sdr.drivers.soapy_modules:BladeRadio",
    "soapy-rx": "relaylab.sdr.drivers.soapy_modules:SoapyReceiver",
    "hackrf": "relaylab.sdr.drivers.soapy_modules:HackRfReceiver",
    "zmq": "relaylab.sdr.drivers.zmq:ZmqRadio",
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


def check_settings(settings: RadioSettings, permit: TransmitPermit | None) -> None:
    """Refuses all that can be refused without the device."""
    driver = find_driver(settings.driver)
    driver.check_address(settings)
    settings.plan.check_rate(settings.sample_rate)
    if permit is None:
        return
    if not driver.can_transmit:
        raise TransmitRefusedError(
            f"{settings.name} would transmit, and its driver, {settings.driver}, can only receive; use another radio"
        )
    if not driver.full_duplex:
        raise TransmitRefusedError(
            f"{settings.name} would transmit, and its driver, {settings.driver}, stops receiving meanwhile; "
            "use another radio"
        )
    permit.check(settings)


def _connect(settings: RadioSettings, permit: TransmitPermit | None) -> Driver:
    check_settings(settings, permit)
    return find_driver(settings.driver)(settings, permit)


def _check_configured(radio: Driver) -> None:
    """Without the rate no burst can be timed, and without the gain the permit's cap is not known to hold."""
    needed = {"sample_rate": "accept_rate"} | ({"tx_gain_db": "expect_tx_gain"} if radio.transmits else {})
    for setting, method in needed.items():
        if setting not in radio.readback:
            raise RadioError(f"{radio.settings.name}: {type(radio).__name__}.configure() must call {method}()")
    for setting in ("channel", "correction_ppm"):
        if getattr(radio.settings, setting) and setting not in radio.readback:
            raise RadioError(f"{radio.settings.name}: its driver, {radio.settings.driver}, has no {setting}; remove it")


def open_radio(settings: RadioSettings, permit: TransmitPermit | None = None) -> Driver:
    """Opens and sets up a radio. Without a permit it only listens, and emits nothing."""
    radio = _connect(settings, permit)
    try:
        radio.configure()
        _check_configured(radio)
    except BaseException as error:
        # Their variables would keep the connection open, which closing may have to make anew.
        for one in filter(None, (error, error.__context__)):
            traceback.clear_frames(one.__traceback__)
        try:
            radio.close()
        except SilenceError as failure:
            raise SilenceError(f"{error}. {failure}") from error
        raise
    return radio


def silence_radio(settings: RadioSettings, permit: TransmitPermit) -> None:
    """Silences a radio whose own process could not."""
    _connect(settings, permit).close()
