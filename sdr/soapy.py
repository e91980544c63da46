"""USRPs, and any other SoapySDR device with hardware time: opening one, and its settings."""

import logging
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from pathlib import Path
from statistics import median
from typing import Any

from filelock import FileLock

from .device import GAIN_TOLERANCE_DB, NO_ADDRESS, TUNING_TOLERANCE_HZ, RadioSettings, TransmitPermit
from .errors import RadioError, SettingsError
from .soapy_streams import RX, TX, SoapyStreams

_INSTALL = (
    "SoapySDR is not on PyPI. Debian and Ubuntu: apt install python3-soapysdr soapysdr-module-uhd, and make the "
    "virtual environment with --system-site-packages. Elsewhere: conda install -c conda-forge soapysdr-module-uhd"
)
_LOCK_TRIES = 20
# Loading a B2xx's FPGA over USB 2 takes about a minute.
_OTHERS_OPENING_S = 300.0
_OPENING_TRIES, _OPENING_PAUSE_S = 4, 0.4
# UHD's 16 frames each way are 16 ms at 2 MS/s.
_USB_FRAMES = {"num_recv_frames": "128", "num_send_frames": "128"}
_UHD_USB_TYPES = ("b200", "b100", "usrp1")
# A B2xx calibrates its DC offset again only after a retune of more than 200 MHz.
_DETOUR_HZ = 250e6
# A link that brings this multiple of the rate in carries both directions, with room to spare.
_TRIAL_MULTIPLE = 4

_log = logging.getLogger(__name__)


def _arguments(address: str) -> dict[str, str]:
    return {key.strip(): value.strip() for key, _, value in (part.partition("=") for part in address.split(","))}


@contextmanager
def _alone_on_this_host(name: str) -> Iterator[None]:
    """Opening a B2xx claims all of them for a while, so that another's opening fails."""
    with ExitStack() as stack:
        try:
            lock = FileLock(Path(tempfile.gettempdir(), "relaylab-soapy.lock"), _OTHERS_OPENING_S, mode=0o666)
            stack.enter_context(lock)
        except (OSError, NotImplementedError) as error:
            _log.info("%s opens without the host's lock: %s", name, error)
        yield


def _connect(settings: RadioSettings) -> Any:
    try:
        binding = import_module("SoapySDR")
    except ImportError as error:
        raise RadioError(f"the SoapySDR binding cannot be loaded ({error}). {_INSTALL}") from None
    given = _arguments(settings.address)
    frames = [f"{key}={value}" for key, value in _USB_FRAMES.items() if key not in given and "addr" not in given]
    cause = None
    for attempt in range(_OPENING_TRIES):
        time.sleep(attempt * _OPENING_PAUSE_S)
        try:
            with _alone_on_this_host(settings.name):
                # A string, because a dict fails on some builds.
                return binding.Device(",".join([settings.address, *frames]))
        except RuntimeError as error:
            _log.info("%s did not open: %s", settings.name, cause := str(error))
    raise RadioError(
        f"{settings.name}: SoapySDR finds no device for {settings.address} ({cause}); check its cable and serial, "
        "that no other program holds it, and that the driver's module is installed"
    )


