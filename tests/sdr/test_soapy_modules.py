"""Where a LimeSDR, a bladeRF and an RTL-SDR are unlike a USRP, and a device's second channel."""

from dataclasses import replace

import numpy as np
import pytest
from support.radios import (
    PERMIT,
    RATE,
    device,
    locate,
    newest,
    noise_burst,
    ready_radio,
    record,
    settings_for,
    timing_error,
)

from relaylab.sdr import RadioError, SettingsError, TransmitRefusedError, open_radio
from relaylab.sdr.drivers.opening import check_settings
from relaylab.sdr.virtual import Warts

pytestmark = pytest.mark.usefixtures("soapy_module")


def heard_share(radio):
    now, burst = newest(radio), noise_burst()
    assert radio.send(now + radio.lead, burst)
    return locate(burst, record(radio, now, now + 2 * radio.lead))[1]


@pytest.mark.parametrize("kind", ["usrp", "limesdr", "bladerf2"])
def test_every_setting_and_both_streams_go_to_the_chosen_channel(kind):
    with ready_radio(kind, Warts(cabled_channel=1), channel=1) as (radio, virtual):
        assert radio.readback["channel"] == 1 and heard_share(radio) > 0.9
        radio.close()
        assert {name.split()[0] for name, _ in virtual.log} - {"device"} == {"rx1", "tx1"} and virtual.silent
    with ready_radio(kind, Warts(cabled_channel=1)) as (radio, _):
        assert heard_share(radio) < 0.05


@pytest.mark.parametrize(
    ("kind", "changes", "words"),
    [
        ("usrp", {"channel": 2}, "channel = 2, and this relaylab virtual B210 has channels 0 to 1"),
        ("limesdr-mini", {"channel": 1}, "has only channel 0"),
        ("usrp", {"correction_ppm": 3}, "soapy, has no correction_ppm"),
        ("limesdr", {"pps": True}, "remove pps"),
        ("bladerf2", {"clock": "gpsdo"}, "no gpsdo clock; give internal or external"),
        ("bladerf2", {"address": "driver=relaylab_virtual"}, "needs its serial"),
    ],
)
def test_what_a_device_lacks_is_refused(kind, changes, words):
    with device(kind) as (lab, _), pytest.raises((RadioError, SettingsError), match=words):
        open_radio(replace(settings_for(lab), **changes))


@pytest.mark.parametrize(("kind", "source"), [("limesdr", "external"), ("bladerf2", "ref_in")])
def test_an_outside_clock_goes_by_the_modules_name_for_it(kind, source):
    with ready_radio(kind, clock="external") as (radio, virtual):
        assert radio.readback["clock"] == source and ("device clock", source) in virtual.log


def test_an_idle_limesdr_has_no_underflows_and_a_late_burst_is_counted():
    with ready_radio("limesdr") as (radio, virtual):
        now = newest(radio)
        record(radio, now, now + int(0.3 * RATE))
        assert not any(radio.faults().values())
        virtual.script(0, "late", 2 * radio.lead)
        assert heard_share(radio) < 0.05
        record(radio, now := newest(radio), now + 2 * radio.lead)
        assert radio.faults()["late_bursts"] == 1


def test_a_bladerf_sends_bursts_that_follow_each_other_closely():
    with ready_radio("bladerf2", tx_delay_s=30.25e-6) as (radio, _):
        now, starts = newest(radio), [radio.lead + 7001 * n for n in range(12)]
        bursts = [noise_burst(1000, seed) for seed in range(12)]
        assert all(radio.send(now + start, burst) for start, burst in zip(starts, bursts, strict=True))
        samples = record(radio, now, now + starts[-1] + 5000)
        assert [locate(burst, samples)[0] for burst in bursts] == pytest.approx(starts, abs=1)
        assert not any(radio.faults().values())


