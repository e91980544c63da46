"""A finished epoch is on disk whatever happens next."""

import json
import signal
import subprocess
import sys
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.network import TWO_RELAYS, assert_refused, assert_slots_were_filled, simulate

from relaylab.estimation import read_capture
from relaylab.testbed import InputError, load_run, match, replay, report

LONG_RUN = [sys.executable, "-m", "relaylab.testbed.cli", "run", "classroom", "--epochs", "500", "--out", "run"]
LONG_RUN += ["--set", "frame.per_epoch=1"]


def assert_cut_short_and_readable(folder, least):
    result = load_run(folder)
    assert result.status == "cut short" and result.epochs >= least
    assert_slots_were_filled(result)
    assert len(list(match(folder))) == result.epochs <= len(read_capture(folder / "links.csv").times)
    return result


@pytest.mark.long
@pytest.mark.parametrize(("number", "epochs"), [(signal.SIGKILL, 1), (signal.SIGKILL, 7), (signal.SIGINT, 3)])
def test_a_killed_run_keeps_its_finished_epochs(tmp_path, no_charts, number, epochs):
    lines = tmp_path / "run" / "epochs.jsonl"
    with subprocess.Popen([*LONG_RUN, "--record"], cwd=tmp_path, stderr=subprocess.PIPE) as process:
        while process.poll() is None and (not lines.exists() or lines.read_bytes().count(b"\n") <= epochs):
            time.sleep(0.013)
        process.send_signal(number)
        assert b"Traceback" not in process.communicate()[1]
    result = assert_cut_short_and_readable(tmp_path / "run", epochs)
    assert "cut short" in report(tmp_path / "run").read_text(encoding="utf-8")
    again = replay(tmp_path / "run", out=tmp_path / "again")
    assert list(again.records()) == list(result.records())


@pytest.mark.long
def test_a_full_disk_ends_the_run_with_its_cause(tmp_path):
    import resource

    def little_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (2_000_000, 2_000_000))

    command = [*LONG_RUN, "--set", f"market.parameters.filler={'x' * 100_000}"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, preexec_fn=little_room)
    assert done.returncode == 1 and "finished epochs are kept" in done.stderr and "Traceback" not in done.stderr
    assert_cut_short_and_readable(tmp_path / "run", 10)
    assert (tmp_path / "run" / "epochs.jsonl").read_bytes().endswith(b"}\n")


def test_a_line_that_a_power_cut_left_incomplete_is_left_out(tmp_path):
    lines = simulate(tmp_path, TWO_RELAYS, epochs=3).run_dir / "epochs.jsonl"
    lines.write_bytes(lines.read_bytes()[:-200])
    assert load_run(lines.parent).epochs == 2


def test_no_run_overwrites_another(cli, tmp_path):
    (tmp_path / "taken").mkdir()
    (tmp_path / "taken" / "notes.txt").write_text("mine")
    assert_refused(cli("run", "--out", "taken"), "taken", "never overwritten")


def test_a_newer_format_asks_for_an_upgrade(tmp_path):
    (tmp_path / "run.json").write_text(json.dumps({"format": 2}))
    with pytest.raises(InputError, match="upgrade"):
        load_run(tmp_path)


JSON = st.recursive(
    st.none() | st.integers() | st.floats() | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=3),
    max_leaves=6,
)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    result = simulate(tmp_path_factory.mktemp("stored"), TWO_RELAYS, epochs=1)
    return result.run_dir, next(result.records())


@given(data=st.data())
def test_a_damaged_record_is_read_or_gives_a_typed_error(stored, data):
    folder, record = stored
    changed = record | {data.draw(st.sampled_from(sorted(record))): data.draw(JSON)}
    (folder / "epochs.jsonl").write_bytes(data.draw(st.just(json.dumps(changed).encode()) | st.binary()) + b"\n")
    for read in (lambda: load_run(folder).epochs, lambda: len(list(match(folder)))):
        try:
            assert read() <= 1
        except ValueError as error:
            assert error.exit_code == 2
