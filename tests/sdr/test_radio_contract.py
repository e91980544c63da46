"""What every Radio and every Driver promises.

The Pluto and the USRP are virtual devices behind the real vendor libraries. The toy is a driver from another package.
A ZeroMQ radio has no device: it is held to what a Radio promises here, and to the rest in `test_zmq.py`.
To hold a new driver to the contract, add it to `KINDS`, and its virtual device to `support.radios`.
"""

import json
import math
import socket
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest
from pydantic import TypeAdapter
from support.radios import (
    PERMIT,
    PLAN,
    RATE,
    TOY,
    add_device,
    locate,
    newest,
    noise_burst,
    offer_drivers,
    ready_radio,
    record,
    settings_for,
    settle,
    timing_error,
    virtual_lab,
)

from relaylab.sdr import (
    Channeliser,
    Driver,
    RadioError,
    SettingsError,
    TransmitPermit,
    TransmitRefusedError,
    find_driver,
    open_radio,
)
from relaylab.sdr.device import Readback
from relaylab.sdr.drivers.opening import BUILT_IN, check_settings, silence_radio
from relaylab.sdr.errors import SilenceError

# Each kind of device, and its driver's name.
KINDS = {"pluto": "pluto", "usrp": "soapy", "toy": "toy", "limesdr": "lime", "bladerf2": "bladerf"}
# Those that only receive are held to all that needs no transmitter.
ALL_KINDS = KINDS | {"rtl-sdr": "soapy-rx", "hackrf": "hackrf"}
listening = pytest.mark.parametrize("kind", ALL_KINDS, indirect=True)


def provide(request):
    if request.param == "toy":
        offer_drivers(request.getfixturevalue("monkeypatch"), request.getfixturevalue("tmp_path"), toy=TOY)
    elif request.param not in ("simulated", "zmq"):
        request.getfixturevalue("pluto_library" if request.param == "pluto" else "soapy_module")
    return request.param


@pytest.fixture(params=["simulated", "zmq", *KINDS])
def radio(request):
    with ready_radio(provide(request)) as (radio, _):
        yield radio


@pytest.fixture(params=KINDS)
def kind(request):
    return provide(request)


@contextmanager
def two_devices(kind):
    """Yields the lab, and the settings of the device under test and of a witness."""
    with virtual_lab("ab") as lab:
        for name in "ab":
            add_device(lab, kind, name)
        yield lab, *(settings_for(lab, name, driver=ALL_KINDS[kind]) for name in "ab")


def emitted(lab):
    """What left the device under test, but for the leak that a Pluto has from the moment it is plugged in."""
    return [
        one for one in lab.radiated() if one.radio == "a" and (one.cause, one.low_hz) != ("oscillator leak", 2450e6)
    ]


def listen(radio, seconds):
    end = newest(radio) + seconds * RATE
    while newest(radio) < end:
        pass


@pytest.mark.parametrize("radio", ["simulated", "zmq", *ALL_KINDS], indirect=True)
def test_chunks_follow_each_other_within_full_scale(radio):
    at = newest(radio)
    for _ in range(20):
        chunk = radio.read()
        assert (chunk.index, chunk.gap, chunk.resync) == (at, 0, False)
        assert chunk.samples.dtype == np.complex64 and 0 < len(chunk.samples) <= radio.max_chunk
        assert np.abs(chunk.samples.view(np.float32)).max() <= 1
        at += len(chunk.samples)
    assert not any(radio.faults().values())


@pytest.mark.parametrize("count", [1001, 70_000])
def test_a_burst_is_heard_at_the_index_it_was_sent_for(radio, count):
    assert abs(timing_error(radio, count)) <= 1
    assert not any(radio.faults().values())


def test_a_late_burst_is_refused_counted_and_not_sent(radio):
    now, burst = newest(radio), noise_burst()
    assert not radio.send(now + radio.lead - 1, burst)
    assert radio.faults()["late_bursts"] == 1
    assert locate(burst, record(radio, now, now + 3 * radio.lead))[1] < 0.05


