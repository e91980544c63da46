"""A Pluto among other programs: what they left in it, what they do to it meanwhile, and what they find afterwards."""

import errno
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from support.labs import until
from support.radios import (
    LEFTOVERS,
    PERMIT,
    device,
    going_on,
    leave_transmitting,
    newest,
    noise_burst,
    pluto_settings,
    ready_radio,
    settings_for,
    settle,
    timing_error,
)

from relaylab.sdr import RadioError, open_radio
from relaylab.sdr.virtual import Warts

pytestmark = pytest.mark.usefixtures("pluto_library")
TX_GAIN = "ad9361-phy", "out", "voltage0", "hardwaregain"
TX_OFF = "ad9361-phy", "out", "altvoltage1", "powerdown"
PERMITS = pytest.mark.parametrize("permit", [None, PERMIT], ids=["listening", "transmitting"])


def another_program(address):
    import adi

    return adi.Pluto(address)


@PERMITS
def test_a_second_command_is_refused_and_told_who_holds_the_radio(permit):
    with ready_radio("pluto") as (first, virtual):
        written = list(virtual.log)
        with pytest.raises(RadioError, match=rf"(?s)a is in use by `.*` \(process {os.getpid()}, as its radio a\)"):
            open_radio(first.settings, permit)
        assert list(virtual.log) == written and abs(timing_error(first)) <= 1
        first.close()
        open_radio(first.settings, permit).close()


@PERMITS
@pytest.mark.parametrize("side", ["rx", "tx"])
def test_a_pluto_that_another_program_streams_through_is_left_alone(side, permit, monkeypatch):
    monkeypatch.setattr("relaylab.sdr.drivers.pluto_streams._BUSY_S", 0)
    with device("pluto") as (lab, virtual):
        other = another_program(lab.addresses["a"])
        other._rx_init_channels() if side == "rx" else other.tx(np.zeros(1024, complex))
        written = list(virtual.log)
        with pytest.raises(RadioError, match="a is busy: close the program"):
            open_radio(settings_for(lab), permit)
        assert list(virtual.log) == written
        other.rx_destroy_buffer(), other.tx_destroy_buffer()


def test_busy_is_known_by_its_number_in_any_language(monkeypatch):
    monkeypatch.setattr(os, "strerror", lambda number: "Gerät belegt" if number == errno.EBUSY else "?")
    monkeypatch.setattr("iio._strerror", os.strerror, raising=False)
    with device("pluto", Warts(busy=True)) as (lab, _), pytest.raises(RadioError, match="close the program that holds"):
        open_radio(settings_for(lab))


def test_a_mac_is_told_why_a_plutos_network_does_not_answer(monkeypatch):
    with device("pluto") as (lab, _):
        settings = settings_for(lab)
    __import__("adi")
    monkeypatch.setattr(sys, "platform", "darwin")
    with pytest.raises(RadioError, match="usb_ethernet_mode = ncm"):
        open_radio(settings)


@pytest.mark.parametrize("change", [{"tx_lo": 433_000_000}, {"rx_lo": 433_000_000}, {"sample_rate": 3_000_000}])
def test_a_pluto_that_is_retuned_under_a_run_stops_transmitting_and_says_so(change):
    with ready_radio("pluto") as (radio, virtual):
        radio.send(newest(radio) + radio.lead, noise_burst(2_000_000))
        setattr(another_program(radio.settings.address), *next(iter(change.items())))
        # Twice the time between two looks at the device.
        with pytest.raises(RadioError, match="another program has changed") as error:
            for _ in range(round(0.2 * radio.sample_rate / radio.max_chunk)):
                radio.read()
        radio.close()
        assert error.value.lasting and virtual.silent and pluto_settings(radio.settings.address)[TX_OFF] == "1"


@pytest.mark.parametrize("leftover", LEFTOVERS)
def test_what_another_program_left_is_set_right_and_then_put_back(leftover):
    with device("pluto") as (lab, _):
        LEFTOVERS[leftover](other := another_program(lab.addresses["a"]))
        found, stamps = pluto_settings(lab.addresses["a"]), other._rxadc.reg_read(0x800000BC)
        with open_radio(settings_for(lab), PERMIT) as radio:
            settle(radio)
            assert abs(timing_error(radio)) <= 1
            quiet = np.concatenate([radio.read().samples for _ in range(3)])
            assert abs(quiet.mean()) < 0.002 and np.abs(quiet).max() < 0.02
        assert pluto_settings(lab.addresses["a"]) == found | {TX_GAIN: "-89.750000"}
        assert other._rxadc.reg_read(0x800000BC) == stamps


