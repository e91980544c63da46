import csv
import json
import subprocess
import sys
from contextlib import ExitStack

import numpy as np
import pytest
from scipy import stats
from support.labs import process, until
from support.network import BRIEF, assert_refused
from support.ports import free_ports

from relaylab.results.grid import parse_grid
from relaylab.results.intervals import interval
from relaylab.results.sweep import read_done
from relaylab.testbed import InputError, load_sweep, sweep

GRID = {"network.secondaries": [2, 3], "market.algorithm": ["paper", "central"]}


def means(result, metric):
    return [row.mean for row in result.rows if row.metric == metric]


def test_a_model_sweep_meets_the_reference_on_the_same_draws_for_every_algorithm(cli, tmp_path):
    over = ("--over", "network.secondaries=2,6", "--over", "market.algorithm=paper, central")
    summary = json.loads(cli("sweep", "paper", *over, "--level", "model", "--json").stdout)
    result = load_sweep(tmp_path / summary["out_dir"])
    paper, central = [row for row in result.rows if row.metric == "primary_utility"][2:]
    assert central.mean == pytest.approx(29.68, abs=0.3) and means(result, "utility_share")[2:] == pytest.approx(
        [0.96, 1], abs=0.004
    )
    assert means(result, "alone_rate")[2] == means(result, "alone_rate")[3]
    assert (
        central.difference_ci_high - central.difference < (central.ci_high - central.mean) / 2
        and paper.difference is None
    )
    # Rayleigh about −7.04 dB: the chance of under 0.1 bit a symbol.
    assert means(result, "alone_promised_outage")[2] == pytest.approx(
        1 - np.exp(-(2**0.1 - 1) / (10**0.5 / 16)), abs=0.015
    )
    assert (
        means(result, "promised_outage")[2] < 0.01
        and means(result, "equal_energy_rate")[2] > means(result, "alone_rate")[2]
    )
    with (result.folder / "results.csv").open() as file:
        table = list(csv.DictReader(file))
    assert len(table) == len(result.rows) and float(table[0]["mean"]) == pytest.approx(result.rows[0].mean)
    assert (result.folder / "figures/primary_utility.pdf").exists() and (result.folder / "report.html").exists()


@pytest.mark.usefixtures("no_charts")
def test_equal_energy_is_the_power_of_a_wholly_relayed_frame_whatever_is_leased(tmp_path):
    links = {"PT0-PR0": -10}
    settings = {"network": {"primaries": 1, "secondaries": 1, "links": links}, "channel.fading": "none"}
    result = sweep("paper", {"market.algorithm": ["paper", "random"]}, settings, runs=1, epochs=1, out=tmp_path)
    assert means(result, "equal_energy_rate") == pytest.approx([10 * np.log2(1 + 0.1 * (0.5 + 0.5 * 100))] * 2)


def test_intervals_are_students():
    values = [1.0, 2.0, 4.0, 8.0]
    assert interval(values)[1:] == pytest.approx(stats.t.interval(0.95, 3, np.mean(values), stats.sem(values)))


@pytest.fixture(scope="module")
def scheduler(tmp_path_factory):
    """A real dask scheduler and two workers on loopback."""
    address, dask = f"tcp://127.0.0.1:{free_ports(1)}", [sys.executable, "-m", "dask"]
    quiet = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    commands = [[*dask, "scheduler", "--port", address.rpartition(":")[2], *quiet]]
    commands += [[*dask, "worker", address, "--no-nanny", "--nthreads", "1", *quiet]] * 2
    with ExitStack() as stack:
        for command in commands:
            child = stack.enter_context(
                subprocess.Popen(command, cwd=tmp_path_factory.mktemp("dask"), stderr=subprocess.DEVNULL)
            )
            stack.callback(child.kill)
        from distributed import Client

        with Client(address, timeout="120s") as client:
            client.wait_for_workers(2, timeout=120)
        yield address


@pytest.mark.long
@pytest.mark.usefixtures("no_charts")
@pytest.mark.parametrize("level", ["model", "radio"])
def test_the_numbers_are_identical_on_one_core_two_and_a_cluster(tmp_path, scheduler, level):
    ways = {"one": {"workers": 1}, "two": {"workers": 2}, "dask": {"scheduler": scheduler}}
    for name, way in ways.items():
        result = sweep(None, GRID, BRIEF, level=level, runs=2, epochs=2, out=tmp_path / name, **way)
        assert min(means(result, "leased_share")) > 0 and result.status == "complete"
    assert read_done(tmp_path / "one") == read_done(tmp_path / "two") == read_done(tmp_path / "dask")
    assert len({(tmp_path / name / "results.csv").read_bytes() for name in ways}) == 1


@pytest.mark.long
@pytest.mark.usefixtures("no_charts")
def test_a_killed_sweep_resumes_to_the_same_numbers(tmp_path):
    options, lines = {"runs": 100, "epochs": 2000}, tmp_path / "cut/runs.jsonl"
    with process(
        "sweep", "--over", "market.algorithm=paper", "--runs", 100, "--epochs", 2000, "--out", tmp_path / "cut"
    ):
        until(lambda: lines.exists() and lines.read_bytes().count(b"\n") >= 3)
    kept = lines.read_bytes()
    assert load_sweep(tmp_path / "cut").status == "cut short" and kept.count(b"\n") < 100
    lines.write_bytes(kept + b'{"format": 1, "poi')
    counts = []
    resumed = sweep(
        None,
        {"market.algorithm": ["paper"]},
        out=tmp_path / "cut",
        progress=lambda done, _: counts.append(done),
        **options,
    )
    assert counts[0] == kept.count(b"\n") and lines.read_bytes().count(b"\n") == 100
    assert resumed.rows == sweep(None, {"market.algorithm": ["paper"]}, out=tmp_path / "whole", **options).rows
    with pytest.raises(InputError, match="another grid"):
        sweep(None, {"market.algorithm": ["proxy"]}, out=tmp_path / "cut", **options)


@pytest.mark.long
@pytest.mark.usefixtures("no_charts")
def test_slow_negotiation_costs_goodput_under_doppler(tmp_path):
    over = {"channel.doppler_hz": [0.05, 5], "market.algorithm": ["paper", "proxy"]}
    result = sweep("doppler", over, {"network.secondaries": 3}, runs=2, epochs=5, workers=1, out=tmp_path)
    still_paper, still_proxy, fast_paper, fast_proxy = means(result, "primary_goodput_bps")
    assert result.level == "radio" and still_proxy > still_paper > fast_paper and still_proxy > fast_proxy


def test_values_may_be_lists_and_quoted_text():
    assert parse_grid(['a=[1, 2],[3,4], "x,y",true,0.5']) == {"a": [[1, 2], [3, 4], "x,y", True, 0.5]}


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ((), "--over"),
        (("--over", "market.algoritm=paper"), "did you mean market.algorithm"),
        (("--over", "market.price_step=0.1,0"), "price_step"),
        (("--over", "control.extra_loss=0,0.3", "--level", "model"), "no meaning at model level"),
        (("--over", "seed=" + ",".join(map(str, range(2001)))), "limit is 2,000"),
        (("--over", "market.budget=1,2", "--lab", "lab.toml", "--scheduler", "tcp://127.0.0.1:1"), "neither"),
    ],
)
def test_a_bad_sweep_is_refused_before_it_begins(cli, tmp_path, options, cause):
    assert_refused(cli("sweep", *options), cause)
    assert not (tmp_path / "runs").exists()
