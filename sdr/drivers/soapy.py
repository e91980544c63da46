"""USRPs, and any other SoapySDR device with hardware time: opening one, and its settings."""

import logging
import math
import time
from contextlib import suppress
from importlib import import_module
from statistics import median
from typing import Any, ClassVar

from ..device import GAIN_TOLERANCE_DB, NO_ADDRESS, TUNING_TOLERANCE_HZ, RadioSettings, TransmitPermit, parse_arguments
from ..errors import RadioError, SettingsError, TakenError
from .locks import host_lock
from .soapy_streams import RX, TX, SoapyStreams

_INSTALL = (
    "SoapySDR is not on PyPI. Debian and Ubuntu: apt install python3-soapysdr soapysdr-module-{0}, and make the "
    "virtual environment with --system-site-packages. Elsewhere: conda install -c conda-forge soapysdr-module-{0}"
)
# Without its images UHD only warns, and lists no device.
_UHD_ON_USB = ". A USRP on USB also needs `uhd_images_downloader` to have been run, and on Linux UHD's udev rules"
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


def _connect(settings: RadioSettings, module: str) -> Any:
    try:
        binding = import_module("SoapySDR")
    except ImportError as error:
        raise RadioError(f"the SoapySDR binding cannot be loaded ({error}). {_INSTALL.format(module)}") from None
    given = parse_arguments(settings.address)
    usual = _USB_FRAMES if module == "uhd" and "addr" not in given else {}
    frames = [f"{key}={value}" for key, value in usual.items() if key not in given]
    cause = None
    for attempt in range(_OPENING_TRIES):
        time.sleep(attempt * _OPENING_PAUSE_S)
        try:
            # Opening a B2xx claims all of them for a while, so that another's opening fails.
            with host_lock("soapy", settings.name, _OTHERS_OPENING_S):
                # A string, because a dict fails on some builds.
                return binding.Device(",".join([settings.address, *frames]))
        except TakenError:
            raise
        except RuntimeError as error:
            _log.info("%s did not open: %s", settings.name, cause := str(error))
    raise RadioError(
        f"{settings.name}: SoapySDR finds no device for {settings.address} ({cause}); check its cable and serial, "
        f"that no other program holds it, and that the driver's module is installed{_UHD_ON_USB * bool(usual)}"
    )


