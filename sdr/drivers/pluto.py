"""The ADALM-Pluto through pyadi-iio: its settings, in an order that emits nothing unasked."""

import errno
import logging
import sys
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

from ..device import GAIN_TOLERANCE_DB, NO_ADDRESS, TUNING_TOLERANCE_HZ, RadioSettings, TransmitPermit, parse_arguments
from ..errors import RadioError, SettingsError, TakenError
from .links import check_link
from .locks import host_lock
from .pluto_state import LEAST_GAIN_DB, TRACKING, PlutoState
from .pluto_streams import PlutoStreams
from .streaming import Step

_INSTALL = (
    "Install libiio 0.x (Debian and Ubuntu: apt install libiio0; Windows: Analog Devices' libiio installer), "
    "then: pip install pyadi-iio==0.0.21 'pylibiio>=0.25,<1'"
)
_ON_A_MAC = ". macOS has no RNDIS: put usb_ethernet_mode = ncm in the Pluto's config.txt, or give a usb: address"
# In this mode the chip sends its calibration tone only when told to.
_NO_CALIBRATION = "manual_tx_quad"
_AWAKE = {"rx_powerdown": "0", "loopback": "0", "ensm_mode": "fdd"} | dict.fromkeys(TRACKING, "1")
_WATCHED = ("sample_rate", "rx_frequency_hz", "tx_frequency_hz", "tx_gain_db")
# A command that was told to stop is given this long to let go.
_HOLDER_PATIENCE_S = 2.0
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
        if isinstance(cause, OSError) and cause.errno == errno.EBUSY:
            raise TakenError(f"{settings.name} is busy: close the program that holds it") from None
        mend = "check its cable and its address" + _ON_A_MAC * (sys.platform == "darwin" and "ip:" in settings.address)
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
        with ExitStack() as locks:
            # Over USB a second program gets no answer, and so no serial.
            if settings.address.startswith("usb:"):
                locks.enter_context(host_lock(settings.address, settings.name, _HOLDER_PATIENCE_S))
            super().__init__(settings, permit, _connect(settings))
            self._locks = locks.pop_all()
        about = self._sdr.ctx.attrs
        self.readback |= {"model": about.get("hw_model"), "serial": about.get("hw_serial")}
        self.readback["firmware"] = about.get("fw_version")
        self._found: dict[str, str] = {}
        self._tuning: dict[str, str] = {}
        self._in_others_hands = False

    @property
    def _state(self) -> PlutoState:
        return PlutoState(self._sdr)

    @classmethod
    def address_of(cls, address: str, serial: str | None, arguments: str, shared_reference: bool) -> str:
        """A libiio URI, also from among SoapySDR's arguments. A bare host is reached over IP."""
        if shared_reference:
            raise SettingsError(": a Pluto has no input for a reference; remove clock and pps")
        if (given := parse_arguments(address)).get("driver", "").lower() == "plutosdr" or "uri" in given:
            address = given.get("uri") or given.get("hostname", "")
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
            self._take_over(state := self._state)
            self._set_up_receiver(state)
            if not self.lockstep:
                check_link(self.settings, self._measure_link(), self.transmits, measured=True)
            if self.transmits:
                self._set_up_transmitter(state)
            else:
                self.readback["left_transmitting"] = self._found["tx_powerdown"] == "0" and state.loudest_tone() > 0
            self._tuning = {name: state[name] for name in _WATCHED}
            self._sdr.ctx.set_timeout(_LOCKSTEP_TIMEOUT_MS if self.lockstep else _TIMEOUT_MS)
        except (OSError, ValueError, KeyError) as error:
            if hasattr(error, "exit_code"):
                raise
            self._in_step &= getattr(error, "errno", errno.EINVAL) == errno.EINVAL
            raise RadioError(f"{self.settings.name} refused a setting: {error}; check it against the profile") from None

    def _take_over(self, state: PlutoState) -> None:
        """Changes nothing unless the Pluto is free. Then undoes what other programs may have left."""
        self._in_others_hands, identity = True, f"pluto {self.readback['serial'] or self.settings.address}"
        self._locks.enter_context(host_lock(identity, self.settings.name, _HOLDER_PATIENCE_S))
        self._claim(self._sdr._rxadc)
        # Closing a transmit buffer starts the tone generator. A listener cannot stop that, and so does not risk it.
        self._tx = self._claim(self._sdr._txdac) if self.transmits or not state.loudest_tone() else None
        self._in_others_hands = False
        self._found = found = state.all()
        # A change of rate may turn the transmit gain up, and waking the chip puts its transmitter on the air.
        state.ensure("tx_powerdown", "1")
        if self.transmits:
            found["tx_gain_db"] = LEAST_GAIN_DB
            state.stop_tones()
            self.expect("tone_scale", 0.0, state.loudest_tone())
            state["tx_timestamps"] = 0
        self._tx = None
        self._hold_calibration(state)
        state["rx_timestamps"] = 0
        for name, value in _AWAKE.items():
            state.ensure(name, value)

    def _hold_calibration(self, state: PlutoState) -> None:
        """Any change of rate or bandwidth would send a tone at the transmitter's old frequency."""
        try:
            state["calibration_mode"] = _NO_CALIBRATION
        except OSError:
            self._found, self._in_step = {}, False
            raise RadioError(
                f"{self.settings.name} cannot put off its transmit calibration, so setting it up would emit a tone; "
                "update its firmware"
            ) from None
        self.expect("calibration_mode", _NO_CALIBRATION, state["calibration_mode"])

    def _set(self, state: PlutoState, name: str, value: float, tolerance: float) -> None:
        state[name] = value
        self.expect(name, value, type(value)(float(state[name])), tolerance)

    def _set_up_receiver(self, state: PlutoState) -> None:
        # A change of rate resets the gains, so it comes first.
        state["sample_rate"] = int(self.settings.sample_rate)
        self.accept_rate(float(state["sample_rate"]))
        self._set_up_side(state, "rx")
        state["gain_mode"] = "manual"
        self.expect("gain_mode", "manual", state["gain_mode"])
        self._set(state, "rx_gain_db", float(round(self.settings.rx_gain_db)), GAIN_TOLERANCE_DB)

    def _set_up_side(self, state: PlutoState, side: str) -> None:
        """Other programs leave the FPGA dividing the stream's rate by 8."""
        rate = int(self.sample_rate)
        self._set(state, f"{side}_stream_rate", rate, 2.0)
        self._set(state, f"{side}_bandwidth_hz", rate, 0.1 * rate)
        self._set(state, f"{side}_frequency_hz", int(self.settings.plan.carrier_hz), TUNING_TOLERANCE_HZ)

    def _set_up_transmitter(self, state: PlutoState) -> None:
        state.lower_gain()
        self._set_up_side(state, "tx")
        carrier_mhz = self.settings.plan.carrier_hz / 1e6
        _log.info("%s calibrates its transmitter: a short tone at %g MHz.", self.settings.name, carrier_mhz)
        state["calibration_mode"] = "tx_quad"
        state["tx_gain_db"] = float(np.floor(4 * self.settings.tx_gain_db) / 4)
        self.expect_tx_gain(float(state["tx_gain_db"]))
        state.ensure("tx_powerdown", "0")

    def _check_tuning(self) -> None:
        state = self._state
        for name, ours in self._tuning.items():
            if (now := state[name]) != ours and not self._closed:
                raise TakenError(
                    f"{self.settings.name} has been stopped, because another program has changed its {name} from "
                    f"{ours} to {now}; close that program"
                )

    def _surely(self, do: Callable[[PlutoState], None]) -> None:
        """After a timeout each reply would answer the request after its own, so a new connection takes over."""
        if self._in_step:
            try:
                do(self._state)
                return
            except (OSError, ValueError, IndexError):
                self._in_step = False
        self._found = {}
        # Over USB there can be only one connection. The streams hold theirs.
        self._end_streams()
        self._sdr = None
        self._sdr = _connect(self.settings)
        do(self._state)
        self._in_step = True

    def _put_back(self) -> None:
        """Its transmit oscillator is off until the end of this, and stays so if the device has failed or was taken."""
        if not self._found or not self._in_step or self._error:
            return
        state, ours = self._state, self._tuning | ({"tx_gain_db": LEAST_GAIN_DB} if self.transmits else {})
        try:
            if all(float(state[name]) == float(value) for name, value in ours.items()):
                if self.transmits:
                    state.stop_tones()
                state.put_back(self._found)
        except OSError as error:
            _log.warning("%s could not be left as it was found (%s); unplug it once.", self.settings.name, error)

    def _closing_steps(self) -> list[Step]:
        silencing: dict[str, Callable[[PlutoState], None]] = {
            "power its transmit oscillator down": lambda state: state.ensure("tx_powerdown", "1"),
            "turn its transmit gain down": PlutoState.lower_gain,
        }
        ours = self.transmits and not self._in_others_hands
        return [
            *(Step(what, partial(self._surely, do), silences=True) for what, do in silencing.items() if ours),
            Step("close its streams", self._close_streams),
            Step("put its settings back", self._put_back),
            Step("let it go", self._let_go),
        ]

    def _let_go(self) -> None:
        """Over USB, nobody else can open the device until its context is gone."""
        self._sdr = self._error = None
        self._locks.close()
