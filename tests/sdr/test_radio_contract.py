"""What every Radio promises. The Pluto and the USRP are virtual devices behind the real vendor libraries."""

import numpy as np
import pytest
from support.radios import PLAN, locate, newest, noise_burst, ready_radio, record, timing_error

from relaylab.sdr import Channeliser, RadioError


@pytest.fixture(params=["simulated", "pluto", "usrp"])
def radio(request):
    if request.param != "simulated":
        request.getfixturevalue("pluto_library" if request.param == "pluto" else "soapy_module")
    with ready_radio(request.param) as (radio, _):
        yield radio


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


def test_bad_samples_and_a_closed_radio_are_refused(radio):
    with pytest.raises(ValueError, match="finite"):
        radio.send(10**9, np.array([np.nan], np.complex64))
    radio.close()
    radio.close()
    assert not radio.ready and not radio.send(10**9, noise_burst())
    with pytest.raises(RadioError, match="closed"):
        radio.read()