def test_overlapping_bursts_add_up(radio):
    now, one, other = newest(radio), noise_burst(seed=1), noise_burst(seed=2)
    assert radio.send(now + radio.lead, one) and radio.send(now + radio.lead, other)
    assert locate(one + other, record(radio, now, now + 2 * radio.lead))[1] > 0.9


def test_strided_double_precision_samples_are_sent_rightly(radio):
    now, burst = newest(radio), noise_burst()
    assert radio.send(now + radio.lead, np.repeat(burst.astype(np.complex128), 2)[::2])
    assert locate(burst, record(radio, now, now + 2 * radio.lead))[1] > 0.9


def test_samples_beyond_full_scale_clip_and_do_not_wrap(radio):
    now, burst = newest(radio), 8 * noise_burst()
    assert radio.send(now + radio.lead, burst)
    assert locate(burst, record(radio, now, now + 2 * radio.lead))[1] > 0.8
    assert radio.faults()["clipped_sent"] > 0


def test_silence_cuts_what_was_queued(radio):
    now = newest(radio)
    radio.send(now + radio.lead, noise_burst(4 * radio.lead))
    while (at := newest(radio)) < now + radio.lead + 1000:
        pass
    quiet = radio.silence()
    assert quiet <= at + radio.lead
    power = np.abs(record(radio, at, quiet + radio.lead)[: quiet + radio.lead - at]) ** 2
    assert power[quiet - at + 50 :].mean() < power[: quiet - at].mean() / 30


def test_its_turnaround_is_within_the_budget(radio):
    assert 0.025 < Channeliser(radio, PLAN).turnaround_s <= 0.05


@pytest.mark.parametrize("radio", ["simulated", "zmq", *ALL_KINDS], indirect=True)
def test_bad_samples_and_a_closed_radio_are_refused(radio):
    with pytest.raises(ValueError, match="finite"):
        radio.send(10**9, np.array([np.nan], np.complex64))
    radio.close()
    radio.close()
    assert not radio.ready and not radio.send(10**9, noise_burst())
    with pytest.raises(RadioError, match="closed"):
        radio.read()


def test_every_built_in_driver_is_held_to_this_contract():
    assert set(BUILT_IN) <= {"zmq", *ALL_KINDS.values()}


@listening
def test_a_driver_takes_its_devices_address_from_a_lab_file(kind):
    with two_devices(kind) as (_, settings, _):
        driver = find_driver(settings.driver)
        assert driver.address_of(f" {settings.address} ", None, "", False) == settings.address
        check_settings(settings, PERMIT if driver.can_transmit else None)


@pytest.mark.parametrize("address", ["", "  "])
@listening
def test_a_driver_never_searches_for_a_radio(kind, address, monkeypatch):
    with two_devices(kind) as (_, settings, _):
        driver = find_driver(settings.driver)
        monkeypatch.setattr(driver, "__init__", lambda *_: pytest.fail("it was about to connect"))
        with pytest.raises(SettingsError, match=r"^ needs .*address.*; relaylab never searches for radios$"):
            driver.address_of(address, None, "", False)
        with pytest.raises(SettingsError, match=r"^a needs an address.*; relaylab never searches for radios$"):
            open_radio(replace(settings, address=address))


@listening
def test_an_address_at_which_nothing_answers_is_named(kind, monkeypatch):
    monkeypatch.setattr("relaylab.sdr.drivers.soapy._OPENING_PAUSE_S", 0)
    with two_devices(kind) as (_, settings, _), socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = settings.address.rstrip("0123456789") + str(deaf.getsockname()[1])
        with pytest.raises(RadioError, match=f"^a: .*{address}"):
            open_radio(replace(settings, address=address))


@pytest.mark.parametrize("kind", ["zmq", *ALL_KINDS], indirect=True)
def test_a_driver_says_what_it_can_do(kind):
    driver = find_driver(ALL_KINDS.get(kind, kind))
    assert (driver.radiates, driver.stepped_by) == ((False, "flowgraph") if kind == "zmq" else (True, ""))
    flags = driver.can_transmit, driver.timestamps, driver.full_duplex, driver.emits_while_opening
    assert issubclass(driver, Driver) and all(type(flag) is bool for flag in flags)
    assert 0 < driver.opening_s < math.inf and driver.offset_mend[:2] in ("", ", ")


