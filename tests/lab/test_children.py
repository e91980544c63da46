"""Radios' processes that are forked from a template are as good as fresh ones."""

import os
import signal

import psutil
import pytest
from support.labs import BRIEF, bench, runs, until

from relaylab.lab.node import children
from relaylab.nodes.host.warm_up import rehearsal_of
from relaylab.testbed import doctor, load_scenario, run

pytestmark = pytest.mark.skipif(not children.FORKS, reason="needs Linux")
TELLING = """
import os, pathlib, numpy
from relaylab.matching.algorithms.proxy import Proxy

pathlib.Path(f"{os.getpid()}.told").write_text(f"VERSION {os.environ['WORD']} {numpy.random.random()}")

class Mine(Proxy):
    pass
"""


def forked():
    """A process that waits for its assignment."""
    child = children.start_radio("a", rehearsal_of(load_scenario("small")), ())
    until(lambda: child.poll() is not None or child.pid)
    return child


def test_a_node_sees_a_fork_stop_and_end_also_when_the_template_has_died():
    child = forked()
    until(lambda: psutil.Process(child.pid).name() == "a")
    assert child.poll() is None and not children.is_stopped(child)
    os.kill(child.pid, signal.SIGSTOP)
    until(lambda: children.is_stopped(child))
    (template := children._template._process).kill()
    template.wait()
    child.kill()
    assert child.wait() is not None
    until(lambda: not runs(child.pid))
    (again := forked()).kill()
    assert again.wait() == -signal.SIGKILL


def test_a_fork_whose_minder_dies_is_ended():
    child = forked()
    psutil.Process(child.pid).parent().kill()
    assert child.wait() == 1
    until(lambda: not runs(child.pid))


@pytest.mark.long
def test_each_run_has_the_users_code_folder_and_environment_of_the_moment_and_each_radio_its_own_draws(
    tmp_path, monkeypatch, pluto_library, no_charts
):
    for word in ("first", "second"):
        (folder := tmp_path / word).mkdir()
        monkeypatch.chdir(folder)
        monkeypatch.setenv("WORD", word)
        (tmp_path / "mine.py").write_text(TELLING.replace("VERSION", word))
        with bench(tmp_path / "lab.toml"):
            settings = BRIEF | {"market.algorithm": f"{tmp_path / 'mine.py'}:Mine"}
            result = run(None, settings, epochs=1, lab=tmp_path / "lab.toml", transmit=True, out="run")
        told = [(folder / f"{radio['pid']}.told").read_text().split() for radio in result.details["radios"].values()]
        assert [words[:2] for words in told] == [[word, word]] * 3 and len({words[2] for words in told}) == 3


@pytest.mark.long
def test_where_nothing_forks_each_radio_starts_afresh(tmp_path, monkeypatch, pluto_library):
    monkeypatch.setattr(children, "FORKS", False)
    monkeypatch.setattr(children, "Forked", None)
    with bench(tmp_path / "lab.toml", {"one": []}, {}):
        checkup = doctor(tmp_path / "lab.toml")
    assert checkup.ok and checkup.radios["one"]["firmware"] == "virtual"
