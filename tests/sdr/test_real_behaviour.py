"""What the vendors' source says that the devices do. Each is shown with the bare library, and then mended."""

import logging
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest
from support.radios import (
    PERMIT,
    RATE,
    device,
    leave_transmitting,
    locate,
    newest,
    noise_burst,
    ready_radio,
    record,
    settings_for,
    settle,
    timing_error,
    virtual_lab,
)

from relaylab.sdr import RadioError, SettingsError, open_radio
from relaylab.sdr.virtual import Warts

pytestmark = pytest.mark.usefixtures("pluto_library", "soapy_module")
TX, RX, END_BURST, HAS_TIME = 0, 1, 2, 4


def tones(lab, cause):
    return [one.low_hz for one in lab.radiated() if one.cause == cause]


def sent(lab):
    """When samples first and last left the port, in samples of true time."""
    bursts = [one for one in lab.radiated() if one.cause == "samples"]
    return min(one.start_s for one in bursts) * RATE, max(one.end_s for one in bursts) * RATE


@pytest.mark.parametrize(
    ("mode", "change", "hz"),
    [
        ("auto", {"sample_rate": 30_720_000}, {2.45e9}),
        ("manual", {"rx_rf_bandwidth": 2_000_000}, {2.45e9}),
        ("auto", {"rx_rf_bandwidth": 18_000_000, "tx_lo": 2_460_000_000}, set()),
        ("auto", {"tx_lo": 915_000_000}, {915e6}),
        ("manual_tx_quad", {"sample_rate": 2_000_000, "tx_rf_bandwidth": 2_000_000, "tx_lo": 915_000_000}, set()),
    ],
)
def test_a_pluto_calibrates_with_a_tone_at_its_present_frequency(mode, change, hz):
    import adi

    with device("pluto") as (lab, _):
        sdr = adi.Pluto(lab.addresses["a"])
        sdr._ctrl.attrs["calib_mode"].value = mode
        for name, value in change.items():
            setattr(sdr, name, value)
        assert set(tones(lab, "calibration")) == hz


def test_a_pluto_left_with_its_divider_and_a_tone_on_shows_both():
    import adi

    with device("pluto") as (lab, _):
        leave_transmitting(lab.addresses["a"], 915_000_000)
        sdr = adi.Pluto(lab.addresses["a"])
        sdr.rx_lo, sdr.rx_buffer_size, sdr.gain_control_mode_chan0 = 915_000_000, 4096, "manual"
        sdr.rx_hardwaregain_chan0, sdr.tx_hardwaregain_chan0 = 30, -30
        spectrum = np.abs(np.fft.fft([sdr.rx() for _ in range(2)][-1]))
        sdr.rx_destroy_buffer()
        assert np.fft.fftfreq(4096, 8 / RATE)[spectrum.argmax()] == pytest.approx(50e3, abs=100)
        assert lab.seconds == pytest.approx(2 * 4096 * 8 / RATE, abs=0.005)


@pytest.mark.parametrize("left_on", [False, True])
def test_a_pluto_is_set_up_with_one_tone_at_its_carrier_and_left_as_it_was_found_but_silent(left_on):
    import adi

    with device("pluto") as (lab, _):
        if left_on:
            leave_transmitting(lab.addresses["a"])
        before = len(lab.radiated())
        with open_radio(settings_for(lab), PERMIT) as radio:
            settle(radio)
            assert abs(timing_error(radio)) <= 1
        sdr = adi.Pluto(lab.addresses["a"])
        assert sdr._ctrl.attrs["calib_mode"].value == "auto"
        assert tones(lab, "calibration").count(915e6) == 1 and 915.05e6 not in tones(lab, "tone generator")
        # The one more is its oscillator's leak, where it was found and at the least gain.
        assert sum(one.low_hz > 2e9 for one in lab.radiated()) == before + 1 and lab.devices["a"].silent
        assert [(one.cause, one.low_hz) for one in lab.radiated() if one.end_s == np.inf] == [
            ("oscillator leak", 2.45e9)
        ]


