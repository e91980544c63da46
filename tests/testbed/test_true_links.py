"""Whole runs against the truth of the simulated air: what nodes estimate, and what they then deliver."""

from pathlib import Path

import numpy as np
import pytest
from support.network import simulate

from relaylab.testbed import load_scenario
from relaylab.testbed.protocol.plan import Plan
from relaylab.testbed.protocol.rates import slot_bits
from relaylab.testbed.protocol.snrs import working_rate

SHIPPED = sorted(path.stem for path in (Path(__file__).parents[2] / "hardware_configs/scenarios").glob("*.toml"))


def error_db(result):
    """RMS, over the links that are within the estimator's range."""
    made = [e for record in result.records() for e in record["estimates"] if -13 < e["true_db"] < 35]
    return np.sqrt(np.mean([(e["snr_db"] - e["true_db"]) ** 2 for e in made]))


def predicted_bits(plan, record):
    """The primaries' and the secondaries', under the epoch's leases, at the rates that the true SNRs support."""
    true_db = {(e["tx"], e["rx"], e["band"]): e["true_db"] for e in record["estimates"]}
    leases, frames, bits = {lease["primary"]: lease for lease in record["leases"]}, plan.frames, np.zeros(2)
    for p in range(plan.primaries):
        direct_db = true_db[f"PT{p}", f"PR{p}", p]
        if p not in leases:
            bits[0] += plan.modem.direct_bits(direct_db)
            continue
        s, split = leases[p]["secondary"], frames.split(leases[p]["share"])
        hops_db = true_db[f"PT{p}", f"ST{s}", p], true_db[f"ST{s}", f"PR{p}", p]
        if choice := plan.scheme.choose(direct_db, *hops_db, plan.margin_db):
            bits[0] += (frames.count - frames.delay) * slot_bits(split.source_symbols, choice[0])
        if rate := working_rate(plan.code, true_db[f"ST{s}", f"SR{s}", p], plan.margin_db):
            bits[1] += frames.count * slot_bits(split.own_symbols, rate)
    return bits


@pytest.mark.parametrize("name", SHIPPED)
def test_a_shipped_scenario_estimates_its_links_and_delivers_what_they_predict(name, tmp_path, size):
    epochs = size(2, 20)
    result = simulate(tmp_path, (), name, epochs=epochs)
    print(f"{name}: {error_db(result):.2f} dB RMS")
    assert error_db(result) < 1
    if name == "doppler":
        # It is there to show soundings going stale. They predict the data only at the slow end of its sweep.
        result = simulate(tmp_path, {"channel.doppler_hz": 0.05}, name, epochs=epochs)
    plan = Plan(load_scenario(name))
    predicted = sum(predicted_bits(plan, record) for record in result.records())
    delivered = np.array([result.primary_bits, result.secondary_bits])
    print(f"{name}: delivered {delivered / predicted} of the predicted bits")
    assert predicted.all() and delivered == pytest.approx(predicted, rel=0.15)


@pytest.mark.parametrize(
    "faults",
    [
        {"channel.dc_offset_dbfs": -55},
        {"channel.dc_offset_dbfs": -55, "relay.protocol": "df"},
        {"channel.dc_offset_dbfs": -30, "channel.iq_imbalance_db": 1, "channel.iq_phase_deg": 5},
        # The oscillators are then up to 0.9 symbol rates apart.
        {"air.symbol_rate": 50e3},
    ],
    ids=str,
)
def test_small_delivers_the_same_with_poor_radios(faults, tmp_path):
    result = simulate(tmp_path, faults, "small", epochs=2)
    assert error_db(result) < 0.5
    assert (result.primary_bits, result.secondary_bits) == (205_120, 97_440)
