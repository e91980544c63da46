"""Each channel model, as a scenario makes it, against its own statistics."""

import numpy as np
import pytest
from scipy import special, stats

from relaylab.channels.geometry import mean_snr_db
from relaylab.channels.model_level import draw_markets
from relaylab.channels.models import make_channel
from relaylab.sdr import Air, BandPlan, Impairments
from relaylab.testbed import load_scenario

# The r.m.s. delay spreads of 3GPP's taps, in seconds.
SPREADS = {"EPA": 43e-9, "EVA": 357e-9, "ETU": 991e-9}
IDEAL = Impairments(oscillator_ppm=0, start_spread_s=0, delay_spread_symbols=0, turnaround_s=0, noise_dbfs=-80)
FLAT = {"network.path_loss_exponent": 0, "network.primary_snr_db": 0, "network.secondary_snr_db": 0}


def scenario_of(settings=None, epochs=1, **channel):
    """Every link has a mean SNR of 1."""
    return load_scenario(None, FLAT | {"control.snr_db": 0, "channel": channel} | (settings or {}), epochs=epochs)


def snrs_by_block(scenario, blocks):
    """[block, band, pair]"""
    channel, found = make_channel(scenario), []
    tx, rx = np.triu_indices(len(channel.radios), 1)
    for block in range(blocks):
        channel.next_block(block)
        snrs = np.abs(channel.gains(block)) ** 2
        assert np.allclose(snrs, snrs.swapaxes(1, 2))
        found.append(snrs[:, tx, rx])
    return np.array(found)


def k_factor_db(snrs):
    """By the first two moments of the power."""
    sight = np.sqrt(1 - snrs.var() / snrs.mean() ** 2)
    return 10 * np.log10(sight / (1 - sight))


@pytest.mark.parametrize("where", ["rician", "rician-doppler", "model level"])
@pytest.mark.parametrize("k_db", [0, 6, 15])
def test_rician_fading_has_its_k_factor(where, k_db, size):
    if where == "model level":
        snrs = 10 ** (draw_markets(scenario_of(epochs=size(3000, 30_000), fading="rician", k_factor_db=k_db)).own / 10)
    else:
        blocks = size(100, 1000) if where == "rician" else size(15, 100)
        snrs = snrs_by_block(scenario_of(fading=where, k_factor_db=k_db, doppler_hz=7.3), blocks)
    print(f"{where}: K = {k_db} dB measures {k_factor_db(snrs):.2f} dB, mean {snrs.mean():.3f}, of {snrs.size:,}")
    assert snrs.mean() == pytest.approx(1, abs=0.03)
    # The moments tell little about a weak line of sight.
    assert k_factor_db(snrs) == pytest.approx(k_db, abs=0.3 if k_db else 1)
    k = 10 ** (k_db / 10)
    assert stats.kstest(2 * (k + 1) * snrs.ravel(), stats.ncx2(2, 2 * k).cdf).statistic < 0.02


@pytest.mark.parametrize("k_db", [None, 6])
def test_moving_fading_crosses_levels_as_often_as_rice_says(k_db, size):
    fading, k = ("doppler", 0) if k_db is None else ("rician-doppler", 10 ** (k_db / 10))
    channel, seconds = make_channel(scenario_of(fading=fading, k_factor_db=k_db, doppler_hz=20)), size(10, 100)
    links = [(band, "PT0", rx) for band in range(3) for rx in channel.radios[1:]]
    sizes = np.abs([channel.variation(*link, 0.0, 5e-4, 2000 * seconds) for link in links])
    for level_db in (-10, -3, 0, 3):
        rho = 10 ** (level_db / 20)
        rate = np.sum((sizes[:, :-1] < rho) & (sizes[:, 1:] >= rho)) / (seconds * len(links))
        bessel = special.i0(2 * rho * np.sqrt(k * (k + 1)))
        theory = np.sqrt(2 * np.pi * (k + 1)) * 20 * rho * np.exp(-k - (k + 1) * rho**2) * bessel
        print(f"{fading} at {level_db} dB: {rate:.2f} crossings a second, and {theory:.2f} in theory")
        assert rate == pytest.approx(theory, rel=0.08)


def test_shadowing_is_normal_in_db_the_same_on_all_bands_and_held_as_stated(size):
    draws = size(60, 1000)
    shadows = 10 * np.log10(snrs_by_block(scenario_of(fading="none", shadowing_db=8, shadowing_epochs=3), 3 * draws))
    drawn = shadows[::3, 0]
    assert np.allclose(shadows, np.repeat(drawn, 3, axis=0)[:, None])
    print(f"shadowing of 8 dB measures {drawn.std():.2f} dB about {drawn.mean():.2f}, of {drawn.size:,}")
    assert drawn.std() == pytest.approx(8, rel=0.03) and drawn.mean() == pytest.approx(0, abs=0.3)
    assert stats.kstest(drawn.ravel() / 8, "norm").statistic < 0.02
    assert abs(np.corrcoef(drawn[:-1].ravel(), drawn[1:].ravel())[0, 1]) < 0.04
    once = 10 * np.log10(snrs_by_block(scenario_of(fading="none", shadowing_db=8), 5))
    assert np.allclose(once, drawn[0])


