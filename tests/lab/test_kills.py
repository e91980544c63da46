"""Wherever a kill falls among a recorded run's writes, its whole epochs replay."""

import json
import shutil
import sys
import threading
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from support.network import BRIEF, PAPER, simulate

from relaylab.nodes.events import Done
from relaylab.nodes.host.recorder import Recorder
from relaylab.nodes.requests import Send
from relaylab.results.listeners import Marks
from relaylab.testbed import InputError, load_run, load_scenario, replay
from relaylab.testbed.runner import warm_up

WRITES = {"write", "flush", "truncate", "replace", "open", "close", "unlink"}
SAMPLES = ".sigmf-data"


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    monkeypatch.setattr("relaylab.report.writing.write_run_page", lambda result: None)


@pytest.fixture(scope="module")
def watched(tmp_path_factory):
    """A run of three epochs, and what the system held of its folder after each write. Samples are only appended."""
    parent, states = tmp_path_factory.mktemp("watched"), [{}]

    def look(frame, event, function):
        if event == "c_return" and function.__name__ in WRITES:
            files = (path for path in parent.rglob("*.*") if path.name != "run.log")
            state = {
                Path(*path.relative_to(parent).parts[1:]).as_posix(): (
                    path.stat().st_size if path.suffix == SAMPLES else path.read_bytes()
                )
                for path in files
            }
            if state != states[-1]:
                states.append({name: states[-1][name] if states[-1].get(name) == v else v for name, v in state.items()})

    warm_up(load_scenario("small", BRIEF))
    sys.setprofile(look)
    try:
        result = simulate(parent, PAPER | BRIEF | {"market.price_step": 0.5}, "small", epochs=3, record=True)
    finally:
        sys.setprofile(None)
    assert result.leased_share == 1
    return result, states


def restore(result, state, folder):
    for name, content in state.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        whole = (result.run_dir / name).read_bytes()[:content] if name.endswith(SAMPLES) else content
        (folder / name).write_bytes(whole)
    return folder


def finished(state):
    return state.get("epochs.jsonl", b"").count(b"\n")


def first_with(states, epochs):
    return next(number for number, state in enumerate(states) if finished(state) == epochs)


@pytest.mark.long
def test_a_kill_between_any_two_writes_leaves_every_finished_epoch_to_replay(watched, tmp_path):
    result, states = watched
    boundary, written = first_with(states, 2), set()
    for number in [*range(boundary - 16, boundary + 12), *range(first_with(states, 3) - 4, len(states))]:
        state = states[number]
        written |= {name.rpartition("/")[2] for name in state if state[name] != states[number - 1].get(name)}
        again = replay(restore(result, state, tmp_path / "killed"), out=tmp_path / "again")
        assert list(again.records()) == list(result.records())[: finished(state)], number
        cut = f"{tmp_path / 'killed'} is cut short: its epochs.jsonl holds {again.epochs} of 3 epochs."
        assert again.notes == (cut,) * (again.epochs < 3) and load_run(tmp_path / "killed").epochs == again.epochs
        for folder in ("killed", "again"):
            shutil.rmtree(tmp_path / folder)
    assert written >= {"marks.jsonl", "links.csv", "ledger.csv", "epochs.jsonl", "run.json"}
    assert written >= {"PR0.sigmf-data", "PR0.sigmf-meta", "PR0.journal.jsonl"}


def test_no_epoch_is_ever_stored_before_its_mark(watched):
    assert all(state["iq/marks.jsonl"].count(b"\n") > finished(state) for state in watched[1] if finished(state))


def test_a_kill_before_the_first_epoch_ends_is_refused_in_words(watched, tmp_path):
    result, states = watched
    for number in [*range(1, 30), first_with(states, 1) - 1]:
        folder = restore(result, states[number], tmp_path / str(number))
        for epochs in (None, 1):
            with pytest.raises(InputError) as refusal:
                replay(folder, level="iq", epochs=epochs, out=tmp_path / "again")
            assert "--epochs" not in str(refusal.value)
    assert "ended before its first epoch did" in str(refusal.value)


