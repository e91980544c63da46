"""A verdict says no more than its intervals support, and baselines owe nothing to the algorithm."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from support.network import BRIEF, assert_refused, simulate

from relaylab.report.sweep_charts import chart_of
from relaylab.results.explain.comparison import Comparison
from relaylab.results.explain.findings import Findings
from relaylab.results.explain.verdicts import judge
from relaylab.results.grid import points_of
from relaylab.results.intervals import paired, unpaired
from relaylab.results.metrics import BASELINES
from relaylab.results.sweep import read_done
from relaylab.testbed import InputError, load_scenario, load_sweep, report, sweep

pytestmark = pytest.mark.usefixtures("no_charts")
OLD = Path(__file__).parents[1] / "stored/sweep-1"
ALGORITHMS = {"market.algorithm": ["paper", "proxy"]}


def judged(metric, **values):
    return judge(metric, {name: dict(enumerate(runs)) for name, runs in values.items()})


@pytest.mark.parametrize(
    ("metric", "values", "winner", "words"),
    [
        ("primary_rate", {"a": [1, 5, 9], "b": [2, 6.1, 9.9]}, "b", "b minus a is +1 (+0.752 to +1.25)"),
        ("offers", {"a": [1, 5, 9], "b": [2, 6.1, 9.9]}, "a", "lowest"),
        ("primary_rate", {"a": [1, 5, 9], "b": [1, 5, 9]}, None, "tie"),
        ("primary_rate", {"a": [0.3] * 9, "b": [0.1 + 0.2] * 9}, None, "tie"),
        ("primary_rate", {"a": [1], "b": [100]}, None, "one run"),
        ("primary_rate", {"a": [1, 5, 9], "b": [4, 4, 10]}, None, "holds zero"),
        # Clear of the runner-up, but not of the last.
        ("primary_rate", {"a": [5, 5.1, 5], "b": [6, 6, 6], "c": [0, 9, 1]}, None, "b minus c"),
        ("primary_rate", {"a": [1, 2], "b": []}, None, "b has no run"),
        ("offers", {"a": [1, 2], "b": [9, 10.1], "hub": []}, "a", "Left out: hub has no run"),
        ("rate_outage", {"a": [0, 0], "b": [0.5, 0.5]}, None, "by chance"),
        ("rate_outage", {"a": [0] * 6, "b": [0.5] * 6}, "a", "wins"),
    ],
)
def test_who_wins(metric, values, winner, words):
    verdict = judged(metric, **values)
    assert verdict.winner == winner and words in verdict.text
    assert verdict.text.startswith("No winner") == (winner is None)


@pytest.mark.parametrize("conditions", [2, 6])
def test_equals_seldom_have_a_winner(conditions, size):
    rng, trials = np.random.default_rng(1), size(600, 10_000)
    draws = rng.normal(size=(trials, conditions, 5)) + 10 * rng.normal(size=(trials, 1, 5))
    wins = sum(bool(judged("primary_rate", **dict(zip("abcdef", one.tolist(), strict=False))).winner) for one in draws)
    assert wins <= stats.binom.ppf(0.999, trials, 0.05)
    assert conditions > 2 or wins >= stats.binom.ppf(0.001, trials, 0.05)


def test_differences_have_students_and_welchs_intervals():
    a, b = [1.0, 4.0, 2.5, 8.0], [0.5, 1.0, 2.0, 2.2]
    for differ, test in ((paired, stats.ttest_rel(a, b)), (unpaired, stats.ttest_ind(a, b, equal_var=False))):
        mean, half, _ = differ(dict(enumerate(a)), dict(enumerate(b)))
        assert (mean - half, mean + half) == pytest.approx(test.confidence_interval())


@pytest.mark.parametrize("runs", [[0.1 + 0.2], [0.1 + 0.2] * 3, [0.1 + 0.2, 0.3]])
def test_rounding_is_no_difference_between_runs_of_other_seeds(runs):
    samples = {"a": dict(enumerate(runs)), "b": dict.fromkeys(range(10, 10 + len(runs)), 0.3)}
    assert unpaired(*samples.values()) == (0, 0 if runs[1:] else None, len(runs))
    assert judge("primary_rate", samples, unpaired).winner is None


def test_a_figure_says_that_it_lacks_points():
    findings = Findings(
        ALGORITHMS, False, {(0, 0): {"offers": 3, "rate_outage": 0}, (1, 0): {"offers": None, "rate_outage": 0}}
    )
    assert "No run has this figure at 1 of the 2 points" in chart_of(findings, "offers").caption
    assert "No run has" not in chart_of(findings, "rate_outage").caption


@pytest.mark.parametrize("level", ["model", "radio"])
def test_baselines_are_the_same_for_every_algorithm(tmp_path, level):
    grid = {"market.algorithm": ["paper", "proxy", "random"], "relay.protocol": ["af"]}
    settings = BRIEF | {
        "channel.fading": "doppler",
        "network": {"primary_snr_db": 15, "primaries": 1, "secondaries": 2},
    }
    result = sweep(None, grid, settings, level=level, runs=1, epochs=2, workers=1, out=tmp_path)
    first, *others = ({row.metric: row.mean for row in result.rows if row.point == point} for point in points_of(grid))
    names = BASELINES & first.keys()
    assert len(names) == {"model": 4, "radio": 6}[level] and first != others[1]
    assert all(other[name] == first[name] is not None for other in others for name in names)
    assert all(row.difference is not None for row in result.rows if row.point["market.algorithm"] != "paper")
    assert "No winner: one run" in result.verdict[0] and "alone at equal energy" in result.verdict[-1]


@pytest.mark.parametrize(("outage_rate", "outage"), [(0, 0), (1, 0), (1.3, 1)])
def test_the_outage_rate_is_in_bits_a_symbol_on_radios_too(tmp_path, outage_rate, outage):
    sweep("small", ["control.schedule=paper"], level="radio", runs=1, epochs=1, outage_rate=outage_rate, out=tmp_path)
    (run,) = read_done(tmp_path).values()
    assert 1 < run["primary_goodput_bps"] / load_scenario("small").air.symbol_rate < 1.3
    assert run["rate_outage"] == outage and run["nothing_carried"] == 0


def test_an_earlier_sweep_opens_but_is_not_resumed_and_no_mean_mixes_two_definitions(tmp_path):
    folder = shutil.copytree(OLD, tmp_path / "old")
    with pytest.raises(InputError, match="a sweep of an earlier relaylab"):
        sweep(None, ALGORITHMS, out=folder, runs=2, epochs=10)
    assert (folder / "sweep.json").read_bytes() == (OLD / "sweep.json").read_bytes()
    assert "each algorithm&#x27;s own leases" in report(folder).read_text()
    # The second release resumed those of the first.
    lines = [json.loads(line) for line in (OLD / "runs.jsonl").read_text().splitlines()]
    mixed = [line | {"definitions": 2} if line["run"] else line for line in lines]
    (folder / "runs.jsonl").write_text("".join(json.dumps(line) + "\n" for line in mixed))
    rows = {row.metric: row for row in load_sweep(folder).rows}
    assert rows["primary_utility"].runs == 2 and "2 of these 4 runs" in load_sweep(folder).notes[0]
    new = read_done(folder)[1, 1]["equal_energy_rate"]
    assert (rows["equal_energy_rate"].runs, rows["equal_energy_rate"].mean) == (1, new)


def test_equal_curves_lie_side_by_side_on_axes_with_words_and_whole_ticks():
    from matplotlib.figure import Figure

    grid = {"network.secondaries": [1, 2, 3]} | ALGORITHMS
    done = {(point, run): {"offers": 2 + 0.1 * run + 0.2 * (point // 2)} for point in range(6) for run in range(3)}
    figure = Figure()
    chart_of(Findings(grid, False, done), "offers").draw(figure)
    (panel,) = figure.axes
    assert (panel.get_xlabel(), panel.get_ylabel().split()[:3]) == (
        "number of secondaries",
        ["PTs'", "messages", "(count"],
    )
    assert all(tick == round(tick) for tick in (*panel.get_xticks(), *panel.get_yticks()))
    one, other = (line.get_transform().transform(line.get_xydata()) for line in panel.lines)
    assert (abs(one - other)[:, 0] > 3).all() and one[:, 1] == pytest.approx(other[:, 1])


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """By algorithm and seed."""
    folder, tiny = tmp_path_factory.mktemp("runs"), {"network.primaries": 1, "network.secondaries": 2}
    tiny |= {"frame": {"symbols": 4000, "per_epoch": 4}, "control.transport": "zmq"}
    return {
        (name, seed): simulate(folder, tiny | {"market.algorithm": name, "seed": seed}, epochs=10 if seed == 0 else 2)
        for name in ("paper", "random")
        for seed in range(4)
    }


def test_one_run_of_each_has_no_winner_and_intervals_only_where_epochs_pair(runs):
    paper, random = runs["paper", 0], runs["random", 0]
    for other, obstacle in ((random, None), (runs["random", 1], "different seeds"), (paper, None)):
        comparison = Comparison([paper, other])
        first, second = comparison.results
        gap = comparison.difference(comparison.conditions[1], "primary_goodput_bps")
        assert gap.mean == pytest.approx(second.primary_goodput_bps - first.primary_goodput_bps)
        assert "No winner: one run" in comparison.summary()[0] and (gap.half is None) == bool(obstacle)
        assert (obstacle or "10 epochs in 5 consecutive blocks") in comparison.method


def test_runs_that_differ_only_in_their_seed_are_repeats_and_pair_by_it(runs):
    comparison = Comparison([runs[name, seed] for seed in (1, 2, 3) for name in ("paper", "random")])
    paper, random = ([runs[name, seed].utility_share for seed in (1, 2, 3)] for name in ("paper", "random"))
    first, second = comparison.conditions
    test = stats.ttest_rel(*((random, paper) if first.settings["market.algorithm"] == "paper" else (paper, random)))
    mean, half, _ = comparison.difference(second, "utility_share")
    assert (mean - half, mean + half) == pytest.approx(test.confidence_interval())
    assert bool(comparison.verdict("utility_share").winner) == (test.pvalue < 0.05)


def test_a_second_comparison_never_overwrites_the_first(runs, cli, tmp_path):
    for number, key in ((10, ("paper", 1)), (2, ("random", 1)), (3, ("paper", 2))):
        shutil.copytree(runs[key].run_dir, tmp_path / f"run{number}")
    first = json.loads(cli("report", "run10", "run2", "--json").stdout)
    page = (tmp_path / first["report"]).read_text()
    assert first["report"] == "comparison.html" and "run10 minus run2" in first["verdict"][1]
    second = cli("report", "run2", "run3").stdout
    assert "No winner" in second and "comparison-2.html, and its figures to comparison-2-figures" in second
    for others in (("run2", "run3"), ("run2",)):
        assert_refused(cli("report", *others, "--out", "comparison.html"), "other runs")
    assert (tmp_path / "comparison.html").read_text() == page
    assert report(tmp_path / "run10", tmp_path / "run2", out=tmp_path / "comparison.html").read_text() == page
    assert report(tmp_path / "run2", tmp_path / "run3", out=tmp_path / "run2").name == "comparison.html"
