"""How a Pluto describes itself to libiio, and its attributes at power-on."""

from xml.etree import ElementTree

PHY, DAC, ADC = "iio:device0", "iio:device2", "iio:device3"
RX_LO, TX_LO = (PHY, "OUTPUT", "altvoltage0"), (PHY, "OUTPUT", "altvoltage1")
RX, TX = (PHY, "INPUT", "voltage0"), (PHY, "OUTPUT", "voltage0")
RX_STREAM, TX_STREAM = (ADC, "INPUT", "voltage0"), (DAC, "OUTPUT", "voltage0")
TONES = [(DAC, "OUTPUT", f"altvoltage{number}") for number in range(4)]
REGISTER = "direct_reg_access"

POWER_ON: dict[tuple[str, ...], str] = {
    (PHY, "calib_mode"): "auto",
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
    **{(*tone, name): value for tone in TONES for name, value in (("raw", "1"), ("scale", "0"), ("frequency", "0"))},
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


def describe(serial: str, firmware: str) -> str:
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
    for *place, name in POWER_ON:
        if tuple(place) not in parents:
            parents[tuple(place)] = add(parents[place[0],], "channel", id=place[2], type=place[1].lower())
        add(parents[tuple(place)], "attribute", name=name)
    grammar = "".join(
        f"<!ELEMENT {part} {content}><!ATTLIST {part} {' '.join(f'{key} CDATA #IMPLIED' for key in keys.split())}>"
        for part, (content, keys) in _PARTS.items()
    )
    body = ElementTree.tostring(context, "unicode")
    return f'<?xml version="1.0" encoding="utf-8"?><!DOCTYPE context [{grammar}]>{body}'
