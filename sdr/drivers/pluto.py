"""The ADALM-Pluto through pyadi-iio: its settings, in an order that emits nothing unasked."""

import logging
from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

from ..device import GAIN_TOLERANCE_DB, NO_ADDRESS, TUNING_TOLERANCE_HZ, RadioSettings, TransmitPermit
from ..errors import RadioError, SettingsError
from .links import check_link
from .pluto_streams import PlutoStreams
from .streaming import Step

_INSTALL = (
    "Install libiio 0.x (Debian and Ubuntu: apt install libiio0; Windows: Analog Devices' libiio installer), "
    "then: pip install pyadi-iio==0.0.21 pylibiio==0.25"
)
_LEAST_GAIN_DB = -89.75
# In this mode the chip sends its calibration tone only when told to.
_NO_CALIBRATION = "manual_tx_quad"
_TONES = _USUAL_BUFFERS = 4
# A lock-step device answers when its slowest neighbour lets it.
_TIMEOUT_MS, _LOCKSTEP_TIMEOUT_MS = 1000, 120_000

_log = logging.getLogger(__name__)


def _connect(settings: RadioSettings) -> Any:
    try:
        adi = import_module("adi")
    except (ImportError, OSError, AttributeError, TypeError) as error:
        raise RadioError(f"pyadi-iio or libiio cannot be loaded ({error}). {_INSTALL}") from None
    try:
        sdr = adi.Pluto(settings.address)
    except Exception as error:  # pyadi-iio raises no narrower type, and calls every cause "No device found".
        cause = error.__context__ or error
        mend = "close the program that holds it" if "busy" in str(cause) else "check its cable and its address"
        raise RadioError(f"{settings.name}: no Pluto answers at {settings.address} ({cause}); {mend}") from None
    serial = sdr.ctx.attrs.get("hw_serial")
    if settings.serial and settings.serial.lower() != str(serial).lower():
        raise RadioError(
            f"{settings.name}: the Pluto at {settings.address} has the serial {serial}, "
            f"not {settings.serial}; are two radios swapped?"
        )
    return sdr


