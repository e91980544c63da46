"""What the primaries get without secondaries: really run in simulation, and a checked model on radios."""

import subprocess
import sys
import tempfile
from contextlib import closing

import psutil
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from support.labs import until
from support.network import BRIEF, simulate

from relaylab.lab.virtual import open_lab
from relaylab.nodes.plan import Plan
from relaylab.results.baselines import ModelledBaselines
from relaylab.results.energy import EqualEnergy, scenarios_power
from relaylab.results.events import Started
from relaylab.results.explain import wording
from relaylab.results.summary import Tally
from relaylab.testbed import InputError, load_run, load_scenario, replay, sweep
from relaylab.testbed.on_radios import LabWorld
from relaylab.testbed.simulation import baselines

TINY = BRIEF | {"network.primaries": 1, "network.secondaries": 1, "market.algorithm": "proxy"}
PULSES = {"kind": "interferer", "position": [2, 2], "band": 0, "power_db": 20, "duty_cycle": 0.1, "period_s": 0.02}
HARD = {
    "a negative margin": {"modem.margin_db": -2},
    "few pilots": {"estimation.pilots": 64},
    "lost control packets": {"control.extra_loss": 0.5},
    "pulses": {"events": [PULSES], "channel.fading": "none", "network.primary_snr_db": 15},
    "doppler": {"channel.fading": "doppler", "channel.doppler_hz": 20, "network.primary_snr_db": 15},
}
SCENARIOS = st.fixed_dictionaries(
    {"seed": st.integers(0, 99), "network.primaries": st.integers(1, 2), "network.primary_snr_db": st.just(12)},
    optional={
        "channel.fading": st.sampled_from(["doppler", "rician", "static", "none"]),
        "channel.echo_db": st.just(-3),
        "channel.shadowing_db": st.just(4),
        "channel.phase_noise_hz": st.just(5),
        "market.algorithm": st.sampled_from(["paper", "central"]),
        "market.rates": st.just("shannon"),
        "relay": st.just({"protocol": "df", "tau": 0.6}),
        "control.extra_loss": st.sampled_from([0.2, 0.5]),
        "control.transport": st.just("zmq"),
        "modem.margin_db": st.just(-2),
        "modem.rate": st.just("qpsk-1/2"),
        "estimation.pilots": st.just(64),
        "air.turnaround_ms": st.just(2),
        "network.timekeeper": st.sampled_from(["ST0", "PR0"]),
        "traffic.ST0": st.just({"kind": "poisson", "rate_bps": 2000}),
        "behaviour.ST0.relays": st.just(0.5),
        "events": st.sampled_from(
            [
                [{"kind": "leave", "node": "SR0", "epoch": 1}, PULSES],
                [{"kind": "move", "node": "PR0", "waypoints": [[1, 1]], "epoch": 1}],
                [{"kind": "leave", "node": "PR0", "at_s": 0.07, "until_s": 0.1}],
            ]
        ),
    },
)


def bits(result, key):
    return [[user[key] for user in record["primaries"]] for record in result.records()]


@settings(max_examples=12, suppress_health_check=list(HealthCheck))
@given(SCENARIOS)
def test_a_baseline_is_a_separate_run_without_secondaries(changes):
    scenario = load_scenario(None, TINY | changes, epochs=3)
    with tempfile.TemporaryDirectory() as folder:
        leasing = simulate(folder, (), scenario, baselines="within")
        alone = simulate(folder, {"network.secondaries": 0}, scenario)
        assert bits(leasing, "alone_bits") == bits(alone, "delivered_bits")
    assert (leasing.alone_goodput_bps, leasing.alone_rate_outage, leasing.alone_outage) == (
        alone.primary_goodput_bps,
        alone.rate_outage,
        alone.outage,
    )


def test_at_equal_energy_it_is_that_run_with_stronger_pts(tmp_path):
    leasing = simulate(tmp_path, TINY, epochs=4, baselines="within")
    assert leasing.equal_energy_db == 17.03
    stronger = simulate(tmp_path, TINY | {"network.secondaries": 0, "network.primary_snr_db": 5 + 17.0329}, epochs=4)
    assert bits(leasing, "equal_energy_bits") == bits(stronger, "delivered_bits") != bits(leasing, "alone_bits")
    assert load_run(leasing.run_dir).equal_energy_goodput_bps == stronger.primary_goodput_bps


