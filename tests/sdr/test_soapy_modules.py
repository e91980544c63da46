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
