"""Whole runs against the truth of the simulated air: what nodes estimate, and what they then deliver."""

from functools import partial
from pathlib import Path

import numpy as np
import pytest
from support.network import PAPER, simulate

from relaylab.estimation.snr import to_db
from relaylab.matching import RelayTerms
from relaylab.nodes.events import Began
from relaylab.nodes.ladder import working_rate
from relaylab.nodes.plan import Plan
from relaylab.nodes.rates import expected_bits
from relaylab.nodes.relays.scheme import load_scheme
from relaylab.results.record import way_of
from relaylab.testbed import load_scenario

SHIPPED = sorted(path.stem for path in (Path(__file__).parents[2] / "hardware_configs/scenarios").glob("*.toml"))


def error_db(result):
    """RMS, over the links that are within the estimator's range."""
    made = [e for record in result.records() for e in record["estimates"] if -13 < e["true_db"] < 35]
    return np.sqrt(np.mean([(e["snr_db"] - e["true_db"]) ** 2 for e in made]))


class TrueLinks:
    """Listens to a run, and then knows every link's SNR at any moment of it."""

    def follow(self, simulator):
        self._simulator, self._began_s = simulator, {}
        return self

    def hear(self, event):
        if isinstance(event, Began):
            self._began_s[event.epoch] = self._simulator.seconds(event.epoch, 0)

    def epoch(self, record):
        pass

    def in_frames_db(self, record, link):
        """In the middle of each data frame. Frames among the next epoch's slots keep this one's block of fading."""
        plan, (tx, rx, band) = self._simulator.plan, link
        own = plan.schedule.own_frames(record["rounds"])
        middles = (own.at(n % own.frames) + plan.frames.length / 2 for n in range(frame_count(plan, record)))
        times_s = (self._began_s[record["epoch"]] + at / plan.band_rate for at in middles)
        return [to_db(self._simulator.air.channel.snr(band, tx, rx, at_s)) for at_s in times_s]


def frame_count(plan, record):
    return record["primaries"][0].get("frames", plan.frames.count)


def predicted_bits(plan, record, truth):
    """The primaries' and the secondaries', under the epoch's leases.

    The rates are those that the true SNRs support at the soundings. What arrives goes by those in the data frames.
    """
    # Echoes cost what the equaliser says that they do.
    true_db = {
        (e["tx"], e["rx"], e["band"]): e["true_db"] - (e["snr_db"] - e["effective_snr_db"]) * (e["bound"] is None)
        for e in record["estimates"]
    }
    leases, frames, bits = {lease["primary"]: lease for lease in record["leases"]}, plan.frames, np.zeros(2)
    later_db, count = partial(truth.in_frames_db, record), frame_count(plan, record)
    for p in range(plan.primaries):
        direct = f"PT{p}", f"PR{p}", p
        if p not in leases:
            bits[0] += expected_bits(frames.symbols, count, plan.phy.modem.rate_for(true_db[direct]), later_db(direct))
            continue
        protocol, tau = way_of(record, leases[p])
        scheme = load_scheme(RelayTerms(protocol=protocol, tau=tau), plan.phy.code)
        s, split = leases[p]["secondary"], frames.split(leases[p]["share"], tau)
        first, second, own = (f"PT{p}", f"ST{s}", p), (f"ST{s}", f"PR{p}", p), (f"ST{s}", f"SR{s}", p)
        if choice := scheme.choose(true_db[direct], true_db[first], true_db[second], plan.phy.margin_db):
            fresh = count - frames.delay * ("lead_share" not in record["primaries"][p])
            hops_db = later_db(direct)[:fresh], later_db(first)[:fresh], later_db(second)[-fresh:]
            combined_db = scheme._as_one_link_db(choice[1], *map(np.array, hops_db)).tolist()
            bits[0] += expected_bits(split.source_symbols, fresh, choice[0], combined_db)
        if rate := working_rate(plan.phy.code, true_db[own], plan.phy.margin_db):
            bits[1] += expected_bits(split.own_symbols, count, rate, later_db(own))
    return bits


@pytest.mark.long
@pytest.mark.parametrize("name", SHIPPED)
def test_a_shipped_scenario_estimates_its_links_and_delivers_what_they_predict(name, tmp_path, size):
    epochs, truth = size(2, 20), TrueLinks()
    result = simulate(tmp_path, (), name, epochs=epochs, observer=truth.follow)
    print(f"{name}: {error_db(result):.2f} dB RMS")
    assert error_db(result) < 1
    if name == "doppler":
        # It is there to show soundings going stale. They tell the rates only at the slow end of its sweep.
        result = simulate(tmp_path, {"channel.doppler_hz": 0.05}, name, epochs=epochs, observer=truth.follow)
    plan = Plan(load_scenario(name))
    predicted = sum(predicted_bits(plan, record, truth) for record in result.records())
    opening_bits = sum(user.get("opening_bits", 0) for record in result.records() for user in record["primaries"])
    delivered = np.array([result.primary_bits - opening_bits, result.secondary_bits])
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
    # With 16 dB, the combined SNR lies within 0.05 dB of a rate's threshold.
    clear = PAPER | {"network.links.PT0-ST0": 16.8, "relay.protocol": faults.get("relay.protocol", "af")}
    result = simulate(tmp_path, clear | faults, "small", epochs=2)
    assert error_db(result) < 0.5
    clean = simulate(tmp_path, clear, "small", epochs=2)
    expected = 370_720 if "relay.protocol" in faults else 330_240, 96_320
    assert (result.primary_bits, result.secondary_bits) == (clean.primary_bits, clean.secondary_bits) == expected