def behind(watched, folder, names, info):
    """The whole run, but with these files as they were in the middle of its third epoch."""
    result, states = watched
    earlier = states[(first_with(states, 2) + first_with(states, 3)) // 2]
    state = states[-1] | {f"iq/{name}": earlier[f"iq/{name}"] for name in names}
    return restore(result, state | {"run.json": json.dumps(json.loads(state["run.json"]) | info).encode()}, folder)


CUT_SHORT = {"status": "cut short"}
LOST = {"faults": {"two": {"process_losses": 1}}, "details": {"radios": {"two": {"roles": ["PR0", "SR0"], "pid": 7}}}}
LAGGING = [["PR0.journal.jsonl"], ["PR0.sigmf-data"], ["PR0.journal.jsonl", "PR0.sigmf-data", "PR0.sigmf-meta"]]


@pytest.mark.parametrize(
    ("names", "info", "cause"),
    [(["marks.jsonl"], CUT_SHORT, "the run was cut short, and marks.jsonl")]
    + [(names, CUT_SHORT, "the run was cut short, and the recording of PR0") for names in LAGGING]
    + [(names, LOST, "the process of two was lost, and the recording of PR0") for names in LAGGING],
)
def test_files_that_a_kill_left_behind_replay_as_far_as_they_reach(watched, tmp_path, names, info, cause):
    folder = behind(watched, tmp_path / "run", names, info)
    again = replay(folder, out=tmp_path / "again")
    assert list(again.records()) == list(watched[0].records())[:2]
    assert again.notes == (f"Only 2 of the run's 3 epochs can be replayed: {cause} ends there.",)
    with pytest.raises(InputError, match="has 2 recorded epochs, not 3"):
        replay(folder, epochs=3, out=tmp_path / "all")


@pytest.mark.parametrize(
    ("names", "info"), [(["marks.jsonl"], {}), (["PT0.journal.jsonl"], LOST), *((names, {}) for names in LAGGING)]
)
def test_short_files_that_no_kill_explains_are_a_bad_copy(watched, tmp_path, names, info):
    with pytest.raises(InputError, match="copy it again"):
        replay(behind(watched, tmp_path / "run", names, info), out=tmp_path / "again")


def test_files_that_stayed_on_their_host_are_asked_for(watched, tmp_path):
    folder = behind(watched, tmp_path / "run", [], CUT_SHORT)
    (folder / "iq/PR0.journal.jsonl").unlink()
    with pytest.raises(InputError, match="lacks the files of PR0; copy them"):
        replay(folder, out=tmp_path / "again")


def recorder(folder):
    scenario = load_scenario("small")
    return Recorder(folder, scenario)


def role():
    while True:
        yield Send(0, 0.0, np.zeros(1, np.complex64), 0, "direct", 1, ["00"])
        yield Done(0)


def test_a_role_never_waits_for_the_disk_and_a_second_life_keeps_its_own_marks(tmp_path, monkeypatch):
    def live(steps, waits):
        for _ in range(waits):
            next(steps)
            marks.hear(steps.send(True))

    disk, threads, mkdir = threading.Event(), set(), Path.mkdir

    def stalled(*arguments, **options):
        threads.add(threading.current_thread())
        disk.wait(30)
        mkdir(*arguments, **options)

    with closing(Marks(tmp_path)) as marks:
        with recorder(tmp_path) as first:
            live(first.wrap("PT0", role()), 2)
        monkeypatch.setattr(Path, "mkdir", stalled)
        with recorder(tmp_path) as second:
            live(steps := second.wrap("PT0", role()), 5)
            marks.epoch({"epoch": 0})
            assert not (tmp_path / "PT0-2.journal.jsonl").exists()
            disk.set()
        live(steps, 1)
        marks.epoch({"epoch": 1})
    assert threads and threading.current_thread() not in threads
    lines = (tmp_path / "marks.jsonl").read_text().splitlines()[1:]
    assert [json.loads(line)["events"] for line in lines] == [{"PT0": 2}, {"PT0": 2, "PT0-2": 6}]


def test_a_fault_in_the_recorders_thread_is_logged_and_raised(tmp_path, caplog):
    (tmp_path / "file").touch()
    with pytest.raises(OSError), recorder(tmp_path / "file" / "iq") as failing:
        failing.wrap("PT0", role())
    assert [record.levelname for record in caplog.records if "has stopped" in record.message] == ["ERROR"]
