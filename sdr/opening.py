"""The one way to open a device."""

from .device import RadioSettings, TransmitPermit
from .errors import SettingsError, SilenceError
from .pluto import PlutoRadio
from .soapy import SoapyRadio, check_address
from .streaming import StreamedRadio


def check_settings(settings: RadioSettings, permit: TransmitPermit | None) -> None:
    """Refuses all that can be refused without the device."""
    if not settings.address.partition(":" if settings.driver == "pluto" else "=")[2].strip():
        raise SettingsError(f"{settings.name} needs an address; relaylab never searches for radios")
    if settings.driver == "soapy":
        check_address(settings)
    settings.plan.check_rate(settings.sample_rate)
    if permit is not None:
        permit.check(settings)


def _connect(settings: RadioSettings, permit: TransmitPermit | None) -> StreamedRadio:
    check_settings(settings, permit)
    return (PlutoRadio if settings.driver == "pluto" else SoapyRadio)(settings, permit)


def open_radio(settings: RadioSettings, permit: TransmitPermit | None = None) -> StreamedRadio:
    """Opens and sets up a radio. Without a permit it only listens, and emits nothing."""
    radio = _connect(settings, permit)
    try:
        radio.configure()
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
