"""A virtual Pluto's AD9363 and FPGA: their attributes as libiio sees them, and what writing each sets off."""

from collections.abc import Callable, Iterable
from xml.etree import ElementTree

PHY, DAC, ADC = "iio:device0", "iio:device2", "iio:device3"
RX_LO, TX_LO = (PHY, "OUTPUT", "altvoltage0"), (PHY, "OUTPUT", "altvoltage1")
RX, TX = (PHY, "INPUT", "voltage0"), (PHY, "OUTPUT", "voltage0")
RX_STREAM, TX_STREAM = (ADC, "INPUT", "voltage0"), (DAC, "OUTPUT", "voltage0")
SECOND_TX, LOOPBACK = (PHY, "OUTPUT", "voltage1"), (PHY, "DEBUG", "loopback")
TONES = [(DAC, "OUTPUT", f"altvoltage{number}") for number in range(8)]
REGISTER = "direct_reg_access"
_TRACKING = [(*RX, f"{what}_tracking_en") for what in ("quadrature", "rf_dc_offset", "bb_dc_offset")]
_A_TONE = (("raw", "1"), ("scale", "0"), ("frequency", "0"), ("phase", "0"))

Place = tuple[str, ...]

_POWER_ON: dict[Place, str] = {
    (PHY, "calib_mode"): "auto",
    (PHY, "ensm_mode"): "fdd",
    LOOPBACK: "0",
    **dict.fromkeys(_TRACKING, "1"),
    (*RX_LO, "powerdown"): "0",
    (PHY, "filter_fir_config"): "FIR Rx: 0,0 Tx: 0,0",
    (PHY, "tx_path_rates"): "BBPLL:983040004 DAC:122880000 T2:122880000 T1:61440000 TF:30720000 TXSAMP:30720000",
    (*RX_LO, "frequency"): "2400000000",
    (*TX_LO, "frequency"): "2450000000",
    (*TX_LO, "powerdown"): "0",
    (*RX, "gain_control_mode"): "slow_attack",
    (*RX, "hardwaregain"): "71.000000 dB",
    (*RX, "hardwaregain_available"): "[-3 1 71]",
    (*RX, "rf_bandwidth"): "18000000",
    (*RX, "sampling_frequency"): "30720000",
    (*TX, "hardwaregain"): "-10.000000 dB",
    (*TX, "rf_bandwidth"): "18000000",
    (PHY, "INPUT", "out", "voltage_filter_fir_en"): "0",
    (*RX_STREAM, "sampling_frequency"): "30720000",
    (*TX_STREAM, "sampling_frequency"): "30720000",
    **{(*tone, name): value for tone in TONES[:4] for name, value in _A_TONE},
}
_SECOND_TRANSMITTER: dict[Place, str] = {
    (*SECOND_TX, "hardwaregain"): "-10.000000 dB",
    **{(*tone, name): value for tone in TONES[4:] for name, value in _A_TONE},
}

# libiio validates the description, and complains on standard error about each undeclared part.
_PARTS = {
    "context": ("(device|context-attribute)*", "name description"),
    "context-attribute": ("EMPTY", "name value"),
    "device": ("(channel|attribute|debug-attribute)*", "id name"),
    "channel": ("(scan-element?,attribute*)", "id type"),
    "scan-element": ("EMPTY", "index format"),
    "attribute": ("EMPTY", "name"),
    "debug-attribute": ("EMPTY", "name"),
}


