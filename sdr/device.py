"""What a hardware radio is told, and what it may transmit."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from .bands import WORST_OFFSET, BandPlan
from .errors import RadioError, SettingsError, TransmitRefusedError
from .radio import Chunk, QueuedRadio

# Devices set gains in steps of up to 1 dB, and synthesise frequencies to a few hertz.
GAIN_TOLERANCE_DB = 1.0
TUNING_TOLERANCE_HZ = 100.0
# What a virtual device gives as its firmware when its converters wait for the host.
LOCKSTEP_FIRMWARE = "virtual"
NO_ADDRESS = " needs an address; relaylab never searches for radios"

Readback = dict[str, bool | int | float | str | list[str] | list[float] | None]
"""What a device says of itself and of each setting, in the order of asking. It begins with model, serial, firmware."""


def parse_arguments(text: str) -> dict[str, str]:
    """
    >>> parse_arguments("driver=lime, serial = 1D3A,")
    {'driver': 'lime', 'serial': '1D3A'}
    """
    parts = (part.partition("=") for part in text.split(",") if part.strip())
    return {key.strip(): value.strip() for key, _, value in parts}


@dataclass(frozen=True, kw_only=True)
class RadioSettings:
    """How to open one radio. ``driver`` names its driver.

    ``address`` is the driver's own: a libiio URI for "pluto", and a string of device arguments for "soapy".
    """

    name: str
    driver: str
    address: str
    plan: BandPlan
    sample_rate: float
    turnaround_s: float
    rx_gain_db: float
    tx_gain_db: float
    serial: str | None = None
    rx_antenna: str | None = None
    tx_antenna: str | None = None
    clock: str = "internal"
    pps: bool = False
    tx_delay_s: float | None = None
    """SoapySDR: how long after its timestamp a burst is heard by its own receiver. By default its model's, if known."""
    link_mib_s: float | None = None
    """What its link carries in both directions together, for a driver that cannot measure that."""
    try_link: bool = False
    """SoapySDR: whether to measure the link on opening, by streaming faster for a moment."""
    channel: int = 0
    """Which of the device's channels to use, both ways. A driver that takes another than 0 reads it back."""
    correction_ppm: int = 0
    """How fast its oscillator runs, for a device that can take that out. A driver that takes it reads it back."""
    stream_arguments: str = ""
    """SoapySDR: what each stream is set up with, as "key=value,key=value"."""


@dataclass(frozen=True)
class TransmitPermit:
    """The frequency ranges in which a radio may transmit, and its highest gain."""

    ranges_hz: tuple[tuple[float, float], ...]
    max_gain_db: float

    def check(self, settings: RadioSettings) -> None:
        """Raises TransmitRefusedError if these settings go beyond the permit."""
        low, high = settings.plan.occupied_hz
        low *= 1 - WORST_OFFSET / 2
        if not any(start <= low and high <= end for start, end in self.ranges_hz):
            allowed = ", ".join(f"{start / 1e6:g} to {end / 1e6:g}" for start, end in self.ranges_hz) or "none"
            raise TransmitRefusedError(
                f"{settings.name} would transmit from {low / 1e6:.3f} to {high / 1e6:.3f} MHz, outside "
                f"transmit.allowed_hz (in MHz: {allowed}); move air.carrier_hz, or use fewer or narrower bands"
            )
        if not settings.tx_gain_db <= self.max_gain_db:
            raise TransmitRefusedError(
                f"{settings.name} has tx_gain_db = {settings.tx_gain_db:g}, over the cap of "
                f"{self.max_gain_db:g} in transmit.max_gain_db; lower the gain"
            )


class DeviceRadio(QueuedRadio, ABC):
    """The part of a ``Driver`` that moves no samples: what it can do, its addresses, and reading settings back."""

    can_transmit: ClassVar[bool] = True
    """If not, a permit for it is refused."""
    timestamps: ClassVar[bool] = False
    """Whether the device stamps what it receives, and sends a burst at a given time."""
    full_duplex: ClassVar[bool] = True
    """Whether it goes on receiving while it sends. If not, a permit is refused: received samples time the bursts."""
    emits_while_opening: ClassVar[bool] = False
    """Whether, with a permit, something may leave it before it is given any samples."""
    radiates: ClassVar[bool] = True
    """If not, what it sends stays in this computer, so it needs neither ``--transmit`` nor a lab's limits."""
    stepped_by: ClassVar[str] = ""
    """What its air is, if that is a program which waits for all of a lab's radios, even those without a role."""
    opening_s: ClassVar[float] = 30.0
    """Opening that takes longer than this is stuck."""
    offset_mend: ClassVar[str] = ""
    """What to add to "check its clock source" when its carrier is off."""

    def __init__(self, settings: RadioSettings, permit: TransmitPermit | None) -> None:
        super().__init__(settings.sample_rate, 0, 1, permit is not None)
        self.settings, self._permit = settings, permit
        self.readback: Readback = {"model": None, "serial": None, "firmware": None}

    @classmethod
    def address_of(cls, address: str, serial: str | None, arguments: str, shared_reference: bool) -> str:
        """``RadioSettings.address``, from a lab file's address and serial and its profile's arguments.

        ``shared_reference`` says that the file asks for an outside clock or a PPS. The text of a SettingsError from
        here follows the radio's name, so it begins with a space or a colon.
        """
        if shared_reference:
            raise SettingsError(": its driver takes no reference; remove clock and pps")
        if not address.strip():
            raise SettingsError(NO_ADDRESS)
        return address.strip()

    @classmethod
    def check_address(cls, settings: RadioSettings) -> None:
        """Raises SettingsError, without touching any device, for an address at which it would have to search."""
        if not settings.address.strip():
            raise SettingsError(settings.name + NO_ADDRESS)

    @classmethod
    def claims(cls, address: str) -> list[str]:
        """The parts of an address that no other radio on its host may have too."""
        return []

    @abstractmethod
    def read(self) -> Chunk: ...

    def expect(self, setting: str, wanted: float | str, found: float | str, tolerance: float = 0.0) -> None:
        """Keeps a setting in ``readback``, or raises RadioError: devices silently coerce what they cannot do."""
        self.readback[setting] = found
        numbers = not isinstance(wanted, str) and not isinstance(found, str)
        if not (abs(float(found) - float(wanted)) <= tolerance if numbers else found == wanted):
            raise RadioError(
                f"{self.settings.name}: {setting} was set to {wanted} and reads back as {found}; "
                "choose a value that this device supports"
            )

    def expect_tx_gain(self, found: float) -> None:
        """``expect`` for the transmit gain in dB, which must also stay within the permit."""
        self.expect("tx_gain_db", self.settings.tx_gain_db, found, GAIN_TOLERANCE_DB)
        if self._permit is None or found > self._permit.max_gain_db:
            raise TransmitRefusedError(
                f"{self.settings.name} rounds its transmit gain up to {found:g} dB, over the cap; lower tx_gain_db"
            )

    def accept_rate(self, found: float) -> None:
        """Adopts the sample rate that the device really has. Any near the wanted one that holds the bands will do."""
        self.expect("sample_rate", self.settings.sample_rate, found, 0.25 * self.settings.sample_rate)
        try:
            self.settings.plan.check_rate(found)
        except SettingsError as error:
            raise RadioError(f"{self.settings.name} coerced its sample rate: {error}") from None
        self.sample_rate = found
