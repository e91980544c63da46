import numpy as np
import pytest
from support.echoes import over
from support.sounding import SPS, burst, noise, rrc, window

from relaylab.estimation import PilotEstimator, RunningAverage, pilot_symbols

PILOTS = 1024
SYMBOLS = pilot_symbols(PILOTS, 3)
SENT, ESTIMATOR = burst(SYMBOLS), PilotEstimator(SYMBOLS, rrc(), SPS)


def readings(snr_db, trials, **echo):
    rng = np.random.default_rng(100 + snr_db)
    windows = (window(rng, SENT, snr_db, rng.uniform(8, 56), rng.uniform(-1e-3, 1e-3), **echo) for _ in range(trials))
    return [ESTIMATOR.measure(samples, 1e-3) for samples in windows]


@pytest.mark.parametrize("snr_db", range(-10, 31, 5))
def test_the_error_is_near_the_cramer_rao_bound_with_unknown_timing_and_offset(snr_db, size):
    found, snr = readings(snr_db, size(400, 5000)), 10 ** (snr_db / 10)
    bound = np.sqrt((2 * snr + snr**2) / PILOTS)
    ratio = np.sqrt(np.mean([(10 ** (one.snr_db / 10) - snr) ** 2 for one in found])) / bound
    print(f"{snr_db} dB: {ratio:.2f} × the bound")
    assert 0.8 < ratio <= 1.2
    assert np.median([one.std_db for one in found]) == pytest.approx(np.std([one.snr_db for one in found]), rel=0.2)


def test_both_ends_of_the_range_are_marked():
    rng = np.random.default_rng(0)
    assert {ESTIMATOR.measure(noise(rng, len(SENT) + 64), 1e-3).bound for _ in range(200)} == {"floor"}
    assert ESTIMATOR.measure(np.zeros(len(SENT)), 1e-3).snr_db == ESTIMATOR.floor_db == -14
    assert {(one.snr_db, one.bound) for one in readings(42, 5)} == {(35, "ceiling")}


def test_another_nodes_pilot_is_not_mistaken_for_this_one():
    samples = window(np.random.default_rng(0), burst(pilot_symbols(PILOTS, 4)), 30, 30, 0)
    assert ESTIMATOR.measure(samples, 1e-3).bound == "floor"


def test_an_echo_does_not_stall_the_reading():
    assert np.mean([one.snr_db for one in readings(25, 20, echo=0.3j, echo_delay=2)]) == pytest.approx(25, abs=0.5)


def test_an_average_is_linear_and_forgets():
    average = RunningAverage(2)
    assert average.mean_db is None
    for snr_db in (30, 0, 10):
        average.add(snr_db)
    assert average.mean_db == pytest.approx(10 * np.log10(5.5))


@pytest.mark.parametrize(("echo", "late_samples"), [(0.7, 1), (0.7j, 7), (-1, 3), (1.4j, 7.4)])
@pytest.mark.parametrize("snr_db", [0, 30])
def test_a_reading_counts_the_energy_of_every_path(echo, late_samples, snr_db):
    rng, paths = np.random.default_rng(5), (np.array([0, late_samples / 2]), np.array([1, echo]))
    found = [ESTIMATOR.measure(over(rng, SENT * np.sqrt(2), paths, snr_db), 1e-3).snr_db for _ in range(12)]
    assert np.mean(found) == pytest.approx(snr_db, abs=0.25)