class SoapyRadio(SoapyStreams):
    """The driver "soapy", which follows SoapyUHD. ``soapy_modules`` has what other modules do otherwise."""

    # A USRP loads its FPGA, and may have to wait for its neighbours to load theirs.
    opening_s = 400.0
    # How the name of the module's package ends.
    _module: ClassVar[str] = "uhd"

    def __init__(self, settings: RadioSettings, permit: TransmitPermit | None) -> None:
        super().__init__(settings, permit, _connect(settings, self._module))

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
        given = parse_arguments(settings.address)
        if given.get("driver") == "plutosdr":
            raise SettingsError(f'{settings.name} is a Pluto, whose SoapySDR module searches; give profile = "pluto"')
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
        device = self._device
        self._identify(dict(device.getHardwareInfo()))
        self._check_channel()
        if self.timestamps and not device.hasHardwareTime():
            raise RadioError(
                f"{self.settings.name} has no hardware time, so it cannot keep to slots through SoapySDR; "
                'with driver = "soapy-rx" in its profile it can still receive'
            )
        self._choose_sources()
        if self.timestamps and not self.lockstep:
            self._measure_link()
        self._choose_rate()
        if device.hasGainMode(RX, self._channel):
            device.setGainMode(RX, self._channel, False)
        self._set_up_receiver()
        if self.transmits:
            self._set_up_transmitter()
        # Changing a rate or a source loses the time, so it is set last.
        self._set_time()

    def _identify(self, about: dict[str, str]) -> None:
        def first(*keys: str) -> str | None:
            return next((about[key] for key in keys if key in about), None)

        self.readback["model"] = self._device.getHardwareKey()
        self.readback["serial"] = first("mboard_serial", "serial", "boardSerialNumber")
        self.readback["firmware"] = first("fw_version", "version", "firmwareVersion")

    def _check_channel(self) -> None:
        """Some modules take any number, and use their first channel."""
        count = min(self._device.getNumChannels(direction) for direction in (RX, TX)[: 1 + self.transmits])
        if not 0 <= self._channel < count:
            has = {0: "none for this", 1: "only channel 0"}.get(count, f"channels 0 to {count - 1}")
            raise RadioError(
                f"{self.settings.name} has channel = {self._channel}, and this {self.readback['model']} has {has}"
            )
        self.readback["channel"] = self._channel

    def _set_up_transmitter(self) -> None:
        """Setting up a stream may switch the transmitter on, and starting it may calibrate, so tuning comes first."""
        device, channel = self._device, self._channel
        rx_rate = device.getSampleRate(RX, channel)
        self.expect("tx_sample_rate", rx_rate, device.getSampleRate(TX, channel), 1e-9 * rx_rate)
        self.mute()
        self._tune(TX, "tx", self.settings.tx_antenna)
        self._tx = self._set_up_stream(TX)
        device.setGain(TX, channel, float(self.settings.tx_gain_db))
        self.expect_tx_gain(device.getGain(TX, channel))
        self._start_transmitter()

    def _start_transmitter(self) -> None:
        self._activate(self._tx)

    def _set_time(self) -> None:
        settings = self.settings
        try:
            self._device.setHardwareTime(0, "UNKNOWN_PPS" if settings.pps else "")
        except RuntimeError as error:
            mend = "; check the PPS cable, or set pps = false" if settings.pps else ""
            raise RadioError(f"{settings.name} could not set its time ({error}){mend}") from None

    def _measure_link(self) -> None:
        """The library fetches samples by itself, so only streaming faster shows what the link can carry."""
        # A LimeSDR has no time until it has a rate.
        self._device.setSampleRate(RX, self._channel, self.settings.sample_rate)
        trips = []
        for _ in range(15):
            began = time.perf_counter()
            self._device.getHardwareTime()
            trips.append(time.perf_counter() - began)
        self.readback["round_trip_ms"] = round(1e3 * median(trips), 2)
        if self.settings.try_link:
            most = max((one.maximum() for one in self._device.getSampleRateRange(RX, self._channel)), default=math.inf)
            self._device.setSampleRate(RX, self._channel, min(_TRIAL_MULTIPLE * self.settings.sample_rate, most))
            mib_s, whole = self._try_stream(self._device.getSampleRate(RX, self._channel))
            self.readback["link_at_least_mib_s" if whole else "link_mib_s"] = round(mib_s, 1)

    def _choose_rate(self) -> None:
        """The device takes the nearest rate that it has, which may be too low for the bands."""
        device, asked = self._device, 0.0
        for percent in range(100, 125, 2):
            device.setSampleRate(RX, self._channel, asked := self.settings.sample_rate * percent / 100)
            if device.getSampleRate(RX, self._channel) >= self.settings.plan.min_span_rate:
                break
        if self.transmits:
            device.setSampleRate(TX, self._channel, asked)
        self.accept_rate(self._stamping_rate(asked, device.getSampleRate(RX, self._channel)))

    def _stamping_rate(self, asked: float, found: float) -> float:
        """The rate by which the module turns its count of samples into time."""
        return found

    def _set_up_receiver(self) -> None:
        device, settings = self._device, self.settings
        device.setFrequency(RX, self._channel, float(settings.plan.carrier_hz))
        self._set_rx_gain(float(settings.rx_gain_db))
        self._tune_receiver()
        self.expect("rx_gain_db", settings.rx_gain_db, device.getGain(RX, self._channel), GAIN_TOLERANCE_DB)

    def _set_rx_gain(self, gain_db: float) -> None:
        self._device.setGain(RX, self._channel, gain_db)

    def _tune_receiver(self) -> None:
        """The first tune can leave a DC offset. Only the receiver goes away and back: a sender would emit there."""
        carrier_hz = self.settings.plan.carrier_hz
        away_hz = carrier_hz + (_DETOUR_HZ if carrier_hz < 1.5e9 else -_DETOUR_HZ)
        self._start_receiving()
        with suppress(RuntimeError):
            self._device.setFrequency(RX, self._channel, away_hz)
        self._tune(RX, "rx", self.settings.rx_antenna)
        self._stop_receiving()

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
        device.setFrequency(direction, self._channel, float(carrier_hz))
        self.expect(
            f"{prefix}_frequency_hz", carrier_hz, device.getFrequency(direction, self._channel), TUNING_TOLERANCE_HZ
        )
        self.readback[f"{prefix}_antennas"] = list(device.listAntennas(direction, self._channel))
        if antenna:
            device.setAntenna(direction, self._channel, antenna)
        found = device.getAntenna(direction, self._channel)
        self.expect(f"{prefix}_antenna", antenna or found, found)

    def mute(self) -> None:
        self._device.setGain(TX, self._channel, self._least_gain_db())

    def _least_gain_db(self) -> float:
        return self._device.getGainRange(TX, self._channel).minimum()
