"""How a sweep ends early: Ctrl-C, a user's code that ends its process, and a scheduler that is lost."""

import os
import signal
import socket
import subprocess
import sys
import threading
from contextlib import contextmanager

import psutil
import pytest
from support.labs import RELAYLAB, until
from support.ports import free_ports

from relaylab.testbed import RunError, load_sweep, sweep
from relaylab.testbed.sweeps import cluster

ALGORITHM = """
import os, pathlib, sys
from relaylab.matching.algorithms.paper import Paper

class Mine(Paper):
    def primary(self, view, memory):
        if view.terms.budget == 2:
            pathlib.Path(__file__).with_name(f"{os.getpid()}.pid").touch()
            ACTION
        return super().primary(view, memory)
"""


def own(tmp_path, action):
    """Options for two runs. The first ends, and in the second the algorithm does this."""
    (tmp_path / "mine.py").write_text(ALGORITHM.replace("ACTION", action))
    options = ["--set", f"market.algorithm={tmp_path / 'mine.py'}:Mine", "--over", "market.budget=1,2"]
    return ["sweep", *options, "--runs", "1", "--epochs", "2", "--out", str(tmp_path / "sweep")]


@contextmanager
def started(*command, **options):
    with subprocess.Popen(command, text=True, start_new_session=True, **options) as child:
        try:
            yield child
        finally:
            child.kill()


@contextmanager
def dask(tmp_path):
    """A scheduler's process and its address, with one worker, on loopback."""
    address, command = f"tcp://127.0.0.1:{(port := free_ports(1))}", [sys.executable, "-m", "dask"]
    quiet = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    options = {"cwd": tmp_path, "stderr": subprocess.PIPE}
    with started(*command, "scheduler", "--port", str(port), *quiet, **options) as scheduler:
        next(line for line in scheduler.stderr if "Scheduler at" in line)
        with started(*command, "worker", address, "--nthreads", "1", "--no-nanny", *quiet, **options):
            next(line for line in scheduler.stderr if "Register worker" in line)
            yield scheduler, address


def stuck_worker(tmp_path):
    """Once one run is kept and the other has begun."""
    lines = tmp_path / "sweep/runs.jsonl"
    until(lambda: lines.exists() and lines.read_bytes().count(b"\n") == 1)
    return psutil.Process(int(until(lambda: next(tmp_path.glob("*.pid"), None)).stem))


def closing_lines(stderr):
    return [line for line in stderr.splitlines() if not line.startswith("runs ")]


def interrupt(tmp_path, *options):
    # The run takes minutes, and holds the GIL.
    command = own(tmp_path, "sum(range(10**10))")
    with started(*RELAYLAB, *command, *options, stderr=subprocess.PIPE) as child:
        worker = stuck_worker(tmp_path)
        os.killpg(child.pid, signal.SIGINT)
        (line,) = closing_lines(child.communicate(timeout=120)[1])
    assert child.returncode == 130 and "stopped; 1 of 2 runs are kept" in line
    until(lambda: not worker.is_running(), 60)
    result = load_sweep(tmp_path / "sweep")
    assert result.status == "cut short" and {row.point["market.budget"] for row in result.rows} == {1}
    assert (result.folder / "results.csv").read_text().count("\n") == 1 + len(result.rows)


def test_ctrl_c_ends_local_workers_and_keeps_what_finished(tmp_path):
    interrupt(tmp_path, "--workers", "2")


def test_ctrl_c_ends_the_threads_of_compiled_runs(tmp_path):
    def stop(done, total):
        if done:
            raise KeyboardInterrupt

    before = set(threading.enumerate())
    with pytest.raises(KeyboardInterrupt, match=r"[12] of 40 runs are kept"):
        sweep(None, {"epochs": [1, 50_000]}, {"market.fairness": True}, workers=2, out=tmp_path, progress=stop)
    until(lambda: set(threading.enumerate()) <= before, 60)


@pytest.mark.long
def test_a_cluster_outlives_ctrl_c_and_a_killed_run_and_its_loss_is_one_line(tmp_path, cli):
    folders = [tmp_path / name for name in ("stopped", "killed", "lost")]
    for folder in folders:
        folder.mkdir()
    with dask(tmp_path) as (scheduler, address):
        interrupt(folders[0], "--scheduler", address)
        killed = cli(*own(folders[1], "os._exit(0)"), "--scheduler", address)
        assert killed.returncode == 1 and "exited with code 0" in closing_lines(killed.stderr)[0]
        command = own(folders[2], "sum(range(10**10))")
        with started(*RELAYLAB, *command, "--scheduler", address, stderr=subprocess.PIPE) as child:
            worker = stuck_worker(folders[2])
            scheduler.kill()
            (line,) = closing_lines(child.communicate(timeout=120)[1])
        assert child.returncode == 1 and f"{address} was lost; 1 of 2 runs are kept" in line
        until(lambda: not worker.is_running() or worker.status() == psutil.STATUS_ZOMBIE, 60)


def test_a_silent_scheduler_is_given_up(tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "_SILENCE_S", 0.3)
    with socket.create_server(("127.0.0.1", 0)) as silent, pytest.raises(RunError, match="was silent"):
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        sweep(None, ["market.budget=1"], scheduler=address, out=tmp_path)


@pytest.mark.parametrize(
    ("action", "cause"),
    [("sys.exit(0)", "sys.exit(0)"), ("os._exit(0)", "exited with code 0"), ("os.kill(os.getpid(), 9)", "signal 9")],
)
def test_an_algorithm_that_ends_its_process_fails_the_sweep_in_one_line(tmp_path, cli, capfd, action, cause):
    ended = cli(*own(tmp_path, f"print('last words'); {action}"), "--workers", 1)
    (line,) = closing_lines(ended.stderr)
    assert ended.returncode == 1 and cause in line and "mine.py" in line
    assert "last words" in "".join(capfd.readouterr())
    assert load_sweep(tmp_path / "sweep").status == "cut short"
