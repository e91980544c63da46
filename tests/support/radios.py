"""One radio of each kind, alone on a small air, and drivers from outside the package."""

from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from scipy import signal

from relaylab.sdr import BandPlan, Channel, Impairments, RadioSettings, SpanAir, TransmitPermit, open_radio
from relaylab.sdr.virtual import VirtualLab
from relaylab.sdr.virtual.usb_radios import MODELS as VIRTUAL

from .flowgraphs import Echo, zmq_settings

PLAN = BandPlan(2, 125e3, 250e3, 915e6)
RATE = 2e6
PERMIT = TransmitPermit(((902e6, 928e6),), 60)
IMPAIRMENTS = Impairments(oscillator_ppm=25, turnaround_s=0.05)
# The profiles that have a virtual SoapySDR device of their own, with their drivers.
MODELS = {
    "limesdr": "lime",
    "limesdr-mini": "lime",
    "bladerf2": "bladerf",
    "bladerf1": "bladerf",
    "rtl-sdr": "soapy-rx",
    "hackrf": "hackrf",
}
TOY = "outside.toy_driver:ToyRadio"


def virtual_lab(names=("a",), snr_db=30):
    return VirtualLab(PLAN, Channel(names, PLAN.bands, 10 ** (snr_db / 10), "none"), IMPAIRMENTS, 1, RATE)


