"""DC, spurs and IQ images, as a node meets them after it has retuned to the network's carrier."""

import numpy as np
import pytest
from support.sounding import FAULTS, SPS, burst, noise, rrc, spoiled, window

from relaylab.estimation import PilotEstimator, pilot_symbols
from relaylab.estimation.interference import without_tones

SYMBOLS = pilot_symbols(1024, 3)
SENT, ESTIMATOR = burst(SYMBOLS), PilotEstimator(SYMBOLS, rrc(), SPS)


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize(("snr_db", "echo"), [(-10, 0), (0, 0), (15, 0), (30, 0), (25, 0.316j)])
def test_a_reading_stays_at_the_cramer_rao_bound(fault, snr_db, echo, size):
    rng, errors = np.random.default_rng(100 + snr_db), []
    for _ in range(size(60, 1000)):
        clean = window(rng, SENT, snr_db, rng.uniform(8, 56), rng.uniform(-1e-3, 1e-3), echo, rng.uniform(1, 2))
        errors.append(ESTIMATOR.measure(spoiled(rng, clean, fault), 1e-3).snr_db - snr_db)
    bound_db = 10 / np.log(10) * np.sqrt((2 / 10 ** (snr_db / 10) + 1) / 1024)
    # What an echo leaves beyond the fitted taps reads 0.1 dB low.
    assert np.sqrt(np.mean(np.square(errors))) < 1.3 * bound_db + (0.1 if echo else 0)


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_alone_is_no_link(fault):
    rng = np.random.default_rng(0)
    found = (ESTIMATOR.measure(spoiled(rng, noise(rng, len(SENT) + 64), fault), 1e-3) for _ in range(30))
    assert {one.bound for one in found} == {"floor"}


@pytest.mark.parametrize("count", [64, 333, 5000, 150_000])
def test_tones_go_and_all_else_stays(count):
    rng = np.random.default_rng(count)
    clean = noise(rng, count).astype(np.complex64)
    assert without_tones(clean) is clean
    tone = 30 * np.exp(2j * np.pi * 0.1234 * np.arange(count))
    # Fitting a tone's size, phase and frequency takes 1.5 samples' worth of the noise, in each of up to three pieces.
    assert np.sum(np.abs(without_tones((clean + tone).astype(np.complex64)) - clean) ** 2) < 12
