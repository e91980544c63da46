"""The simulated air does what it says."""

import numpy as np
import pytest
from scipy import special, stats
from support.sdr_signals import aligned, burst, db, fit, power

from relaylab.sdr import Air, BandPlan, Channel, Impairments, SettingsError

PLAN = BandPlan(2, 500e3, 1e6, 2.4e9)
COUNT, START = 8192, 50_000


def make_air(snr_db=20, **faults):
    channel = Channel("abc", 2, 10 ** (snr_db / 10), "none")
    return Air(PLAN, channel, Impairments(**{"delay_spread_symbols": 0} | faults), seed=1)


def hear(air, tx="a", rx="b", band=0, tuned=True):
    start, step, cfo_hz = aligned(PLAN, air.clock(tx), air.clock(rx), band, START)
    air.port(rx).advance(10 * START)
    return air.port(rx).read(band, start, step, COUNT, cfo_hz * tuned)


@pytest.mark.parametrize("snr_db", [0, 20, 40])
def test_a_link_has_its_snr_between_independent_clocks(snr_db):
    air = make_air(snr_db, oscillator_ppm=25)
    assert air.port("a").write(0, START, 1.0, burst(COUNT), 0.0)
    assert fit(hear(air), burst(COUNT))[1] == pytest.approx(snr_db, abs=0.4)
    assert fit(hear(air, tuned=False), burst(COUNT))[1] < snr_db - 10
    assert db(power(hear(air, band=1))) == pytest.approx(-62, abs=0.3)


def test_bursts_on_one_band_collide():
    air = make_air(30)
    air.port("a").write(0, START, 1.0, burst(COUNT), 0.0)
    air.port("c").write(0, START - 20_000, 1.0, burst(60_000, seed=5), 0.0)
    assert fit(hear(air), burst(COUNT))[1] == pytest.approx(0, abs=1)


def test_a_radio_is_deaf_on_every_band_while_it_sends():
    air = make_air()
    air.port("b").write(1, START, 1.0, burst(1000), 0.0)
    air.port("b").advance(2 * START)
    samples = air.port("b").read(0, START - 100, 1.0, 1200, 0.0)
    assert not samples[100:1100].any() and samples[:100].any() and samples[1100:].any()


def test_a_burst_inside_the_turnaround_is_late_and_the_future_cannot_be_read():
    port = make_air().port("a")
    assert not port.write(0, port.now + 999, 1.0, burst(64), 0.0) and port.faults() == {"late_bursts": 1}
    assert port.write(0, port.now + 1000, 1.0, burst(64), 0.0)
    with pytest.raises(ValueError, match="arrived"):
        port.read(0, port.now, 1.0, 100, 0.0)


def test_converters_round_and_clip():
    air = make_air(80, adc_bits=6)
    air.port("a").write(0, START, 1.0, burst(COUNT), 0.0)
    values = hear(air, tuned=False).view(np.float32) * 32
    assert (values.min(), values.max()) == (-32, 31) and np.allclose(values, values.round(), atol=1e-3)


@pytest.mark.parametrize(
    ("fault", "limit_db"),
    [
        ({"echo_db": -10}, 10.5),
        ({"iq_phase_deg": 5}, 27),
        ({"dc_offset_dbfs": -35}, 10),
        ({"delay_spread_symbols": 0.25}, None),
        ({"phase_noise_hz": 10}, None),
    ],
    ids=str,
)
def test_each_impairment_limits_a_receiver_that_ignores_it(fault, limit_db):
    air = make_air(40, oscillator_ppm=0, **fault)
    air.port("a").write(0, START, 1.0, burst(COUNT), 0.0)
    snr_db = fit(hear(air), burst(COUNT))[1]
    assert snr_db < 35 if limit_db is None else snr_db == pytest.approx(limit_db, abs=1.5)


def test_block_fading_is_rayleigh_and_static_fading_stands_still():
    def powers(fading):
        channel = Channel("ab", 1, 2.0, fading)
        return [(channel.next_block(block), channel.snr(0, "a", "b", block))[1] for block in range(2000)]

    assert stats.kstest(powers("block"), stats.expon(scale=2).cdf).pvalue > 0.01
    assert len(set(powers("static"))) == 1


def test_doppler_fading_has_clarkes_correlation():
    channel = Channel([str(n) for n in range(60)], 1, 1.0, "doppler", doppler_hz=10)
    pairs = np.triu_indices(60, 1)
    for lag_s in (0.005, 0.02, 0.038, 0.06):
        correlation = np.mean((channel.gains(0.0)[0] * channel.gains(lag_s)[0].conj())[pairs]).real
        assert correlation == pytest.approx(special.j0(2 * np.pi * 10 * lag_s), abs=0.08)


def test_a_band_plan_beyond_a_devices_rate_is_refused():
    with pytest.raises(SettingsError, match="samples/s"):
        PLAN.check_rate(2e6)