@pytest.mark.parametrize("leftover", LEFTOVERS)
def test_a_listener_wakes_a_pluto_without_an_emission_and_leaves_it_as_it_was(leftover):
    with device("pluto") as (lab, _):
        leave_transmitting(lab.addresses["a"])
        LEFTOVERS[leftover](other := another_program(lab.addresses["a"]))
        other.tx_hardwaregain_chan0 = -80
        found, before = pluto_settings(lab.addresses["a"]), lab.radiated()
        with open_radio(settings_for(lab)) as radio:
            assert lab.devices["a"]._chip.hearing and abs(settle(radio)[-1].samples.mean()) < 0.002
            assert all(one.end_s < np.inf for one in lab.radiated())
        assert pluto_settings(lab.addresses["a"]) == found and going_on(lab.radiated()) == going_on(before)


def test_a_tone_that_was_only_switched_off_is_not_started_by_the_check_for_other_programs():
    with device("pluto") as (lab, _):
        other = another_program(lab.addresses["a"])
        tone = other._txdac.find_channel("altvoltage0", True).attrs
        for permit in (None, PERMIT):
            tone["raw"].value, tone["scale"].value = "0", "0.5"
            open_radio(settings_for(lab), permit).close()
        assert "tone generator" not in {one.cause for one in lab.radiated()}


def test_a_listener_puts_nothing_back_under_a_program_that_has_come_meanwhile():
    with device("pluto") as (lab, _):
        with open_radio(settings_for(lab)):
            other = another_program(lab.addresses["a"])
            other.tx_lo, other.tx_hardwaregain_chan0 = 915_000_000, -60
            theirs = pluto_settings(lab.addresses["a"])
        assert pluto_settings(lab.addresses["a"]) == theirs


def test_a_tone_that_was_set_during_a_run_does_not_play_after_it():
    with ready_radio("pluto") as (radio, virtual):
        other = another_program(radio.settings.address)
        other._txdac.find_channel("altvoltage0", True).attrs["scale"].value = "0.5"
        radio.close()
        assert virtual.silent


def test_the_next_program_can_transmit_after_a_clean_exit():
    with device("pluto") as (lab, virtual):
        with open_radio(settings_for(lab), PERMIT) as radio:
            settle(radio)
        assert virtual.silent
        other = another_program(lab.addresses["a"])
        other.tx_hardwaregain_chan0 = -30
        other._txdac.find_channel("altvoltage0", True).attrs["scale"].value = "0.5"
        assert any(one.cause == "tone generator" and one.end_s == np.inf for one in lab.radiated())


def test_a_second_transmitter_is_turned_down_and_its_tone_stopped():
    with device("pluto", Warts(transmitters=2)) as (lab, virtual):
        other = another_program(lab.addresses["a"])
        other._txdac.find_channel("altvoltage6", True).attrs["scale"].value = "0.5"
        with open_radio(settings_for(lab), PERMIT) as radio:
            settle(radio)
            assert other._get_iio_attr("voltage1", "hardwaregain", True) == -89.75
        assert virtual.silent and not [r for r in lab.radiated() if r.cause == "tone generator" and r.low_hz < 2e9]


@pytest.mark.parametrize("running", [True, False], ids=["while it runs", "as it closes"])
def test_after_a_timeout_it_is_silenced_through_a_new_connection(running):
    """On the old one, each late reply would answer the next request."""
    with ready_radio("pluto") as (radio, virtual), ThreadPoolExecutor(1) as pool:
        radio._sdr.ctx.set_timeout(200)
        with virtual._barrier.lock:
            ending = pool.submit(partial(radio._guard, radio._look_at_flags) if running else radio.close)
            until(lambda: not radio._in_step)
        if running:
            with pytest.raises(RadioError, match="a stopped answering"):
                radio.read()
            radio.close()
        ending.result()
        until(lambda: not virtual.streaming)
        found = pluto_settings(radio.settings.address)
        assert (found[TX_GAIN], found[TX_OFF], radio.faults()["underflows"]) == ("-89.750000", "1", 0)