class SoapyRadio(SoapyStreams):
    """The driver "soapy"."""

    # A USRP loads its FPGA, and may have to wait for its neighbours to load theirs.
    opening_s = 400.0

    def __init__(self, settings: RadioSettings, permit: TransmitPermit | None) -> None:
        super().__init__(settings, permit, _connect(settings))

    @classmethod
    def address_of(cls, address: str, serial: str | None, arguments: str, shared_reference: bool) -> str:
        """Device arguments: the profile's, unless the address names a driver itself, then the address and serial."""
        if not (address := address.strip()) and not serial:
            raise SettingsError(" needs a serial or an address; relaylab never searches for radios")
        parts = [
            "" if "driver=" in address else arguments,
            address if "=" in address or not address else f"addr={address}",
            f"serial={serial}" if serial else "",
        ]
        return ",".join(filter(None, parts))

    @classmethod
    def check_address(cls, settings: RadioSettings) -> None:
        """UHD broadcasts for a networked device that it is not told the place of."""
        if not settings.address.partition("=")[2].strip():
            raise SettingsError(settings.name + NO_ADDRESS)
        given = _arguments(settings.address)
        placed = "addr" in given or "resource" in given or given.get("type") in _UHD_USB_TYPES
        if given.get("driver") == "uhd" and not placed:
            raise SettingsError(
                f"{settings.name} needs its IP address as address, or type=b200 if it is on USB: UHD would broadcast "
                "to find it, and relaylab never searches for radios"
            )

    def configure(self) -> None:
        try:
            self._configure()
        except RadioError:
            raise
        except RuntimeError as error:
            raise RadioError(f"{self.settings.name} refused a setting: {error}") from None

    def _configure(self) -> None:
        device, settings = self._device, self.settings
        about = dict(device.getHardwareInfo())
        self.readback |= {"model": device.getHardwareKey(), "serial": about.get("mboard_serial", about.get("serial"))}
        self.readback["firmware"] = about.get("fw_version", about.get("version"))
        if not device.hasHardwareTime():
            raise RadioError(f"{settings.name} has no hardware time, so it cannot keep to slots through SoapySDR")
        self._choose_sources()
        if not self.lockstep:
            self._measure_link()
        self._choose_rate()
        if device.hasGainMode(RX, 0):
            device.setGainMode(RX, 0, False)
        self._set_up_receiver()
        if self.transmits:
            self.expect("tx_sample_rate", self.sample_rate, device.getSampleRate(TX, 0), 1e-9 * self.sample_rate)
            self._tx = device.setupStream(TX, "CF32", [0])
            self.mute()
            self._tune(TX, "tx", settings.tx_antenna)
            device.setGain(TX, 0, float(settings.tx_gain_db))
            self.expect_tx_gain(device.getGain(TX, 0))
            device.activateStream(self._tx)
        # Changing a rate or a source loses the time, so it is set last.
        try:
            device.setHardwareTime(0, "UNKNOWN_PPS" if settings.pps else "")
        except RuntimeError as error:
            mend = "; check the PPS cable, or set pps = false" if settings.pps else ""
            raise RadioError(f"{settings.name} could not set its time ({error}){mend}") from None

    def _measure_link(self) -> None:
        """The library fetches samples by itself, so only streaming faster shows what the link can carry."""
        trips = []
        for _ in range(15):
            began = time.perf_counter()
            self._device.getHardwareTime()
            trips.append(time.perf_counter() - began)
        self.readback["round_trip_ms"] = round(1e3 * median(trips), 2)
        if self.settings.try_link:
            self._device.setSampleRate(RX, 0, _TRIAL_MULTIPLE * self.settings.sample_rate)
            mib_s, whole = self._try_stream(self._device.getSampleRate(RX, 0))
            self.readback["link_at_least_mib_s" if whole else "link_mib_s"] = round(mib_s, 1)

    def _choose_rate(self) -> None:
        """The device takes the nearest rate that it has, which may be too low for the bands."""
        device, found = self._device, 0.0
        for percent in range(100, 125, 2):
            device.setSampleRate(RX, 0, self.settings.sample_rate * percent / 100)
            if (found := device.getSampleRate(RX, 0)) >= self.settings.plan.min_span_rate:
                break
        if self.transmits:
            device.setSampleRate(TX, 0, found)
        self.accept_rate(device.getSampleRate(RX, 0))

    def _set_up_receiver(self) -> None:
        """The first tune can leave a DC offset. Only the receiver goes away and back: a sender would emit there."""
        device, settings, carrier_hz = self._device, self.settings, self.settings.plan.carrier_hz
        device.setFrequency(RX, 0, float(carrier_hz))
        device.setGain(RX, 0, float(settings.rx_gain_db))
        self._start_receiving()
        with suppress(RuntimeError):
            device.setFrequency(RX, 0, carrier_hz + (_DETOUR_HZ if carrier_hz < 1.5e9 else -_DETOUR_HZ))
        self._tune(RX, "rx", settings.rx_antenna)
        self._stop_receiving()
        self.expect("rx_gain_db", settings.rx_gain_db, device.getGain(RX, 0), GAIN_TOLERANCE_DB)

    def _choose_sources(self) -> None:
        device, settings = self._device, self.settings
        if settings.clock != "internal" or device.listClockSources():
            device.setClockSource(settings.clock)
            self.expect("clock", settings.clock, device.getClockSource())
        if settings.pps:
            source = "gpsdo" if settings.clock == "gpsdo" else "external"
            device.setTimeSource(source)
            self.expect("time_source", source, device.getTimeSource())
        if settings.clock == "internal" or "ref_locked" not in device.listSensors():
            return
        for _ in range(_LOCK_TRIES):
            if device.readSensor("ref_locked").lower() == "true":
                self.readback["ref_locked"] = True
                return
            time.sleep(0.1)
        raise RadioError(
            f"{settings.name} does not lock to its {settings.clock} reference; check the 10 MHz cable, "
            'or set clock = "internal"'
        )

    def _tune(self, direction: int, prefix: str, antenna: str | None) -> None:
        device, carrier_hz = self._device, self.settings.plan.carrier_hz
        device.setFrequency(direction, 0, float(carrier_hz))
        self.expect(f"{prefix}_frequency_hz", carrier_hz, device.getFrequency(direction, 0), TUNING_TOLERANCE_HZ)
        self.readback[f"{prefix}_antennas"] = list(device.listAntennas(direction, 0))
        if antenna:
            device.setAntenna(direction, 0, antenna)
        found = device.getAntenna(direction, 0)
        self.expect(f"{prefix}_antenna", antenna or found, found)

    def mute(self) -> None:
        self._device.setGain(TX, 0, self._device.getGainRange(TX, 0).minimum())