@contextmanager
def bare_usrp(arguments=""):
    """Yields the lab, the device and its transmit stream, and a function that lets samples pass."""
    import SoapySDR

    with device("usrp") as (lab, _):
        usrp = SoapySDR.Device(lab.addresses["a"] + arguments)
        for side in (TX, RX):
            usrp.setSampleRate(side, 0, RATE)
            usrp.setFrequency(side, 0, 915e6)
        usrp.setHardwareTime(0)
        rx, tx = (usrp.setupStream(side, "CF32", [0]) for side in (RX, TX))
        usrp.activateStream(rx)

        def listen(count):
            samples = np.zeros((count // 2000, 2000), np.complex64)
            assert all(usrp.readStream(rx, [row], 2000).ret == 2000 for row in samples)
            return samples

        try:
            yield lab, usrp, tx, listen
        finally:
            usrp.closeStream(rx), usrp.closeStream(tx), usrp.close()


def test_a_usrp_drops_a_late_frame_and_sends_the_next_at_once_if_it_has_no_time():
    with bare_usrp() as (lab, usrp, tx, listen):
        listen(20_000)
        now = lab.seconds * RATE
        usrp.writeStream(tx, [noise_burst(2000)], 2000, HAS_TIME, 0)
        usrp.writeStream(tx, [noise_burst(1000)], 1000, END_BURST)
        listen(20_000)
        assert usrp.readStreamStatus(tx, 0).ret == -6
        assert sent(lab) == pytest.approx((now + 100, now + 1060), abs=70)


@pytest.mark.parametrize(("arguments", "frames"), [("", 16), (",num_send_frames=128", 128)])
def test_a_b2xx_takes_as_many_frames_as_it_was_opened_with(arguments, frames):
    with bare_usrp(arguments) as (_, usrp, tx, _):
        counts = [usrp.writeStream(tx, [noise_burst(2040)], 2040, HAS_TIME, 10**10, 1000).ret for _ in range(130)]
        assert counts == [2040] * frames + [-1] * (130 - frames)


def test_a_usrp_spikes_on_a_gain_change_in_a_burst_and_has_an_offset_after_its_first_tune():
    with bare_usrp() as (lab, usrp, tx, listen):
        assert abs(listen(20_000).mean()) == pytest.approx(0.05, abs=0.001)
        usrp.writeStream(tx, [noise_burst()], 2000, END_BURST)
        usrp.setGain(TX, 0, 0)
        assert tones(lab, "gain spike") == [915e6]
    with device("usrp") as (lab, _):
        with open_radio(settings_for(lab), PERMIT) as radio:
            assert abs(settle(radio)[-1].samples.mean()) < 0.001
            radio.send(newest(radio) + radio.lead, noise_burst(500_000))
            for _ in range(20):
                radio.read()
        assert sent(lab) and not tones(lab, "gain spike")


def test_b2xxs_that_are_opened_together_without_a_lock_get_in_each_others_way(monkeypatch):
    import SoapySDR

    monkeypatch.setattr("relaylab.sdr.virtual.usrp._CLAIM_S", 2.0)

    def opens(address):
        try:
            return SoapySDR.Device(address)
        except RuntimeError:
            return None

    with virtual_lab("abcd") as lab, ThreadPoolExecutor(4) as pool:
        addresses = [lab.addresses[lab.add_usrp(name).name] for name in "abcd"]
        opened = [usrp for usrp in pool.map(opens, addresses) if usrp]
        assert 0 < len(opened) < 4
        for usrp in opened:
            usrp.close()


def test_a_usrp_finds_a_burst_late_that_begins_at_the_very_end_of_the_last():
    for gap, status in ((0, -6), (1, -1)):
        with bare_usrp() as (_, usrp, tx, listen):
            for at in (20_000, 22_000 + gap):
                usrp.writeStream(tx, [noise_burst(2000)], 2000, HAS_TIME | END_BURST, round(1e9 * at / RATE))
            listen(30_000)
            assert usrp.readStreamStatus(tx, 0).ret == status


def test_bursts_that_come_just_in_time_one_after_another_are_all_sent():
    with ready_radio("usrp") as (radio, _):
        for number in range(40):
            assert radio.send(newest(radio) + radio.lead + 997 * (number % 13), noise_burst(200))
        record(radio, now := newest(radio), now + 2 * radio.lead)
        assert radio.faults()["late_bursts"] == 0


def test_a_usrps_delay_is_taken_out_by_its_setting():
    with ready_radio("usrp", Warts(delay_us=100), tx_delay_s=30e-6) as (radio, _):
        assert timing_error(radio) == pytest.approx(70e-6 * RATE, abs=1)


@pytest.mark.parametrize("late_by", [75_000, 100_000, 400_000])
def test_a_late_usrp_burst_sends_nothing_out_of_its_slot(late_by):
    with device("usrp") as (lab, virtual), open_radio(settings_for(lab), PERMIT) as radio:
        settle(radio)
        now, burst = newest(radio), noise_burst(60_000)
        radio.send(now + radio.lead, noise_burst())
        record(radio, now, now + 2 * radio.lead)
        (on_time, _), at = sent(lab), newest(radio) + radio.lead
        slot = on_time + at - now - radio.lead
        virtual.script(0, "late", late_by)
        assert radio.send(at, burst)
        while newest(radio) < at + 600_000:
            pass
        bursts = [
            (one.start_s * RATE, one.end_s * RATE) for one in lab.radiated() if one.start_s * RATE > on_time + 5000
        ]
        assert all(slot - 150 < start and end < slot + len(burst) + 150 for start, end in bursts)
        assert bool(bursts) == (late_by < 120_000) and radio.faults()["late_bursts"] == 1
        assert radio.faults()["spilled_samples"] == 0 and abs(timing_error(radio)) <= 1


@pytest.mark.parametrize("address", ["driver=uhd,type=usrp2,serial=1", "driver=uhd, type=x300", "driver=uhd,serial=1"])
def test_a_usrp_that_would_be_broadcast_for_is_refused(address, monkeypatch):
    monkeypatch.setitem(sys.modules, "SoapySDR", None)
    with device("usrp") as (lab, _), pytest.raises(SettingsError, match="would broadcast"):
        open_radio(settings_for(lab, address=address))


@pytest.mark.parametrize("kind", ["pluto", "usrp"])
def test_samples_move_while_the_user_works(kind):
    """For ten turnarounds nobody reads. A queued burst goes out in its place, and nothing is lost."""
    with ready_radio(kind) as (radio, _):
        now, burst = newest(radio), noise_burst()
        assert radio.send(now + 3 * radio.lead, burst)
        radio.hold(0.5)
        assert not radio.send(now + 4 * radio.lead, burst)
        assert radio.timing().least_slack_ms == pytest.approx(4 * 40 - 500 - 32, abs=10)
        at, share = locate(burst, record(radio, now, now + 5 * radio.lead))
        assert abs(at - 3 * radio.lead) <= 1 and share > 0.9
        assert {fault: count for fault, count in radio.faults().items() if count} == {"late_bursts": 1}


def test_a_user_who_is_seconds_behind_loses_the_oldest_samples_and_keeps_count():
    with ready_radio("pluto") as (radio, _):
        now = newest(radio)
        radio.hold(2.5)
        chunk = radio.read()
        assert chunk.index - now == chunk.gap == pytest.approx(0.5 * RATE, abs=2 * radio.max_chunk)
        assert radio.faults()["lost_samples"] == chunk.gap and not chunk.resync


@pytest.mark.parametrize(("kind", "setting"), [("pluto", "powerdown"), ("pluto", "hardwaregain"), ("usrp", "gain")])
def test_a_failure_to_silence_is_raised_and_the_other_steps_are_still_taken(kind, setting):
    with ready_radio(kind) as (radio, virtual):
        virtual.refuse(setting)
        with pytest.raises(RadioError, match="a MAY STILL BE TRANSMITTING: could not"):
            radio.close()
        assert not virtual.streaming
        if kind == "pluto":
            assert {"powerdown": ("tx hardwaregain", "-89.75"), "hardwaregain": ("tx powerdown", "1")}[setting] in list(
                virtual.log
            )[-2:]


def test_a_failure_to_silence_does_not_hide_the_error_that_led_to_it(caplog):
    with pytest.raises(ZeroDivisionError), ready_radio("pluto") as (_, virtual):
        virtual.refuse("powerdown")
        raise ZeroDivisionError
    assert [r.levelno for r in caplog.records if "MAY STILL BE TRANSMITTING" in r.getMessage()] == [logging.ERROR]


def test_a_library_call_that_hangs_is_named(monkeypatch):
    monkeypatch.setattr("relaylab.sdr.drivers.streaming._LOCKSTEP_HUNG_S", 0.9)
    with ready_radio("pluto") as (radio, _), pytest.raises(RadioError, match=r"a stopped answering .nothing for 1 s"):
        monkeypatch.setattr(radio, "_fetch", lambda: radio._stopped.wait())
        for _ in range(3):
            radio.read()