@pytest.mark.parametrize("fading", ["block", "doppler", "rician", "rician-doppler"])
def test_shadowing_and_new_means_multiply_any_fading(fading):
    shadows = snrs_by_block(scenario_of(fading="none", shadowing_db=8, shadowing_epochs=1), 2)
    keys = {"fading": fading, "delay_line": "ETU" if fading == "rician" else None}
    both = scenario_of(shadowing_db=8, shadowing_epochs=1, **keys)
    assert snrs_by_block(both, 2) == pytest.approx(shadows * snrs_by_block(scenario_of(**keys), 2))
    plain, raised = make_channel(both), make_channel(both)
    plain.next_block(0.0)
    raised.next_block(0.0, 5 * 10 ** (mean_snr_db(both) / 10))
    assert raised.snr(0, "PT0", "ST1", 0.3) == pytest.approx(5 * plain.snr(0, "PT0", "ST1", 0.3))


def test_shadowing_at_model_level(size):
    epochs = size(2000, 20_000)
    plain, shadowed = (draw_markets(scenario_of(epochs=epochs, shadowing_db=db)) for db in (None, 8))
    shadows = {name: getattr(shadowed, name) - values for name, values in vars(plain).items()}
    print(f"shadowing of 8 dB at model level measures {shadows['first_hop'].std():.2f} dB")
    assert [values.std() for values in shadows.values()] == pytest.approx([8] * 5, rel=0.04)
    assert np.allclose(shadows["own"][:, 0], shadows["own"][:, 1])
    assert np.allclose(shadows["second_hop"], shadows["second_hop_mean"])
    held = draw_markets(scenario_of(epochs=7, fading="none", shadowing_db=8, shadowing_epochs=3)).direct[:, 0]
    assert (np.diff(held) != 0).tolist() == [False, False, True, False, False, True]


def spread_of(delays, powers):
    return np.sqrt(np.cov(delays, aweights=powers, ddof=0))


@pytest.mark.parametrize("name", SPREADS)
@pytest.mark.parametrize("fading", ["block", "doppler"])
def test_the_taps_of_a_delay_line_are_independent_and_have_its_spread(name, fading, size):
    scenario = scenario_of({"network.secondaries": 0}, fading=fading, delay_line=name, doppler_hz=7.3)
    channel, taps = make_channel(scenario), []
    links = [(band, "PT0", rx) for band in range(3) for rx in channel.radios[1:]]
    for block in range(size(200, 2000)):
        channel.next_block(block)
        taps += [channel.path_variation(*n, block, block, 0, 1)[:, 0] * np.sqrt(channel.snr(*n, block)) for n in links]
    taps, powers = np.array(taps), np.array(scenario.channel.taps())[:, 1]
    delays_s = np.array(channel.paths(*links[0], IDEAL, 0)).real[:, 0] / scenario.air.symbol_rate
    spread_s = spread_of(delays_s, np.mean(np.abs(taps) ** 2, axis=0))
    print(f"{name}, {fading}: the taps spread over {spread_s * 1e9:.1f} ns")
    assert spread_s == pytest.approx(SPREADS[name], rel=0.04)
    assert (
        np.abs(taps.conj().T @ taps / len(taps) / np.sqrt(np.outer(powers, powers)) - np.eye(len(powers))).max() < 0.1
    )
    assert stats.kstest((np.abs(taps) ** 2 / powers).ravel(), "expon").statistic < 0.02


@pytest.mark.parametrize(("name", "symbol_rate"), [("EPA", 2e7), ("EVA", 2e6), ("ETU", 5e5)])
def test_the_air_has_the_delay_spread_and_each_draws_true_snr(name, symbol_rate, size):
    """From received samples alone: a path adds its delay's square to the second moment of a received pulse."""
    settings = {"network.primaries": 1, "network.secondaries": 0, "network.primary_snr_db": 65}
    settings |= {"air.symbol_rate": symbol_rate, "air.band_spacing_hz": 2 * symbol_rate}
    channel = make_channel(scenario_of(settings, delay_line=name))
    air = Air(BandPlan(2, symbol_rate, 2 * symbol_rate, 2.4e9), channel, IDEAL)
    # One root-raised-cosine pulse, with an energy of 1 at two samples a symbol.
    slope = np.clip((np.abs(np.fft.fftfreq(128, 0.5)) - 0.325) / 0.35, 0, 1)
    matched = np.cos(np.pi / 2 * slope)
    pulse = np.roll(np.fft.ifft(matched), 48)
    pulse = (pulse / np.linalg.norm(pulse)).astype(np.complex64)
    heard, errors_db = [], []
    for block in range(size(1500, 10_000)):
        start, seconds = 1024 * (block + 1), 1024 * (block + 0.5) / air.plan.band_rate
        channel.next_block(seconds)
        assert air.port("PT0").write(0, start, 1.0, pulse, 0.0)
        air.port("PR0").advance(start + 512)
        heard.append(np.abs(air.port("PR0").read(0, start, 1.0, 128, 0.0)) ** 2 / 1e-8 - 1)
        errors_db.append(10 * np.log10(2 * heard[-1].sum() / channel.snr(0, "PT0", "PR0", seconds)))
        air.forget(seconds)
    times_s, profile = np.arange(128) / air.plan.band_rate, np.maximum(np.mean(heard, axis=0), 0)
    spread_s = np.sqrt(spread_of(times_s, profile) ** 2 - spread_of(times_s, np.abs(pulse) ** 2) ** 2)
    worst_db = np.percentile(np.abs(errors_db), 99)
    print(f"{name} at {symbol_rate:g} sym/s through the air: {spread_s * 1e9:.1f} ns; 99% within {worst_db:.3f} dB")
    assert spread_s == pytest.approx(SPREADS[name], rel=0.05)
    assert worst_db < 0.15
    assert 2 * profile.sum() == pytest.approx(10**6.5, rel=0.07)
