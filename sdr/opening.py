"""The one way to open a device."""

from .device import RadioSettings, TransmitPermit
from .errors import RadioError, SilenceError, TransmitRefusedError
from .registry import find_driver
from .streaming import Driver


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
        try:
            radio.close()
        except SilenceError as failure:
            raise SilenceError(f"{error}. {failure}") from error
        raise
    return radio


def silence_radio(settings: RadioSettings, permit: TransmitPermit) -> None:
    """Silences a radio whose own process could not."""
    _connect(settings, permit).close()
