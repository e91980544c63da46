"""Faults that users of the devices have reported. Each is survived, or named."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support.radios import (
    PERMIT,
    RATE,
    device,
    newest,
    noise_burst,
    ready_radio,
    settings_for,
    settle,
    timing_error,
    virtual_lab,
)

from relaylab.sdr import RadioError, SettingsError, TransmitPermit, TransmitRefusedError, open_radio
from relaylab.sdr.virtual import Warts

pytestmark = pytest.mark.usefixtures("pluto_library", "soapy_module")
BOTH = pytest.mark.parametrize("kind", ["pluto", "usrp"])


def read_until(radio, condition):
    return next(chunk for chunk in (radio.read() for _ in range(500)) if condition(chunk))


@pytest.mark.parametrize("fault", ["stall", "drop"])
def test_a_pluto_that_lost_samples_says_so_keeps_silent_and_learns_its_offset_again(fault):
    with ready_radio("pluto") as (radio, virtual):
        virtual.script(10_000, fault, 1_000_000 if fault == "stall" else 777)
        chunk = read_until(radio, lambda chunk: chunk.resync)
        assert radio.faults()["overflows"] == 1 and radio.faults()["underflows"] == (fault == "stall")
        assert not radio.send(chunk.index + 10 * radio.lead, noise_burst())
        settle(radio)
        assert abs(timing_error(radio)) <= 1


@BOTH
def test_after_an_underflow_the_count_holds_and_no_more_has_spilled_than_is_reported(kind):
    with device(kind) as (lab, virtual), open_radio(settings_for(lab), PERMIT) as radio:
        settle(radio)
        begun_s, at = lab.seconds, newest(radio) + radio.lead
        radio.send(at, noise_burst(200_000))
        virtual.script(radio.lead, "late", 400_000)
        while (chunk := radio.read()).index < at + 1_000_000:
            assert not chunk.resync
        bursts = [one for one in lab.radiated() if one.band == 0 and one.start_s > begun_s]
        slot_end_s = bursts[0].start_s + 200_100 / RATE
        spilled = RATE * sum(max(one.end_s - max(one.start_s, slot_end_s), 0) for one in bursts)
        assert radio.faults()["underflows"] == 1
        assert spilled <= radio.faults()["spilled_samples"] == (radio.max_chunk if kind == "pluto" else 0)
        assert radio.ready and abs(timing_error(radio)) <= 1


def test_the_virtual_pluto_has_the_reported_warts():
    import adi

    with device("pluto") as (lab, virtual):
        sdr = adi.Pluto(lab.addresses["a"])
        sdr.gain_control_mode_chan0 = "manual"
        sdr.rx_hardwaregain_chan0 = 30
        sdr.sample_rate = 2_000_000
        assert sdr.rx_hardwaregain_chan0 == 71
        sdr.rx_hardwaregain_chan0, sdr.rx_lo, sdr.rx_buffer_size = 30, 915_000_000, 8192
        quiet = np.abs(sdr.rx()).max()
        sdr.tx_lo = 915_000_000
        assert max(np.abs(sdr.rx()).max() for _ in range(3)) > 5 * quiet
        sdr.rx_buffer_size = 100
        assert len(sdr.rx()) == 8192
        sdr._rxadc.reg_write(0x80000088, 4)
        virtual.script(0, "stall", 100_000)
        for _ in range(3):
            sdr.rx()
        assert sdr._rxadc.reg_read(0x80000088) == 4
        sdr.rx_destroy_buffer()


def test_a_pluto_keeps_its_gain_through_the_rate_change():
    with ready_radio("pluto") as (radio, _):
        assert (radio.readback["rx_gain_db"], radio.readback["tx_gain_db"]) == (30, -30)


def test_a_process_that_used_a_pluto_exits_without_a_crash():
    with device("pluto") as (lab, _):
        code = f"from support.radios import *\nwith open_radio({settings_for(lab)!r}, PERMIT) as radio: settle(radio)"
        done = subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[1])
    assert done.returncode == 0


def test_a_pluto_that_cannot_hear_itself_says_so():
    with (
        pytest.raises(RadioError, match="does not hear its own transmitter"),
        ready_radio("pluto", Warts(tx_loss_db=80)),
    ):
        pass


def test_plutos_that_start_together_and_drown_each_other_all_learn_their_offsets():
    names = "abcdef"
    with virtual_lab(names, snr_db=45) as lab, ExitStack() as stack, ThreadPoolExecutor(len(names)) as pool:
        for name in names:
            lab.add_pluto(name)
        radios = [stack.enter_context(open_radio(settings_for(lab, name), PERMIT)) for name in names]

        def start(radio):
            with radio:
                settle(radio)
            return radio.readback["stream_offset_samples"]

        assert all(0 < offset < 50_000 for offset in pool.map(start, radios))


def test_a_usrp_that_times_out_for_ever_after_an_overflow_is_reopened():
    with ready_radio("usrp") as (radio, virtual):
        virtual.script(10_000, "wedge")
        chunk = read_until(radio, lambda chunk: chunk.gap)
        faults = radio.faults()
        assert (faults["reopened_streams"], faults["lost_samples"], chunk.resync) == (1, chunk.gap, False)
        assert abs(timing_error(radio)) <= 1


def test_a_usrp_counts_exactly_the_samples_that_it_lost():
    with ready_radio("usrp") as (radio, virtual):
        virtual.script(10_000, "drop", 777)
        assert read_until(radio, lambda chunk: chunk.gap).gap == 777
        assert radio.faults()["overflows"] == 1


@pytest.mark.parametrize("samples", [5000, -(10**7)])
def test_a_usrp_whose_clock_jumps_resynchronises(samples):
    with ready_radio("usrp") as (radio, virtual):
        before = newest(radio)
        virtual.script(10_000, "jump", samples)
        assert read_until(radio, lambda chunk: chunk.resync).index >= before
        assert abs(timing_error(radio)) <= 1


def test_a_coerced_rate_is_used_as_it_reads_back():
    with ready_radio("usrp", sample_rate=2.1e6) as (radio, _):
        assert radio.sample_rate == pytest.approx(32e6 / 15) != RATE
        assert abs(timing_error(radio)) <= 1


def test_shared_references_lock():
    with ready_radio("usrp", clock="external", pps=True) as (radio, _):
        assert radio.readback["ref_locked"] and radio.readback["time_source"] == "external"
        assert abs(timing_error(radio)) <= 1


@pytest.mark.parametrize(
    ("kind", "warts", "changes", "cause"),
    [
        ("usrp", Warts(ignores=("gain",)), {}, "rx_gain_db was set to 30 and reads back as 0"),
        ("usrp", Warts(ignores=("antenna",)), {"rx_antenna": "TX/RX"}, "rx_antenna was set to TX/RX"),
        ("usrp", Warts(reference=False), {"clock": "external"}, "10 MHz cable"),
        ("usrp", Warts(reference=False), {"pps": True}, "PPS cable"),
        ("usrp", None, {"rx_antenna": "RX9"}, "RX9"),
        ("pluto", None, {"serial": "1234"}, "swapped"),
        ("pluto", None, {"rx_gain_db": 99}, "refused a setting"),
    ],
)
def test_a_setting_that_does_not_hold_is_named(kind, warts, changes, cause):
    with device(kind, warts) as (lab, virtual):
        with pytest.raises(RadioError, match=cause):
            open_radio(settings_for(lab, **changes), PERMIT)
        assert virtual.samples_sent == 0


@BOTH
def test_without_a_permit_the_device_sees_no_sample_and_its_transmitter_is_at_most_switched_off(kind):
    with device(kind) as (lab, virtual), open_radio(settings_for(lab)) as radio:
        settle(radio)
        assert not radio.send(newest(radio) + 2 * radio.lead, noise_burst())
        for _ in range(30):
            radio.read()
    written = [entry for entry in virtual.log if entry[0].startswith("tx")]
    assert virtual.log and written == [("tx powerdown", "1"), ("tx powerdown", "0")] * (kind == "pluto")
    assert virtual.samples_sent == 0


@BOTH
@pytest.mark.parametrize(
    ("permit", "cause"),
    [
        (TransmitPermit(((902e6, 915.4e6),), 60), "allowed_hz"),
        (TransmitPermit(((915e6, 928e6),), 60), "allowed_hz"),
        (TransmitPermit((), 60), "allowed_hz"),
        (replace(PERMIT, max_gain_db=-40), "over the cap"),
    ],
)
def test_beyond_the_permit_the_device_sees_nothing_at_all(kind, permit, cause):
    with device(kind) as (lab, virtual), pytest.raises(TransmitRefusedError, match=cause):
        open_radio(settings_for(lab), permit)
    assert not virtual.log and virtual.samples_sent == 0


@BOTH
def test_an_exception_leaves_the_radio_silent(kind):
    with device(kind) as (lab, virtual):
        with pytest.raises(ZeroDivisionError), open_radio(settings_for(lab), PERMIT) as radio:
            settle(radio)
            radio.send(newest(radio) + radio.lead, noise_burst(500_000))
            for _ in range(20):
                radio.read()
            assert not virtual.silent
            raise ZeroDivisionError
        assert virtual.silent


@BOTH
def test_a_device_that_goes_away_is_named(kind):
    with device(kind) as (lab, _), open_radio(settings_for(lab)) as radio:
        settle(radio)
        lab.close()
        with pytest.raises(RadioError, match="a stopped answering"):
            read_until(radio, lambda chunk: False)


@pytest.mark.parametrize(("kind", "module", "mend"), [("pluto", "adi", "pip install"), ("usrp", "SoapySDR", "apt")])
def test_a_missing_library_comes_with_the_way_to_install_it(kind, module, mend, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with device(kind) as (lab, _), pytest.raises(RadioError, match=mend):
        open_radio(settings_for(lab))


@pytest.mark.parametrize("address", ["", "ip:", "usb: "])
def test_an_empty_address_never_reaches_the_library(address, monkeypatch):
    monkeypatch.setitem(sys.modules, "adi", None)
    with device("pluto") as (lab, _), pytest.raises(SettingsError, match="never searches"):
        open_radio(settings_for(lab, address=address))
