"""The settings of a virtual Pluto's AD9363 and FPGA, and what writing each one sets off."""

from collections.abc import Callable

from .iio_context import PHY, POWER_ON, RX, RX_LO, RX_STREAM, TONES, TX, TX_LO, TX_STREAM

Place = tuple[str, ...]

_LIMITS: dict[Place, tuple[float, float]] = {
    (*RX_LO, "frequency"): (325e6, 3800e6),
    (*TX_LO, "frequency"): (325e6, 3800e6),
    (*RX, "sampling_frequency"): (520_833, 61.44e6),
    (*RX, "hardwaregain"): (-3, 71),
    (*TX, "hardwaregain"): (-89.75, 0),
}
_RATE, _MODE = (*RX, "sampling_frequency"), (PHY, "calib_mode")
_DIVIDER = 8
_LARGE_RETUNE_HZ = 100e6


class Transceiver:
    """``calibrate`` is called whenever the chip would send its calibration tone. A refused value is a ValueError."""

    def __init__(self, calibrate: Callable[[], None]) -> None:
        self._attributes, self._calibrate = dict(POWER_ON), calibrate
        self.dividers: dict[Place, int] = dict.fromkeys((RX_STREAM, TX_STREAM), 1)

    def read(self, place: Place) -> str:
        if place[:3] in self.dividers:
            return str(int(self.rate) // self.dividers[place[:3]])
        # This mode is followed by the last calibration's phase.
        return self._attributes[place] + " 21" * (self._attributes[place] == "manual_tx_quad")

    def number(self, *place: str) -> float:
        return float(self._attributes[place].split()[0])

    @property
    def rate(self) -> float:
        return self.number(*_RATE)

    @property
    def oscillating(self) -> bool:
        return self._attributes[*TX_LO, "powerdown"] != "1"

    def tones(self) -> list[tuple[float, float]]:
        """What the tone generator plays while no buffer is open: each frequency and amplitude."""
        playing = [tone for tone in TONES if self.number(*tone, "raw") and self.number(*tone, "scale")]
        return [(self.number(*tone, "frequency"), self.number(*tone, "scale")) for tone in playing]

    def resume_tones(self) -> None:
        """Closing a transmit buffer selects the tone generator, whatever was chosen before."""
        self._attributes |= {(*tone, "raw"): "1" for tone in TONES}

    def write(self, place: Place, text: str) -> None:
        attributes, before = self._attributes, self._attributes[place]
        if place in _LIMITS and not _LIMITS[place][0] <= float(text) <= _LIMITS[place][1]:
            raise ValueError
        if place[:3] in self.dividers:
            self.dividers[place[:3]] = {int(self.rate): 1, int(self.rate) // _DIVIDER: _DIVIDER}[int(text)]
        elif place == _MODE and text == "tx_quad":
            self._calibrate()
        elif place == _MODE and text not in ("auto", "manual", "manual_tx_quad"):
            raise ValueError
        elif place[-1] == "hardwaregain":
            steps = 4 if place[:3] == TX else 1
            if place[:3] == TX or attributes[*RX, "gain_control_mode"] == "manual":
                attributes[place] = f"{round(steps * float(text)) / steps:f} dB"
        else:
            attributes[place] = text
            if place == _RATE:
                attributes |= {gain: POWER_ON[gain] for gain in ((*RX, "hardwaregain"), (*TX, "hardwaregain"))}
            if self._calibrates(place, before, text):
                self._calibrate()

    def _calibrates(self, place: Place, before: str, now: str) -> bool:
        if place == (*TX_LO, "frequency"):
            return self._attributes[_MODE] == "auto" and abs(float(now) - float(before)) > _LARGE_RETUNE_HZ
        refilters = place[-1] in ("rf_bandwidth", "voltage_filter_fir_en") and now != before
        return self._attributes[_MODE] != "manual_tx_quad" and (place == _RATE or refilters)
