"""Who is shown which lines: the command's user, run.log, and a program with logging of its own."""

import contextvars
import json
import logging
import re
import subprocess
import sys
import threading
from datetime import datetime
from importlib.metadata import version

import pytest
import typer.main
from support.network import TWO_RELAYS, simulate

from relaylab.common.logs import STATUS, run_log
from relaylab.testbed import RunError
from relaylab.testbed.cli.app import COMMANDS, build

LOG = logging.getLogger("relaylab.testbed.anywhere")


def texts(folder):
    return [line.split(None, 2)[2] for line in (folder / "run.log").read_text(encoding="utf-8").splitlines()]


@pytest.fixture
def command(monkeypatch):
    """Puts a function in the place of `relaylab keys`."""
    return lambda function: monkeypatch.setitem(COMMANDS, "keys", function)


@pytest.mark.parametrize(
    ("arguments", "shown"),
    [("keys", 2), ("keys -v", 3), ("--verbose keys", 3), ("keys -vv", 4), ("-v keys -v", 4), ("-vvv keys", 4)],
)
def test_each_v_shows_more(cli, command, tmp_path, arguments, shown):
    def talk():
        with run_log(tmp_path):
            LOG.warning("hot", extra={"source": "far/two"})
            STATUS.info("opening")
            LOG.info("tuned")
            LOG.debug("raw")

    command(talk)
    done = cli(*arguments.split())
    lines = [re.sub(r"^[\d:.]{12} ", "", line) for line in done.stderr.splitlines()]
    assert lines == ["warning: far/two: hot", "opening", "tuned", "debug: raw"][:shown]
    assert (done.returncode, done.stdout) == (0, "")
    assert texts(tmp_path) == [*["far/two: hot", "opening", "tuned", "raw"][: max(shown, 3)], "the run is complete"]
    assert not logging.getLogger("relaylab").handlers and not logging.getLogger("relaylab").level


def test_every_command_takes_v_and_the_version_is_printed(cli):
    for one in typer.main.get_command(build()).commands.values():
        assert ["--verbose", "-v"] in [parameter.opts for parameter in one.params]
    assert cli("--version").stdout == f"relaylab {version('relaylab')}\n"


def test_a_logged_error_fails_the_command_and_no_line_looks_like_the_closing_one(cli, command):
    def fail():
        STATUS.info("relaylab: one\nrelaylab: two")
        LOG.error("not silenced")

    command(fail)
    done = cli("keys")
    assert (done.returncode, done.stderr) == (1, "  relaylab: one\n  relaylab: two\nerror: not silenced\n")
    command(lambda: None)
    assert cli("keys").returncode == 0


def test_json_stays_clean_under_vv(cli, no_charts):
    done = cli("run", "small", "--epochs", 1, "--json", "-vv")
    assert json.loads(done.stdout)["epochs"] == 1 and "epoch 0: PT0 leased to ST0" in done.stderr


def test_a_line_has_its_records_time_level_and_source_and_is_on_disk_at_once(tmp_path):
    with run_log(tmp_path):
        fields = {"name": LOG.name, "msg": "β\nγ", "levelno": 30, "levelname": "WARNING", "source": "far/two"}
        LOG.handle(logging.makeLogRecord(fields | {"created": 1e9 + 0.25}))
        lines = [line.split() for line in (tmp_path / "run.log").read_text(encoding="utf-8").splitlines()]
    assert [line[1:] for line in lines] == [["WARNING", "far/two:", "β"], ["WARNING", "far/two:", "γ"]]
    assert datetime.fromisoformat(lines[0][0]).timestamp() == 1e9 + 0.25


@pytest.mark.parametrize(
    ("error", "ending"),
    [
        (KeyboardInterrupt(), "the run was stopped by Ctrl-C"),
        (RunError("no radio"), "the run failed: no radio"),
        (KeyError("bug"), "the run failed: KeyError: 'bug'"),
    ],
)
def test_the_log_ends_with_how_the_run_ended(tmp_path, error, ending):
    class Failing:
        def __init__(self, simulator):
            self.hear = lambda event: None

        def epoch(self, record):
            raise error

    with pytest.raises(type(error)):
        simulate(tmp_path, TWO_RELAYS, epochs=2, observer=Failing)
    (folder,) = tmp_path.iterdir()
    assert texts(folder)[-1] == ending and any(text.startswith("epoch 0: PT0 leased") for text in texts(folder))


def test_two_runs_in_two_threads_do_not_mix(tmp_path):
    both = threading.Barrier(2, timeout=30)

    def run(name):
        (tmp_path / name).mkdir()
        with run_log(tmp_path / name):
            both.wait()
            worker = threading.Thread(target=contextvars.copy_context().run, args=(LOG.info, name))
            worker.start()
            worker.join()
            both.wait()

    threads = [threading.Thread(target=run, args=(name,)) for name in "ab"]
    for step in (threading.Thread.start, threading.Thread.join):
        for thread in threads:
            step(thread)
    assert [texts(tmp_path / name) for name in "ab"] == [[name, "the run is complete"] for name in "ab"]


PROGRAM = """
import logging, pathlib
from relaylab.common.logs import STATUS, run_log
{before}
with run_log(pathlib.Path()):
    {during}
    STATUS.info("step")
    STATUS.warning("hot")
"""


@pytest.mark.parametrize(
    ("before", "during", "shown"),
    [
        ("", "", "hot"),
        ("logging.basicConfig(format='own %(message)s')", "", "own hot"),
        ("", "logging.basicConfig(format='own %(message)s')", "own hot"),
        ("logging.getLogger('relaylab').addHandler(logging.StreamHandler())", "", "hot"),
        ("STATUS.addHandler(logging.StreamHandler())", "", "hot"),
        ("logging.basicConfig(format='%(message)s', level='INFO')", "", "step hot"),
        ("logging.getLogger('relaylab').setLevel('ERROR')", "", ""),
    ],
)
def test_a_program_sees_only_what_it_asked_for(tmp_path, before, during, shown):
    program = PROGRAM.format(before=before, during=during)
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True)
    assert done.stderr.split() == shown.split() and texts(tmp_path) == ["step", "hot", "the run is complete"]


def test_a_full_disk_costs_whole_lines_and_no_traceback(tmp_path):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (60, 60))"
    program = PROGRAM.format(before=limit, during="")
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr, texts(tmp_path)) == (0, "hot\n", ["step"])