@pytest.mark.parametrize("case", HARD)
def test_a_run_without_secondaries_is_its_own_alone(tmp_path, case):
    result = simulate(tmp_path, TINY | HARD[case] | {"network.secondaries": 0}, epochs=3, baselines="within")
    assert result.alone_goodput_bps == result.primary_goodput_bps and result.equal_energy_goodput_bps is None


def test_secondaries_can_be_taken_out_of_any_scenario():
    alone = load_scenario("small", ["network.secondaries=0"])
    assert alone.network.links == {"PT0-PR0": -3}
    assert set(load_scenario("classroom", ["Network.Secondaries=1"]).network.positions) == {
        *("PT0", "PR0", "PT1", "PR1", "ST0", "SR0")
    }
    with pytest.raises(InputError, match="links names ST0"):
        load_scenario("small", ["network.secondaries=0", "network.links.ST0-PR0=3"])


def test_equal_energy_is_null_where_the_powers_are_not_known(tmp_path, no_charts):
    stated = simulate(tmp_path, {"frame.per_epoch": 1}, "small", epochs=1, baselines="within")
    assert (stated.equal_energy_goodput_bps, stated.equal_energy_db) == (None, None) and stated.alone_goodput_bps
    assert "network.links states all of PT0's links" in wording.goodput_table(load_run(stated.run_dir))[2]
    assert scenarios_power(load_scenario(None, {"network.links.PT0-PR0": -10})) == 20
    again = replay(simulate(tmp_path, TINY, epochs=1).run_dir, out=tmp_path / "again")
    assert again.equal_energy_goodput_bps is None and "come from a run" in again.details["baselines"]["no_equal_energy"]
    swept = sweep("small", ["market.budget=1"], level="model", runs=1, epochs=2, out=tmp_path / "sweep")
    assert "equal_energy_rate" not in swept.metrics and "no baseline at equal energy" in swept.notes[-1]
    assert "times that of sending alone (" in swept.verdict[-1] and "equal energy" not in swept.verdict[-1]


def test_a_virtual_lab_knows_its_powers_on_a_moving_channel(pluto_library):
    scenario = load_scenario(None, TINY | {"channel.fading": "doppler", "frame.per_epoch": 8})
    with open_lab("virtual", scenario) as lab:
        model = LabWorld(lab.fit(scenario), lab).baselines()
    model.epoch(record := {"primaries": []})
    assert record["equal_energy_db"] == 17.03


def test_a_baseline_sends_the_test_pattern_and_runs_no_users_algorithm():
    flows = {"PT0": {"udp_in": 1, "udp_out": 2}, "PT1": {"tun_in": "a", "tun_out": "b"}}
    alone = baselines.alone(load_scenario(None, {"traffic": flows, "market.algorithm": "mine.py:Mine"}))
    assert (alone.traffic, alone.market.algorithm, alone.network.secondaries) == ({}, "paper", 0)


def test_there_is_none_if_only_a_secondary_can_keep_time(tmp_path):
    gone = [{"kind": "leave", "node": node, "epoch": 1} for node in ("PT0", "PR0")]
    result = simulate(tmp_path, TINY | {"events": gone}, epochs=1, baselines="within")
    assert result.alone_goodput_bps is None and "no node could keep time" in wording.goodput_table(result)[2]


@pytest.mark.parametrize(("node", "known"), [("PT0", True), ("ST0", False)])
def test_a_users_channel_that_needs_a_secondary_costs_only_the_baselines(tmp_path, node, known):
    weaker = f" def block_fading(self, n):\n  return super().block_fading(n) / (1 + self.radios.index({node!r}))"
    (tmp_path / "mine.py").write_text(f"from relaylab.sdr import Channel\nclass Mine(Channel):\n{weaker}")
    changes = TINY | {"channel.fading": f"{tmp_path / 'mine.py'}:Mine"}
    result = simulate(tmp_path, changes, epochs=2, baselines="beside")
    assert result.status == "complete"
    if known:
        alone = simulate(tmp_path, changes | {"network.secondaries": 0}, epochs=2)
        assert result.alone_goodput_bps == alone.primary_goodput_bps > 0
    else:
        assert result.alone_goodput_bps is None and "mine.py, line 4" in result.details["baselines"]["no_alone"]


@pytest.fixture
def in_a_process(monkeypatch):
    monkeypatch.setattr(baselines, "_WORTH_A_PROCESS", 0)
    monkeypatch.setattr(baselines, "usable_cores", lambda: 2)


