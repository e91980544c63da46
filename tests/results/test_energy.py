"""Each node's own power, the energy that it radiates, and the baseline that spends as much."""

from collections import Counter

import numpy as np
import pytest
from support.network import TWO_RELAYS, assert_refused, assert_sound, simulate

from relaylab.channels.model_level import draw_markets
from relaylab.results.explain import wording
from relaylab.sdr.air.air import AirPort
from relaylab.testbed import load_run, load_scenario, replay, run, sweep

pytestmark = pytest.mark.usefixtures("no_charts")
POWERS = {"network.power_db": {"pt0": 2, "ST1": -6}}
SHORT = {"network": {"primaries": 1, "secondaries": 2}, "market.algorithm": "proxy", "frame.per_epoch": 2}


def estimates(result):
    return {(one["tx"], one["rx"]): one for one in next(result.records())["estimates"]}


def test_a_node_s_power_moves_its_links_at_every_level(tmp_path):
    plain, moved = (simulate(tmp_path, TWO_RELAYS | change, epochs=1) for change in ({}, POWERS))
    assert_sound(moved)
    for link, one in estimates(moved).items():
        wanted_db = estimates(plain)[link]["true_db"] + {"PT0": 2, "ST1": -6}.get(link[0], 0)
        assert one["true_db"] == pytest.approx(wanted_db, abs=0.02) and one["snr_db"] == pytest.approx(
            wanted_db, abs=0.7
        )
    before, after = (draw_markets(load_scenario(None, SHORT | change)) for change in ({}, POWERS))
    for name, wanted in {"direct": 2, "first_hop": 2, "second_hop": [0, -6], "own": [0, -6]}.items():
        assert np.allclose(getattr(after, name) - getattr(before, name), wanted)
    # A run's links already have its powers in them.
    for level, settings, more_db in (("model", {}, 0), ("radio", {}, 0), ("model", {"network.power_db.PT0": 5}, 3)):
        again = replay(moved.run_dir, settings, level=level, out=tmp_path / f"{level}{more_db}")
        link = "PT0", "ST0"
        assert estimates(again)[link]["snr_db"] == pytest.approx(estimates(moved)[link]["snr_db"] + more_db, abs=0.5)
        assert load_scenario(again.run_dir).network.power_db == {"PT0": 2 + more_db, "ST1": -6}
    table = replay(moved.run_dir / "links.csv", scenario=moved.run_dir, level="model", out=tmp_path / "table")
    assert estimates(table)[link]["snr_db"] == pytest.approx(estimates(moved)[link]["snr_db"], abs=0.02)


def test_only_senders_of_the_network_have_a_power(cli):
    assert_refused(cli("run", "--set", "network.power_db.PR0=3"), "name a PT or an ST")
    assert_refused(cli("run", "--set", "network.power_db.ST9=3"), "power_db names ST9")
    assert load_scenario(load_scenario(None, POWERS), {"network.secondaries": 1}).network.power_db == {"PT0": 2}


@pytest.mark.parametrize("schedule", ["paper", "continuous"])
def test_energy_is_the_sum_over_the_samples_sent(tmp_path, monkeypatch, schedule):
    sent, write = Counter(), AirPort.write

    def watched(port, band, start, step, samples, cfo_hz, label=""):
        if taken := write(port, band, start, step, samples, cfo_hz, label):
            slot = label.partition(" ")[2]
            use = {"relay": "relaying", "source": "data", "own": "data", "opening": "data"}.get(slot, "control")
            # Transmit SNRs are 5 dB for a PT, 25 for an ST and 35 on the control band.
            power = 1000 if band == 1 else 100 if port.name.startswith("ST") else 1
            sent[port.name, use] += power * np.sum(np.abs(samples.astype(complex)) ** 2) / 1e6
        return taken

    settings = SHORT | POWERS | {"control.schedule": schedule, "frame.symbols": 8000}
    simulate(tmp_path, settings, epochs=1)
    result = simulate(tmp_path, settings, epochs=2, prepare=lambda _: monkeypatch.setattr(AirPort, "write", watched))
    reported = {
        (name, use): getattr(one, use) for name, one in result.energy.items() for use in ("data", "relaying", "control")
    }
    for (name, use), energy in reported.items():
        assert energy == pytest.approx(sent[name, use], rel=1e-4), (name, use)
    assert result.energy["PT0"].bits_per_energy == pytest.approx(
        result.primary_bits / (reported["PT0", "data"] + reported["PT0", "control"])
    )
    assert result.metrics["bits_per_energy"] == pytest.approx(
        (result.primary_bits + result.secondary_bits) / sum(reported.values())
    )
    assert result.metrics["relaying_power"] * result.air_seconds == pytest.approx(
        sent["ST0", "relaying"] + sent["ST1", "relaying"], rel=1e-4
    )
    assert load_run(result.run_dir).energy == result.energy