def describe(serial: str, firmware: str, attributes: Iterable[Place]) -> str:
    add = ElementTree.SubElement
    context = ElementTree.Element("context", name="network", description="relaylab virtual Pluto")
    about = {"hw_model": "relaylab virtual PlutoSDR", "hw_serial": serial, "fw_version": firmware}
    for name, value in about.items():
        add(context, "context-attribute", name=name, value=value)
    parents: dict[tuple[str, ...], ElementTree.Element] = {(PHY,): add(context, "device", id=PHY, name="ad9361-phy")}
    for device_id, name, kind, form in (
        (DAC, "cf-ad9361-dds-core-lpc", "output", "le:S16/16>>0"),
        (ADC, "cf-ad9361-lpc", "input", "le:S12/16>>0"),
    ):
        parents[device_id,] = device = add(context, "device", id=device_id, name=name)
        for index in "01":
            channel = add(device, "channel", id=f"voltage{index}", type=kind)
            parents[device_id, kind.upper(), f"voltage{index}"] = channel
            add(channel, "scan-element", index=index, format=form)
        add(device, "debug-attribute", name=REGISTER)
    add(parents[PHY,], "debug-attribute", name=LOOPBACK[-1])
    for *place, name in (place for place in attributes if place != LOOPBACK):
        if tuple(place) not in parents:
            parents[tuple(place)] = add(parents[place[0],], "channel", id=place[2], type=place[1].lower())
        add(parents[tuple(place)], "attribute", name=name)
    grammar = "".join(
        f"<!ELEMENT {part} {content}><!ATTLIST {part} {' '.join(f'{key} CDATA #IMPLIED' for key in keys.split())}>"
        for part, (content, keys) in _PARTS.items()
    )
    body = ElementTree.tostring(context, "unicode")
    return f'<?xml version="1.0" encoding="utf-8"?><!DOCTYPE context [{grammar}]>{body}'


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

    def __init__(self, calibrate: Callable[[], None], transmitters: int) -> None:
        self._attributes, self._calibrate = _POWER_ON | (_SECOND_TRANSMITTER if transmitters > 1 else {}), calibrate
        self.places = self._attributes.keys()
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
        return self._attributes[*TX_LO, "powerdown"] != "1" and self._on_the_air

    @property
    def hearing(self) -> bool:
        return self._attributes[*RX_LO, "powerdown"] != "1" and self._on_the_air

    @property
    def _on_the_air(self) -> bool:
        return self._attributes[PHY, "ensm_mode"] == "fdd" and not self.number(*LOOPBACK)

    @property
    def tracking(self) -> bool:
        return all(self.number(*place) for place in _TRACKING)

    @property
    def turned_down(self) -> bool:
        gains = [(*side, "hardwaregain") for side in (TX, SECOND_TX)]
        return all(self.number(*gain) == _LIMITS[gains[0]][0] for gain in gains if gain in self.places)

    def tones(self, streaming: bool) -> list[tuple[float, float]]:
        """What the tone generator plays: each frequency and amplitude. A buffer replaces the first transmitter's."""
        present = [tone for tone in TONES[4 * streaming :] if (*tone, "raw") in self.places]
        playing = [tone for tone in present if self.number(*tone, "raw") and self.number(*tone, "scale")]
        return [(self.number(*tone, "frequency"), self.number(*tone, "scale")) for tone in playing]

    def resume_tones(self) -> None:
        """Closing a transmit buffer selects the tone generator, whatever was chosen before."""
        self._attributes |= {(*tone, "raw"): "1" for tone in TONES[:4]}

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
        elif place[-1] == "filter_fir_config":
            attributes[place] = f"FIR Rx: {(taps := text.count(','))},0 Tx: {taps},0"
        elif place[-1] == "hardwaregain":
            steps = 1 if place[:3] == RX else 4
            if place[:3] != RX or attributes[*RX, "gain_control_mode"] == "manual":
                attributes[place] = f"{round(steps * float(text)) / steps:f} dB"
        else:
            attributes[place] = text
            if place == _RATE:
                attributes |= {gain: _POWER_ON[gain] for gain in ((*RX, "hardwaregain"), (*TX, "hardwaregain"))}
            if self._calibrates(place, before, text):
                self._calibrate()

    def _calibrates(self, place: Place, before: str, now: str) -> bool:
        if place == (*TX_LO, "frequency"):
            return self._attributes[_MODE] == "auto" and abs(float(now) - float(before)) > _LARGE_RETUNE_HZ
        refilters = place[-1] in ("rf_bandwidth", "voltage_filter_fir_en") and now != before
        return self._attributes[_MODE] != "manual_tx_quad" and (place == _RATE or refilters)