def offer_drivers(monkeypatch, folder, package="toy_radios", **places):
    """Installs a package in the folder, for one test and its child processes, with an entry point for each driver."""
    info = folder / f"{package}-1.0.dist-info"
    info.mkdir(parents=True)
    (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {package}\nVersion: 1.0\n")
    lines = ["[relaylab.drivers]", *(f"{name} = {place}" for name, place in places.items())]
    (info / "entry_points.txt").write_text("\n".join(lines) + "\n")
    monkeypatch.syspath_prepend(folder)


def toy_address(lab, name):
    """Where the toy driver finds a virtual USRP."""
    return "127.0.0.1:" + lab.addresses[name].rpartition("port=")[2]


def settings_for(lab, name="a", **changes):
    address = lab.addresses[name]
    pluto = address.startswith("ip:")
    settings = RadioSettings(
        name=name,
        driver="pluto" if pluto else "soapy",
        address=address,
        plan=PLAN,
        sample_rate=RATE,
        turnaround_s=0.05,
        rx_gain_db=30,
        tx_gain_db=-30 if pluto else 40,
    )
    if driver := next((MODELS[model] for model, kind in VIRTUAL.items() if type(lab.devices[name]) is kind), None):
        arguments = {"soapy-rx": "bufflen=8192,buffers=512", "bladerf": "buffers=128"}.get(driver, "")
        settings = replace(settings, driver=driver, tx_gain_db=30, tx_delay_s=30e-6, stream_arguments=arguments)
    if changes.get("driver") == "toy":
        settings = replace(settings, address=toy_address(lab, name), tx_delay_s=30e-6)
    return replace(settings, **changes)


def add_device(lab, kind, name, warts=None):
    if kind in MODELS:
        return lab.add_soapy(name, kind, warts)
    return (lab.add_pluto if kind == "pluto" else lab.add_usrp)(name, warts)


@contextmanager
def device(kind, warts=None):
    with virtual_lab() as lab:
        yield lab, add_device(lab, kind, "a", warts)


@contextmanager
def ready_radio(kind, warts=None, **changes):
    """Yields the radio, and its virtual device if it has one."""
    if kind == "simulated":
        with SpanAir(PLAN, Channel(["a"], PLAN.bands, 0.0, "none"), IMPAIRMENTS, 1, RATE).radio("a") as radio:
            yield radio, None
        return
    if kind == "zmq":
        with Echo() as echo, open_radio(zmq_settings(echo.port, RATE, **changes), PERMIT) as radio:
            settle(radio)
            yield radio, None
        return
    changes |= {"driver": "toy"} if kind == "toy" else {}
    permit = None if kind in ("rtl-sdr", "hackrf") else PERMIT
    with device(kind, warts) as (lab, virtual), open_radio(settings_for(lab, **changes), permit) as radio:
        settle(radio)
        yield radio, virtual


def leave_transmitting(address, carrier_hz=2_450_000_000):
    """Leaves a Pluto as other programs do: dividing both streams' rate by 8, and playing a tone 50 kHz up."""
    import adi

    sdr = adi.Pluto(address)
    sdr.sample_rate, sdr.tx_lo = int(RATE), carrier_hz
    for streams, output in ((sdr._rxadc, False), (sdr._txdac, True)):
        streams.find_channel("voltage0", output).attrs["sampling_frequency"].value = str(int(RATE) // 8)
    tone = sdr._txdac.find_channel("altvoltage0", True).attrs
    tone["frequency"].value, tone["scale"].value = "50000", "0.5"


def pluto_settings(address):
    """All of a Pluto's attributes as a program finds them, and its FPGA's control registers."""
    import iio

    context, found = iio.Context(address), {}
    for device in context.devices:
        found |= {(device.name, name): attribute.value for name, attribute in device.attrs.items()}
        for channel in device.channels:
            side = "out" if channel.output else "in"
            found |= {(device.name, side, channel.id, name): one.value for name, one in channel.attrs.items()}
    found["loopback"] = context.find_device("ad9361-phy").debug_attrs["loopback"].value
    return {key: value.split()[0] for key, value in found.items() if "filter_fir_config" not in key}


LEFTOVERS = {
    "receive oscillator off": lambda sdr: sdr._set_iio_attr("altvoltage0", "powerdown", True, 1),
    "transmit oscillator off": lambda sdr: sdr._set_iio_attr("altvoltage1", "powerdown", True, 1),
    "asleep": lambda sdr: sdr._set_iio_dev_attr_str("ensm_mode", "alert"),
    "loopback": lambda sdr: setattr(sdr, "loopback", 1),
    "no tracking": lambda sdr: sdr._set_iio_attr("voltage0", "bb_dc_offset_tracking_en", False, 0),
    "timestamps": lambda sdr: [one.reg_write(0x800000BC, 2000) for one in (sdr._rxadc, sdr._txdac)],
}


def going_on(radiated):
    return {(one.radio, one.cause, one.low_hz) for one in radiated if one.end_s == np.inf}


def most_spilled(kind, chunk):
    """The samples that one stall can put out of their place: what the device was being handed as it began.

    The monitor's edges are good to 64 samples.
    """
    return {"pluto": chunk + 128, "bladerf2": 2 * 4096 + 128}.get(kind, 0)


def settle(radio):
    chunks = [radio.read()]
    while not radio.ready:
        chunks.append(radio.read())
    return chunks


def newest(radio):
    while not len((chunk := radio.read()).samples):
        pass
    return chunk.index + len(chunk.samples)


def noise_burst(count=4000, seed=0):
    rng = np.random.default_rng(seed)
    spectrum = (np.abs(np.fft.fftfreq(count)) < 0.3) * np.exp(2j * np.pi * rng.random(count))
    burst = np.fft.ifft(spectrum)
    return (0.15 * burst / burst.std()).astype(np.complex64)


def record(radio, first, end):
    """The samples from `first`, which must be the newest, to `end`."""
    samples, at = np.zeros(end - first + radio.max_chunk, np.complex64), first
    while at < end:
        chunk = radio.read()
        assert not chunk.resync and (chunk.index == at or not len(chunk.samples))
        samples[at - first :][: len(chunk.samples)] = chunk.samples
        at += len(chunk.samples)
    return samples


def locate(burst, samples):
    """Where the burst starts, and the share of the energy there that it explains."""
    matches = np.abs(signal.correlate(samples, burst, "valid"))
    at = int(matches.argmax())
    return at, (matches[at] / np.linalg.norm(burst) / np.linalg.norm(samples[at : at + len(burst)])) ** 2


def timing_error(radio, count=4000):
    """Sends a burst as early as is allowed, and gives how many samples late the radio hears it."""
    now, burst = newest(radio), noise_burst(count)
    assert radio.send(now + radio.lead, burst)
    at, share = locate(burst, record(radio, now, now + 2 * radio.lead + count))
    assert share > 0.9
    return at - radio.lead
