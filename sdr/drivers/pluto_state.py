"""A Pluto's settings by name. They last until it is unplugged, so each program inherits the last one's."""

from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

LEAST_GAIN_DB = "-89.75"
# Above its lowest bit, timestamping firmware keeps here how often it puts a counter among the samples.
_CONTROL_REGISTER = 0x800000BC


class Setting(Protocol):
    @property
    def value(self) -> str: ...

    @value.setter
    def value(self, text: str) -> None: ...


class _Timestamps:
    def __init__(self, device: Any) -> None:
        self._device = device

    @property
    def value(self) -> str:
        return str(self._device.reg_read(_CONTROL_REGISTER) >> 1)

    @value.setter
    def value(self, text: str) -> None:
        self._device.reg_write(_CONTROL_REGISTER, int(text) << 1 | self._device.reg_read(_CONTROL_REGISTER) & 1)


class _Rate:
    """Through pyadi-iio, which loads the filter that a rate needs."""

    def __init__(self, sdr: Any) -> None:
        self._sdr = sdr

    @property
    def value(self) -> str:
        return str(self._sdr.sample_rate)

    @value.setter
    def value(self, text: str) -> None:
        self._sdr.sample_rate = int(text)


def _on(device: str, channel: str, output: bool, name: str) -> Callable[[Any], Setting]:
    return lambda sdr: getattr(sdr, device).find_channel(channel, output).attrs[name]


_rx, _tx = (partial(_on, "_ctrl", "voltage0", output) for output in (False, True))
_rx_lo, _tx_lo = (partial(_on, "_ctrl", f"altvoltage{number}", True) for number in (0, 1))
TRACKING = ("quadrature_tracking_en", "rf_dc_offset_tracking_en", "bb_dc_offset_tracking_en")
# In the order of putting back: a rate resets gains and dividers, and the transmit oscillator comes up last.
_SETTINGS: dict[str, Callable[[Any], Setting]] = {
    "sample_rate": _Rate,
    "filter": _on("_ctrl", "out", False, "voltage_filter_fir_en"),
    "rx_stream_rate": _on("_rxadc", "voltage0", False, "sampling_frequency"),
    "tx_stream_rate": _on("_txdac", "voltage0", True, "sampling_frequency"),
    "rx_timestamps": lambda sdr: _Timestamps(sdr._rxadc),
    "tx_timestamps": lambda sdr: _Timestamps(sdr._txdac),
    "rx_bandwidth_hz": _rx("rf_bandwidth"),
    "tx_bandwidth_hz": _tx("rf_bandwidth"),
    "rx_frequency_hz": _rx_lo("frequency"),
    "tx_frequency_hz": _tx_lo("frequency"),
    "rx_gain_db": _rx("hardwaregain"),
    "gain_mode": _rx("gain_control_mode"),
    "tx_gain_db": _tx("hardwaregain"),
    **{name: _rx(name) for name in TRACKING},
    "loopback": lambda sdr: sdr._ctrl.debug_attrs["loopback"],
    "rx_powerdown": _rx_lo("powerdown"),
    "ensm_mode": lambda sdr: sdr._ctrl.attrs["ensm_mode"],
    "calibration_mode": lambda sdr: sdr._ctrl.attrs["calib_mode"],
    "tx_powerdown": _tx_lo("powerdown"),
}


class PlutoState:
    def __init__(self, sdr: Any) -> None:
        self._sdr = sdr

    def __getitem__(self, name: str) -> str:
        """Without the unit or the remark that follows some."""
        return _SETTINGS[name](self._sdr).value.split()[0]

    def __setitem__(self, name: str, value: object) -> None:
        _SETTINGS[name](self._sdr).value = str(value)

    def ensure(self, name: str, value: str) -> None:
        """Writes it if it differs, and raises ValueError if it then still does."""
        if self[name] != value:
            self[name] = value
            if (found := self[name]) != value:
                raise ValueError(f"{name} stays at {found}")

    def all(self) -> dict[str, str]:
        return {name: self[name] for name in _SETTINGS}

    def put_back(self, found: dict[str, str]) -> None:
        for name, value in found.items():
            if self[name] != value:
                self[name] = value

    def lower_gain(self) -> None:
        """Some boards have a second transmitter on the same oscillator, with tones of its own."""
        for channel in filter(None, (self._sdr._ctrl.find_channel(f"voltage{number}", True) for number in (0, 1))):
            channel.attrs["hardwaregain"].value = LEAST_GAIN_DB

    @property
    def _tones(self) -> list[Setting]:
        return [one.attrs["scale"] for one in self._sdr._txdac.channels if one.id.startswith("altvoltage")]

    def loudest_tone(self) -> float:
        """Whenever no buffer is open, the tone generator plays what it was left with."""
        return max(abs(float(scale.value)) for scale in self._tones)

    def stop_tones(self) -> None:
        for scale in self._tones:
            scale.value = "0"