def test_lost_samples_are_counted_with_timestamps_and_break_the_count_without(kind):
    with ready_radio(kind) as (radio, virtual):
        virtual.script(0, "drop", 5000)
        chunks = [radio.read() for _ in range(20)]
        told = sum(chunk.gap for chunk in chunks), sum(chunk.resync for chunk in chunks)
        assert told == ((5000, 0) if radio.timestamps else (0, 1)) and radio.faults()["overflows"] == 1
        settle(radio)
        assert abs(timing_error(radio)) <= 1


@listening
def test_what_is_read_back_crosses_a_process_unchanged(kind):
    with ready_radio(kind) as (radio, virtual):
        back = radio.readback
        assert list(back)[:3] == ["model", "serial", "firmware"] and back["model"] and radio.lockstep
        assert (back["serial"], back["sample_rate"], back["rx_gain_db"]) == (virtual.serial, RATE, 30)
        assert back.get("tx_gain_db") == (radio.settings.tx_gain_db if radio.can_transmit else None)
        assert repr(TypeAdapter(Readback).validate_json(json.dumps(back))) == repr(back)


@pytest.mark.parametrize("permit", [TransmitPermit(((2400e6, 2500e6),), 60), TransmitPermit(PERMIT.ranges_hz, -60)])
def test_settings_beyond_the_permit_never_reach_the_device(kind, permit):
    with two_devices(kind) as (lab, settings, _):
        with pytest.raises(TransmitRefusedError):
            open_radio(settings, permit)
        assert not lab.devices["a"].log


@listening
def test_listening_emits_nothing(kind):
    with two_devices(kind) as (lab, settings, _):
        with open_radio(settings) as radio:
            settle(radio)
            assert not radio.transmits and not radio.send(newest(radio) + radio.lead, noise_burst())
            listen(radio, 0.2)
            assert radio.faults()["refused_bursts"] == 1
        assert emitted(lab) == [] and lab.devices["a"].samples_sent == 0


def test_opening_emits_only_if_the_driver_says_so_and_within_the_permit(kind):
    with two_devices(kind) as (lab, settings, _), open_radio(settings, PERMIT) as radio:
        assert bool(emitted(lab)) == radio.emits_while_opening
        assert all(one.low_hz >= 902e6 and one.high_hz <= 928e6 for one in emitted(lab))


def test_closing_silences_a_radio_in_the_middle_of_a_burst(kind):
    with two_devices(kind) as (lab, settings, witness):
        with open_radio(settings, PERMIT) as radio:
            settle(radio)
            assert radio.send(newest(radio) + radio.lead, noise_burst(int(RATE)))
            listen(radio, 0.1)
            closing_s = lab.seconds
            assert max(one.end_s for one in emitted(lab) if one.cause == "samples") > closing_s - 1e-3
        assert lab.devices["a"].silent
        with open_radio(witness) as other:
            listen(other, 0.3)
        assert max(one.end_s for one in emitted(lab)) < closing_s + 2 * settings.turnaround_s < lab.seconds


def test_a_radio_that_cannot_be_silenced_says_so(kind):
    with ready_radio(kind) as (radio, virtual):
        virtual.refuse("powerdown" if kind == "pluto" else "gain")
        with pytest.raises(SilenceError, match=r"^a MAY STILL BE TRANSMITTING"):
            radio.close()


def test_a_radio_is_silenced_without_being_set_up(kind):
    with two_devices(kind) as (lab, settings, _):
        silence_radio(settings, PERMIT)
        virtual = lab.devices["a"]
        assert virtual.silent and emitted(lab) == []
        least_db = {"pluto": -89.75, "limesdr": -12, "bladerf2": -23}.get(kind, 0)
        assert [float(value) for name, value in virtual.log if "gain" in name] == [least_db]