def test_a_bladerf_that_is_held_up_spills_no_more_than_it_says_and_recovers():
    with ready_radio("bladerf2") as (radio, virtual):
        now = newest(radio)
        assert radio.send(now + radio.lead, noise_burst(radio.lead))
        record(radio, now, now + radio.lead // 2)
        virtual.script(0, "late", 2 * radio.lead)
        samples = record(radio, at := newest(radio), now + 5 * radio.lead)
        after = np.abs(samples[now + 2 * radio.lead + 100 - at :]) ** 2
        spilled = np.count_nonzero(after > 30 * np.median(after))
        assert 1000 < spilled <= radio.faults()["spilled_samples"] <= 2 * 4096
        assert radio.faults()["late_bursts"] == 1 and abs(timing_error(radio)) <= 1


@pytest.mark.parametrize("turnarounds", [0.55, 0.6, 0.65, 0.7, 1.0])
def test_a_bladerf_is_on_time_again_after_a_write_that_was_barely_late(turnarounds):
    with ready_radio("bladerf2") as (radio, virtual):
        virtual.script(0, "late", int(turnarounds * radio.settings.turnaround_s * RATE))
        record(radio, now := newest(radio), now + 2 * radio.lead)
        assert abs(timing_error(radio)) <= 1


def test_an_rtl_sdr_gives_eight_bits_and_takes_no_permit():
    with ready_radio("rtl-sdr") as (radio, _):
        levels = radio.read().samples.view(np.float32) * 128 + 127.4
        assert np.abs(levels - levels.round()).max() < 1e-3 and levels.std() > 0.5
        with pytest.raises(TransmitRefusedError, match="can only receive"):
            open_radio(radio.settings, PERMIT)


def test_an_rtl_sdr_breaks_its_count_on_an_overflow_and_cannot_know_of_a_loss_on_usb():
    with ready_radio("rtl-sdr", stream_arguments="bufflen=8192,buffers=8") as (radio, virtual):
        virtual.script(0, "drop", 5000)
        assert not any(chunk.gap or chunk.resync for chunk in [radio.read() for _ in range(20)])
        virtual.script(0, "stall", 100_000)
        chunks = [radio.read() for _ in range(40)]
        assert sum(chunk.resync for chunk in chunks) == radio.faults()["overflows"] == 1
        assert not any(chunk.gap for chunk in chunks)


def test_a_limesdr_calibrates_once_before_its_transmitter_is_live_and_gives_no_stale_samples():
    with device("limesdr") as (lab, virtual), open_radio(settings_for(lab), PERMIT) as radio:
        assert not virtual.streaming
        assert abs(timing_error(radio)) <= 1
        assert [one.cause for one in lab.radiated()].count("calibration") == 1


@pytest.mark.parametrize(
    ("kind", "changes", "version"),
    [
        ("bladerf2", {"channel": 1}, "SoapyBladeRF newer than 0.4.2"),
        ("bladerf2", {"clock": "external"}, "SoapyBladeRF 0.4.2"),
        ("limesdr", {"clock": "external"}, "LimeSuite newer than 22.09"),
    ],
)
def test_what_an_old_module_lacks_names_the_version_that_has_it(kind, changes, version):
    with pytest.raises(RadioError, match=version), ready_radio(kind, Warts(old_module=True), **changes):
        pass


def test_a_b2xx_that_is_not_found_may_lack_its_images(monkeypatch):
    monkeypatch.setattr("relaylab.sdr.drivers.soapy._OPENING_TRIES", 1)
    with device("usrp") as (lab, _), pytest.raises(RadioError, match=r"uhd_images_downloader.*udev rules"):
        open_radio(settings_for(lab, address=lab.addresses["a"] + ",serial=other"))


@pytest.mark.parametrize("gain_db", [23, 30, 37])
def test_a_hackrf_has_the_gain_that_it_was_asked_for(gain_db):
    """Its module shares a total out in parts that the device rounds down by up to 7 dB, and reads back the total."""

    def noise_db(gain_db):
        with ready_radio("hackrf", rx_gain_db=gain_db) as (radio, _):
            return 20 * np.log10(record(radio, now := newest(radio), now + 50_000)[:50_000].std())

    assert noise_db(gain_db + 20) - noise_db(48) == pytest.approx(gain_db - 28, abs=1.2)


def test_a_hackrf_only_receives_and_needs_its_whole_serial():
    with ready_radio("hackrf") as (radio, virtual):
        assert not any(chunk.gap or chunk.resync for chunk in [radio.read() for _ in range(30)])
        virtual.script(0, "stall", 2_200_000)
        assert sum(radio.read().resync for _ in range(300)) == radio.faults()["overflows"] == 1
        with pytest.raises(TransmitRefusedError, match="can only receive"):
            open_radio(radio.settings, PERMIT)
        with pytest.raises(SettingsError, match="all 32 digits"):
            check_settings(replace(radio.settings, address="driver=hackrf,serial=2a5f3c1b"), None)


def test_a_pluto_is_never_opened_through_soapysdr():
    with device("usrp") as (lab, _), pytest.raises(SettingsError, match='profile = "pluto"'):
        check_settings(settings_for(lab, address="driver=plutosdr,uri=ip:127.0.0.1"), None)