def test_equal_energy_takes_the_mean_over_the_leases(tmp_path):
    settings = SHORT | POWERS | {"relay.protocol": "df", "relay.tau": "best"}
    result = run(None, settings, epochs=5, out=tmp_path / "run")
    leases = result.leases_table()
    relays = 100 * np.where(leases.secondary == 1, 10**-0.6, 1) / 10**0.2
    wanted_db = 10 * np.log10(np.mean(leases.tau + (1 - leases.tau) * relays))
    assert leases.tau.nunique() > 1 and result.equal_energy_db == pytest.approx(wanted_db, abs=0.006)
    assert "over this run's leases" in wording.goodput_table(stored := load_run(result.run_dir))[2]
    alone = {"network": {"primaries": 1, "secondaries": 0, "primary_snr_db": 7 + wanted_db}, "frame.per_epoch": 2}
    assert stored.equal_energy_goodput_bps == result.equal_energy_goodput_bps
    assert result.equal_energy_goodput_bps == pytest.approx(
        run(None, alone, epochs=5, out=tmp_path / "alone").primary_goodput_bps, rel=0.02
    )


def test_a_run_that_is_cut_short_has_only_its_plain_baseline(tmp_path):
    def stop(done, total):
        if done == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(None, SHORT | POWERS, epochs=5, out=tmp_path, progress=stop)
    result = load_run(tmp_path)
    assert result.alone_goodput_bps and result.equal_energy_goodput_bps is None
    assert "this one was cut short" in wording.goodput_table(result)[2]


def test_leasing_pays_at_equal_power_and_not_with_strong_relays(tmp_path):
    over = {"network.secondary_snr_db": [5, 35]}
    result = sweep("when-leasing-pays", over, runs=1, epochs=60, workers=1, out=tmp_path)
    means = {(row.point["network.secondary_snr_db"], row.metric): row.mean for row in result.rows}
    assert means[5, "gain_at_equal_energy"] == pytest.approx(means[5, "primary_rate"] / means[5, "alone_rate"])
    assert means[5, "gain_at_equal_energy"] > 3 and means[35, "gain_at_equal_energy"] < 0.6
    assert result.table(1)[0][-1] == "gain_at_equal_energy"
    assert any("mean over each run's own leases" in note for note in result.notes)


def test_without_leases_there_is_no_mean_over_them(tmp_path):
    result = run(None, SHORT | POWERS | {"market.secondary_min_rate": 1000}, epochs=1, out=tmp_path)
    assert result.alone_goodput_bps == result.primary_goodput_bps and result.equal_energy_goodput_bps is None
    assert "nothing was leased" in wording.goodput_table(result)[2]


def test_shannon_s_best_tau_can_be_sent(tmp_path):
    """The second hop is weaker than the direct link, so the formula wants all of the slot for the first."""
    settings = {"market.rates": "shannon", "relay": {"protocol": "df", "tau": "best"}, "control.schedule": "paper"}
    settings |= {"network.links": {"PT0-PR0": 15, "ST0-PR0": 14, "PT0-ST0": 25}, "market.algorithm": "fixed"}
    settings |= {"market.leases": [{"primary": 0, "secondary": 0, "price": 0.1, "share": 0.8}]}
    result = run("small", settings, epochs=1, out=tmp_path)
    assert list(result.leases_table().tau) == [0.95] and result.primary_goodput_bps > 100e3