class PlutoRadio(PlutoStreams):
    """The driver "pluto"."""

    # Its oscillator comes up, and it calibrates its transmitter with a tone.
    emits_while_opening = True
    opening_s = 30.0
    offset_mend = ", or correct its xo_correction"

    def __init__(self, settings: RadioSettings, permit: TransmitPermit | None) -> None:
        super().__init__(settings, permit, _connect(settings))
        about = self._sdr.ctx.attrs
        self.readback |= {"model": about.get("hw_model"), "serial": about.get("hw_serial")}
        self.readback["firmware"] = about.get("fw_version")
        self._found_mode: str | None = None
        self._in_others_hands = False

    @classmethod
    def address_of(cls, address: str, serial: str | None, arguments: str, shared_reference: bool) -> str:
        """A libiio URI. A bare host is reached over IP."""
        if shared_reference:
            raise SettingsError(": a Pluto has no input for a reference; remove clock and pps")
        if not (address := address.strip()):
            raise SettingsError(' needs an address, "ip:…" or "usb:…"; relaylab never searches for radios')
        return address if address.startswith(("ip:", "usb:", "serial:", "local:")) else f"ip:{address}"

    @classmethod
    def check_address(cls, settings: RadioSettings) -> None:
        """libiio scans when nothing follows the colon."""
        if not settings.address.partition(":")[2].strip():
            raise SettingsError(settings.name + NO_ADDRESS)

    def configure(self) -> None:
        try:
            self._in_others_hands = True
            for streams in (self._sdr._rxadc, self._sdr._txdac):
                self._claim(streams, _USUAL_BUFFERS)
            self._in_others_hands = False
            if self.transmits:
                self._power_down(True)
                self._stop_tones()
            self._hold_calibration()
            self._set_up_receiver()
            if not self.lockstep:
                check_link(self.settings, self._measure_link(), self.transmits, measured=True)
            if self.transmits:
                self._set_up_transmitter()
            else:
                self.readback["left_transmitting"] = self._plays_tones()
            self._sdr.ctx.set_timeout(_LOCKSTEP_TIMEOUT_MS if self.lockstep else _TIMEOUT_MS)
        except (OSError, ValueError, KeyError) as error:
            if hasattr(error, "exit_code"):
                raise
            raise RadioError(f"{self.settings.name} refused a setting: {error}; check it against the profile") from None

    def _hold_calibration(self) -> None:
        """Any change of rate or bandwidth would send a tone at the transmitter's old frequency."""
        mode = self._sdr._ctrl.attrs["calib_mode"]
        self._found_mode = mode.value.split()[0]
        try:
            mode.value = _NO_CALIBRATION
        except OSError:
            raise RadioError(
                f"{self.settings.name} cannot put off its transmit calibration, so setting it up would emit a tone; "
                "update its firmware"
            ) from None
        self.expect("calibration_mode", _NO_CALIBRATION, mode.value.split()[0])

    def _set_up_receiver(self) -> None:
        sdr, settings, carrier_hz = self._sdr, self.settings, int(self.settings.plan.carrier_hz)
        # A change of rate resets the gains, so it comes first.
        sdr.sample_rate = int(settings.sample_rate)
        self.accept_rate(float(sdr.sample_rate))
        self._bypass_divider("rx", sdr._rxadc.find_channel("voltage0", False))
        sdr.rx_rf_bandwidth = bandwidth_hz = int(self.sample_rate)
        sdr.rx_lo = carrier_hz
        sdr.gain_control_mode_chan0 = "manual"
        sdr.rx_hardwaregain_chan0 = float(round(settings.rx_gain_db))
        self.expect("rx_bandwidth_hz", bandwidth_hz, sdr.rx_rf_bandwidth, 0.1 * bandwidth_hz)
        self.expect("rx_frequency_hz", carrier_hz, sdr.rx_lo, TUNING_TOLERANCE_HZ)
        self.expect("gain_mode", "manual", sdr.gain_control_mode_chan0)
        self.expect("rx_gain_db", settings.rx_gain_db, sdr.rx_hardwaregain_chan0, GAIN_TOLERANCE_DB)

    def _set_up_transmitter(self) -> None:
        sdr, carrier_hz = self._sdr, int(self.settings.plan.carrier_hz)
        self._lower_gain()
        self._bypass_divider("tx", sdr._txdac.find_channel("voltage0", True))
        sdr.tx_rf_bandwidth = bandwidth_hz = int(self.sample_rate)
        self.readback["retuned"] = abs(sdr.tx_lo - carrier_hz) > TUNING_TOLERANCE_HZ
        if self.readback["retuned"]:
            sdr.tx_lo = carrier_hz
        self.expect("tx_bandwidth_hz", bandwidth_hz, sdr.tx_rf_bandwidth, 0.1 * bandwidth_hz)
        self.expect("tx_frequency_hz", carrier_hz, sdr.tx_lo, TUNING_TOLERANCE_HZ)
        _log.info("%s calibrates its transmitter: a short tone at %g MHz.", self.settings.name, carrier_hz / 1e6)
        sdr._ctrl.attrs["calib_mode"].value = "tx_quad"
        sdr.tx_hardwaregain_chan0 = float(np.floor(4 * self.settings.tx_gain_db) / 4)
        self.expect_tx_gain(sdr.tx_hardwaregain_chan0)
        self._power_down(False)

    def _bypass_divider(self, side: str, channel: Any) -> None:
        """Other programs leave the FPGA dividing the rate by 8."""
        rate = channel.attrs["sampling_frequency"]
        rate.value = str(int(self.sample_rate))
        self.expect(f"{side}_stream_rate", self.sample_rate, float(rate.value), 2.0)

    def _tones(self) -> list[Any]:
        return [self._sdr._txdac.find_channel(f"altvoltage{number}", True).attrs["scale"] for number in range(_TONES)]

    def _stop_tones(self) -> None:
        """Whenever no buffer is open, the tone generator plays what another program left in it."""
        for scale in self._tones():
            scale.value = "0"
        self.expect("tone_scale", 0.0, max(abs(float(scale.value)) for scale in self._tones()))

    def _plays_tones(self) -> bool:
        return self._oscillator().value.strip() == "0" and any(float(scale.value) for scale in self._tones())

    def _oscillator(self) -> Any:
        return self._sdr._ctrl.find_channel("altvoltage1", True).attrs["powerdown"]

    def _power_down(self, off: bool) -> None:
        self._oscillator().value = str(int(off))
        if self._oscillator().value.strip() != str(int(off)):
            raise ValueError(f"its transmit oscillator stays {'on' if off else 'off'}")

    def _lower_gain(self) -> None:
        self._sdr.tx_hardwaregain_chan0 = _LEAST_GAIN_DB

    def _restore_calibration(self) -> None:
        if self._found_mode:
            self._sdr._ctrl.attrs["calib_mode"].value = self._found_mode

    def _closing_steps(self) -> list[Step]:
        ours = self.transmits and not self._in_others_hands
        silencing: dict[str, Callable[[], None]] = {
            "power its transmit oscillator down": partial(self._power_down, True),
            "turn its transmit gain down": self._lower_gain,
        }
        return [
            *(Step(what, do, silences=True) for what, do in silencing.items() if ours),
            Step("restore its calibration mode", self._restore_calibration),
            Step("close its streams", self._close_streams),
        ]