def helpers(parent):
    return [child for child in parent.children() if baselines.__name__ in child.cmdline()]


@pytest.mark.usefixtures("in_a_process")
def test_another_process_gives_the_same_and_the_wait_for_it_is_not_the_runs(tmp_path, monkeypatch):
    within = simulate(tmp_path, TINY, epochs=2, baselines="within")
    seen = []

    def epoch(self, record, add=baselines.SimulatedBaselines.epoch):
        seen.extend(psutil.Process().children())
        add(self, record)
        self.spent_s += 1e6

    monkeypatch.setattr(baselines.SimulatedBaselines, "epoch", epoch)
    beside = simulate(tmp_path, TINY, epochs=2, baselines="beside")
    assert list(beside.records()) == list(within.records()) and beside.wall_seconds < -1e6
    assert seen and not helpers(psutil.Process())


@pytest.mark.usefixtures("in_a_process")
def test_a_run_outlives_the_process_of_its_baselines():
    running = baselines.SimulatedBaselines(load_scenario(None, TINY), 20.0, None, beside=True, paced=False)
    with closing(running):
        until(lambda: helpers(psutil.Process()))[0].kill()
        running.hear(Started("simulated"))
        running.epoch(record := {"primaries": [{}]})
    assert record == {"primaries": [{}]} and "ended early" in running.details["no_alone"]


def test_the_process_ends_with_a_parent_that_is_killed():
    code = f"""
import {baselines.__name__} as baselines, time
from relaylab.testbed import load_scenario
baselines.usable_cores = lambda: 2
running = baselines.SimulatedBaselines(load_scenario(epochs=10**6), 20.0, None, beside=True, paced=False)
print(flush=True)
time.sleep(600)
"""
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE) as parent:
        parent.stdout.readline()
        (child,) = until(lambda: helpers(psutil.Process(parent.pid)))
        parent.kill()
    until(lambda: not child.is_running() or child.status() == psutil.STATUS_ZOMBIE, 120)


def test_a_sweep_runs_them_once_for_each_seed_and_setting(tmp_path, monkeypatch, no_charts):
    made, simulated = [], baselines._simulated
    monkeypatch.setattr(baselines, "_simulated", lambda *job: made.append(job[0]) or simulated(*job))
    over = {"network.primary_snr_db": [10, 15], "market.algorithm": ["paper", "proxy"]}
    result = sweep(None, over, TINY, runs=2, epochs=1, workers=1, out=tmp_path)
    assert len(made) == len({(one.seed, one.network.primary_snr_db) for one in made}) == 4
    runs = [simulate(tmp_path, (), one).primary_goodput_bps for one in made]
    weak, strong = (runs[0] + runs[2]) / 2, (runs[1] + runs[3]) / 2
    means = [row.mean for row in result.rows if row.metric == "alone_goodput_bps"]
    assert means == pytest.approx([weak, weak, strong, strong]) and weak < strong


def modelled(result):
    """What a lab would make of the same epochs."""
    scenario, tally = load_scenario(result.run_dir), Tally()
    model = ModelledBaselines(scenario, Plan(scenario), EqualEnergy(scenario, scenarios_power(scenario)).gain_db)
    for record in result.records():
        for estimate in record["estimates"]:
            estimate["true_db"] = None
        model.epoch(record)
        tally.add(record)
    return tally.result(result.run_dir, {"world": "", "status": "", "details": {"baselines": model.details}})


MILD = {
    "block fading": {"network.primary_snr_db": 15},
    "no fading": {"network.primary_snr_db": 12, "channel.fading": "none"},
    "an echo": {"network.primary_snr_db": 15, "channel.echo_db": -6},
    "a pinned rate": {"network.primary_snr_db": 18, "modem.rate": "qpsk-1/2"},
}


@pytest.mark.parametrize("case", [*MILD, *HARD])
def test_the_model_for_radios_is_within_a_tenth_or_null(tmp_path, size, case):
    result = simulate(tmp_path, TINY | (MILD | HARD)[case], epochs=size(10, 100), baselines="within")
    model = modelled(result)
    for name in ("alone_goodput_bps", "equal_energy_goodput_bps"):
        print(case, name, getattr(model, name), getattr(result, name))
        assert getattr(model, name) in (None, pytest.approx(getattr(result, name), rel=0.1))
    assert (model.alone_goodput_bps is None) == (case in HARD)
    assert ("over 10% off" if case in HARD else "Alone is modelled") in wording.goodput_table(model)[2]
