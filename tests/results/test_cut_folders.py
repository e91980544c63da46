"""A folder that a bad copy has cut is called so by everything that reads it, whatever its run.json says."""

import json
import re
import shutil

import pytest
from support.network import TWO_RELAYS, assert_refused, simulate

from relaylab.testbed import InputError, inspect, load_run, replay, report, sweep

pytestmark = pytest.mark.usefixtures("no_charts")

# What is done to the four lines, and the epochs that are left.
CUTS = {
    "inside a line": (lambda lines: [*lines[:2], lines[2][:300]], [0, 1]),
    "at a line's end": (lambda lines: lines[:3], [0, 1, 2]),
    "emptied": (lambda lines: [], []),
    "first missing": (lambda lines: lines[1:], [1, 2, 3]),
    "one missing": (lambda lines: [lines[0], *lines[2:]], [0, 2, 3]),
    "one in place of another": (lambda lines: [*lines[:2], lines[1], lines[3]], [0, 1, 3]),
    "all twice": (lambda lines: lines * 2, [0, 1, 2, 3]),
}


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return simulate(tmp_path_factory.mktemp("whole"), TWO_RELAYS, epochs=4, record=True)


@pytest.fixture
def folder(whole, tmp_path):
    return shutil.copytree(whole.run_dir, tmp_path / "run")


def edit(path, change):
    path.write_bytes(b"".join(change(path.read_bytes().splitlines(keepends=True))))


def test_a_whole_folder_is_complete_and_its_report_is_replaced(whole, folder):
    assert (load_run(folder).status, load_run(folder).notes, inspect(folder)["notes"]) == ("complete", whole.notes, [])
    assert report(folder) == report(folder) == folder / "report.html"


@pytest.mark.parametrize("cut", CUTS)
def test_every_reader_says_how_many_epochs_are_there(cut, whole, folder, cli, tmp_path):
    change, left = CUTS[cut]
    before = report(folder).read_bytes()
    edit(folder / "epochs.jsonl", change)
    said = f"is cut short: its epochs.jsonl holds {len(left)} of 4 epochs"

    result, records = load_run(folder), [record for record in whole.records() if record["epoch"] in left]
    assert (result.status, result.epochs, list(result.records())) == ("cut short", len(left), records)
    assert result.primary_bits == sum(record["primaries"][0]["delivered_bits"] for record in records)
    assert said in result.notes[0] and said in cli("inspect", folder).stdout
    assert inspect(folder)["status"] == "cut short"

    page = report(folder)
    assert said in page.read_text(encoding="utf-8")
    if len(left) < 4:
        assert (folder / "report.html").read_bytes() == before and page.name == f"report-{len(left)}-epochs.html"
    assert said in report(whole.run_dir, folder, out=tmp_path / "both.html").read_text(encoding="utf-8")

    matched = cli("match", folder, "--json")
    assert said in " ".join(matched.stderr.split()) and matched.returncode == (0 if left else 2)
    assert [json.loads(line)["leases"] for line in matched.stdout.splitlines()] == [one["leases"] for one in records]

    links = replay(folder, level="model", out=tmp_path / "links")
    assert links.epochs == 4 and any(said in note for note in links.notes)
    if unbroken := sum(epoch == place for place, epoch in enumerate(left)):
        again = replay(folder, out=tmp_path / "iq")
        assert [one["primaries"] for one in again.records()] == [one["primaries"] for one in records[:unbroken]]
        assert any(said in note for note in again.notes)
    else:
        with pytest.raises(InputError, match=said):
            replay(folder, out=tmp_path / "iq")


@pytest.mark.parametrize("maker", ["an earlier relaylab", "a run that was killed"])
def test_a_report_of_more_epochs_is_kept(maker, folder):
    if maker == "a run that was killed":
        info = json.loads((folder / "run.json").read_text()) | {"status": "cut short", "epochs": 50}
        (folder / "run.json").write_text(json.dumps(info))
        assert report(folder) == report(folder) == folder / "report.html"
    else:
        report(folder).write_bytes(re.sub(rb"<!-- run .*?-->", b"", (folder / "report.html").read_bytes()))
    before = (folder / "report.html").read_bytes()
    edit(folder / "epochs.jsonl", lambda lines: lines[:2])
    assert report(folder).name == "report-2-epochs.html" and (folder / "report.html").read_bytes() == before


@pytest.mark.parametrize(("rows", "letters"), [(0, 0), (3, 0), (0, -3), (6, -3)])
def test_an_epoch_that_links_csv_ends_inside_is_not_made_up(rows, letters, whole, folder, tmp_path):
    kept = 1 + 2 * len(next(whole.records())["estimates"]) + rows
    edit(folder / "links.csv", lambda lines: [*lines[:kept], lines[kept][:letters]])
    again = replay(folder, level="model", out=tmp_path / "again")
    assert [one["snr_db"]["own"] for one in again.records()] == [one["snr_db"]["own"] for one in whole.records()][:2]
    assert all("links.csv holds 2 of 4 epochs" in notes[0] for notes in (again.notes, inspect(folder)["notes"]))


def test_emptied_tables_are_named(folder, cli):
    edit(folder / "ledger.csv", lambda lines: lines[:2])
    assert "ledger.csv holds 1 of 4 epochs" in cli("inspect", folder).stdout
    edit(folder / "links.csv", lambda lines: [])
    assert_refused(cli("replay", folder, "--level", "radio"), "links.csv holds 0 of 4 epochs")


@pytest.mark.parametrize("stamped", [True, False])
def test_a_sweep_that_lost_runs_keeps_its_page_and_table_until_it_is_whole_again(stamped, tmp_path):
    def swept(**options):
        return sweep("small", {"network.secondaries": [1, 2]}, runs=2, epochs=3, workers=1, out=folder, **options)

    def interrupt(done, total):
        if done == 2:
            raise KeyboardInterrupt

    folder = tmp_path / "sweep"
    page, table = swept().folder / "report.html", folder / "results.csv"
    whole = page.read_bytes()
    if not stamped:
        page.write_bytes(re.sub(rb"<!-- run .*?-->", b"", whole))
    before = page.read_bytes(), table.read_bytes()
    edit(folder / "runs.jsonl", lambda lines: [lines[0], lines[1][:30]])

    beside = report(folder)
    assert beside.name == "report-1-runs.html" and "Only 1 of the 4 runs" in beside.read_text(encoding="utf-8")
    with pytest.raises(KeyboardInterrupt):
        swept(progress=interrupt)
    assert (page.read_bytes(), table.read_bytes()) == before
    swept()
    assert (page.read_bytes(), table.read_bytes()) == (whole, before[1])
