"""No work is lost to other commands, to the user's settings for other programs, or to a damaged cache."""

import os
import subprocess
import sys
import tracemalloc

import pytest
from support.labs import until

from relaylab.common.processes import child_environment, usable_cores
from relaylab.results.sweep import read_done
from relaylab.testbed import InputError, load_scenario, load_sweep, sweep
from relaylab.testbed.simulation.world import SimulatedWorld
from relaylab.testbed.sweeps import pools


def small_sweep(out, **options):
    return sweep(None, ["market.algorithm=paper,proxy"], **{"runs": 2, "epochs": 5, "workers": 1} | options, out=out)


def python(code, **env):
    done = subprocess.run([sys.executable, "-c", code], env=os.environ | env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_second_sweep_into_one_folder_is_refused(tmp_path, no_charts):
    def intrude(done, total):
        with pytest.raises(InputError, match="another sweep is writing"):
            small_sweep(tmp_path)

    small_sweep(tmp_path, progress=intrude)
    assert (tmp_path / "runs.jsonl").read_text().count("\n") == 4
    assert small_sweep(tmp_path).status == "complete"


def test_more_runs_extend_a_sweep(tmp_path, no_charts):
    small_sweep(tmp_path / "grown")
    counts = []
    grown = small_sweep(tmp_path / "grown", runs=3, progress=lambda *done: counts.append(done))
    assert counts == [(4, 6), (5, 6), (6, 6)] and (grown.runs, grown.status) == (3, "complete")
    assert grown.rows == small_sweep(tmp_path / "whole", runs=3).rows
    assert (tmp_path / "grown/results.csv").read_text() == (tmp_path / "whole/results.csv").read_text()
    with pytest.raises(InputError, match="give --runs 3 to resume it, or more"):
        small_sweep(tmp_path / "grown")
    assert load_sweep(tmp_path / "grown").rows == grown.rows


def test_ctrl_c_loses_no_run_that_has_finished(tmp_path):
    def stop(done, total):
        if done:
            until(lambda: len(read_done(tmp_path)) == 4)
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt, match="4 of 4 runs are kept"):
        small_sweep(tmp_path, workers=2, progress=stop)
    assert len(read_done(tmp_path)) == 4


@pytest.mark.skipif(sys.platform != "linux", reason="needs affinity")
def test_a_command_counts_the_cores_that_it_may_use(monkeypatch):
    code = "import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))]); from relaylab.common import processes"
    assert python(f"{code}; print(processes.usable_cores())") == "1\n"
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(64)))
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "4")
    assert usable_cores() == 4


def test_a_sweep_starts_no_more_workers_than_that(tmp_path, monkeypatch, no_charts):
    asked = []
    monkeypatch.setattr("relaylab.testbed.sweeps.command.usable_cores", lambda: 3)
    monkeypatch.setattr(
        "relaylab.testbed.sweeps.command.run_locally", lambda *job: asked.append(job[1]) or pools.run_locally(*job)
    )
    small_sweep(tmp_path, workers=None)
    assert asked == [3]


DRAW = """
import hashlib, os, pathlib
from relaylab.report.figures import Chart
from relaylab.testbed.paper.command import Point, draw_figure
svg = Chart("c", "", "", (3, 2), lambda figure: figure.subplots().set_xlabel("β & 50%")).render(pathlib.Path(r"{}"))
draw_figure(2, [Point(figure=2, curve="paper", secondaries=2, x=1, y=1, ci95=0)], 1, pathlib.Path(r"{}"))
print(hashlib.sha256(svg).hexdigest(), os.environ.get("MPLBACKEND"))
"""


def test_figures_are_the_same_whatever_matplotlib_is_told(tmp_path):
    (tmp_path / "matplotlibrc").write_text("text.usetex: True\nfigure.facecolor: black\nbackend: qtagg\n")
    code, backend = DRAW.format(tmp_path, tmp_path), "module://matplotlib_inline.backend_inline"
    plain = python(code).split()[0]
    for name in (backend, "inline"):
        assert python(code, MPLBACKEND=name, MATPLOTLIBRC=str(tmp_path)).split() == [plain, name]


def test_the_users_own_plots_keep_their_backend():
    code = "import relaylab.report.plotting, matplotlib; print(matplotlib.get_backend())"
    assert python(code, MPLBACKEND="svg") == "svg\n"


def test_a_compiler_cache_that_was_cut_short_is_made_again(tmp_path):
    (tmp_path / "mine.py").write_text("""
import pathlib
from relaylab.common.jit import njit

def twice(x):
    return 2 * x

def call():
    kernel = njit(cache=True)(twice)
    print(kernel(2), sum(kernel.stats.cache_hits.values()))

call()
for kind, size in (("nbi", 30), ("nbc", 300), ("nbi", 0)):
    (file,) = pathlib.Path(__file__).parent.rglob("*." + kind)
    file.write_bytes(file.read_bytes()[:size])
    call()
    call()
""")
    printed = python("import mine", PYTHONPATH=str(tmp_path), NUMBA_CACHE_DIR=str(tmp_path))
    assert printed.splitlines() == ["4 0"] + ["4 0", "4 1"] * 3


def test_interferers_share_their_noise():
    def held(count):
        jammer = {"kind": "interferer", "position": [2, 2], "band": 0, "power_db": 0, "epoch": 5}
        scenario = load_scenario(None, {"events": [jammer] * count})
        tracemalloc.start()
        world = SimulatedWorld(scenario)
        size = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
        return size, world

    held(1)
    (one, _), (many, world) = held(1), held(101)
    assert (many - one) / 100 < 10_000
    assert len({source.waveform.lead for source in world.course.sources}) == 101


def test_a_workers_threads_are_the_users_if_given(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "4")
    monkeypatch.delenv("MKL_NUM_THREADS", raising=False)
    assert [child_environment()[f"{name}_NUM_THREADS"] for name in ("OMP", "MKL")] == ["4", "1"]


def test_the_errors_and_flows_load_without_the_modem():
    code = "import sys; from relaylab.testbed import Flow, InputError; print({'numba', 'zmq'} & set(sys.modules))"
    assert python(code) == "set()\n"
