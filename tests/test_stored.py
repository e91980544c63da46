"""What users have stored with a release still opens. tests/stored only ever grows."""

import json
import shutil
import tarfile
from pathlib import Path

import pytest

from relaylab.estimation import read_capture
from relaylab.lab.files.lab import load_lab
from relaylab.matching import Lease
from relaylab.results.explain.believed import believed_market
from relaylab.testbed import InputError, load_run, load_scenario, load_sweep, match, replay, report, run, sweep

STORED = Path(__file__).parent / "stored"


def test_a_run_folder_of_format_1(tmp_path):
    folder = shutil.copytree(STORED / "run-1", tmp_path / "run")
    result = load_run(folder)
    assert (result.epochs, result.leased_share, result.primary_bits, result.secondary_bits) == (2, 1, 205120, 97440)
    assert load_scenario(folder).market.secondary_min_rate == 4 and read_capture(folder / "links.csv").rows == 8
    assert [one.to_json()["leases"] for one in match(folder)] == [record["leases"] for record in result.records()]
    assert "PT0 leased most to ST0" in report(folder).read_text(encoding="utf-8")


RECORDINGS = {
    "1": (1208, 0),
    "2": (2416, 0),
    "ldpc": (5184, 0),
    "af-9355a90": (1344, 1176),
    "df-9355a90": (1624, 1176),
    "late-9355a90": (4032, 4704),
    "af-9030a7a": (1696, 1584),
    "df-9030a7a": (2072, 1584),
    "cf-9030a7a": (1280, 1584),
    "late-9030a7a": (6168, 6656),
    "journal-2": (6168, 6656),
    "retries": (640, 2144),
    "best": (2112, 1112),
}


def unpacked(name, folder):
    with tarfile.open(STORED / f"recorded-{name}.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return load_run(folder / f"recorded-{name}")


@pytest.mark.parametrize("name", [path.name[9:-7] for path in sorted(STORED.glob("recorded-*"))])
def test_a_recording_replays_to_the_bits_that_it_delivered(name, tmp_path, no_charts):
    stored = unpacked(name, tmp_path)
    again = replay(stored.run_dir, out=tmp_path / "again")
    bits = stored.primary_bits, stored.secondary_bits
    assert (again.primary_bits, again.secondary_bits) == bits == RECORDINGS.get(name, bits)
    assert again.alone_goodput_bps == stored.alone_goodput_bps
    found, estimates = again.details["replay_differences"], sum(len(one["estimates"]) for one in stored.records())
    assert found["estimates"] == estimates and all(abs(link["largest_db"]) < 0.2 for link in found["links"].values())
    assert "<h1>Run recorded-" in report(stored.run_dir).read_text(encoding="utf-8")


@pytest.mark.parametrize("name", ["df-9355a90", "late-9030a7a"])
def test_an_old_recordings_bits_come_from_its_samples(name, tmp_path, no_charts):
    stored = unpacked(name, tmp_path)
    for role, left in (("SR0", (stored.primary_bits, 0)), ("PR0", (0, 0))):
        (data := stored.run_dir / f"iq/{role}.sigmf-data").write_bytes(bytes(data.stat().st_size))
        again = replay(stored.run_dir, out=tmp_path / role)
        assert (again.primary_bits, again.secondary_bits) == left
        assert again.details["replay_differences"]["fewer_bits"]["SR0"] == stored.secondary_bits


@pytest.mark.parametrize(("name", "code"), [("af-9355a90", "convolutional"), ("af-9030a7a", "ldpc")])
def test_a_stored_scenario_keeps_its_code_and_runs_again_by_todays_rules(name, code, tmp_path, no_charts):
    stored = unpacked(name, tmp_path)
    again = run(stored.run_dir, out=tmp_path / "again")
    assert load_scenario(stored.run_dir).modem.code == code and again.leased_share == 1
    assert "version" not in (again.run_dir / "scenario.toml").read_text(encoding="utf-8")


def test_prices_that_are_no_longer_worked_out_explain_nothing(tmp_path, caplog):
    (former,), (current,) = (unpacked(name, tmp_path).records() for name in ("lease-2", "lease-3"))
    assert believed_market(former) is None
    promise = believed_market(current).promise(Lease.from_json(current["leases"][0]))
    assert promise.secondary_rate == pytest.approx(current["secondaries"][0]["promised_rate"])
    for name in ("lease-2", "lease-3"):
        list(match(tmp_path / f"recorded-{name}"))
    assert [("lease-2 was priced by an earlier" in line) for line in caplog.messages] == [True]


def test_a_sweep_of_an_earlier_release_is_not_resumed(tmp_path):
    folder = shutil.copytree(STORED / "sweep-2", tmp_path / "sweep")
    with pytest.raises(InputError, match="of an earlier relaylab, whose runs cannot be mixed"):
        sweep(folder, load_sweep(folder).grid, out=folder)


def test_a_sweep_of_format_1():
    result = load_sweep(STORED / "sweep-1")
    assert (result.rows[0].metric, result.rows[0].mean) == ("primary_utility", pytest.approx(26.228117))
    assert {"alone_rate", "promised_outage", "alone_promised_outage"} < set(result.metrics)


def test_a_sweep_of_definitions_2_has_its_figures_under_todays_names(tmp_path):
    folder = shutil.copytree(STORED / "sweep-2", tmp_path / "sweep")
    stored = json.loads((folder / "runs.jsonl").read_text().splitlines()[0])["metrics"]
    found = {row.metric: row.mean for row in load_sweep(folder).rows if row.point == {"market.algorithm": "paper"}}
    renamed = {"outage": "nothing_carried", "direct_goodput_bps": "alone_goodput_bps"}
    renamed |= {"direct_outage": "unrelayed_nothing_carried", "equal_energy_outage": "equal_energy_nothing_carried"}
    assert found == {renamed.get(name, name): value for name, value in stored.items()}
    assert "times that of sending alone" in report(folder).read_text(encoding="utf-8")


def test_a_sweep_of_definitions_3_shares_its_baselines():
    first, second = (row.mean for row in load_sweep(STORED / "sweep-3").rows if row.metric == "alone_goodput_bps")
    assert (
        first
        == second
        == json.loads((STORED / "sweep-3/runs.jsonl").read_text().splitlines()[0])["metrics"]["alone_goodput_bps"]
    )


def test_a_link_folder_of_format_1(tmp_path):
    page = report(shutil.copytree(STORED / "link-1", tmp_path / "link")).read_text(encoding="utf-8")
    (point,) = json.loads((STORED / "link-1/link.json").read_text())["points"]
    assert point["packet_error_interval"] == pytest.approx([0.108, 0.385], abs=5e-4) and "10.8% to 38.5%" in page


def test_a_lab_and_its_calibration_of_format_1():
    lab = load_lab(STORED / "lab-1.toml")
    assert (lab.levels("one").tx_gain_db, lab.levels("one").backoff_db, lab.levels("two").rx_gain_db) == (-35, 4.5, 20)
    assert lab.file.radios["two"].pps and lab.file.emulation.primary_offset_db == -3 and lab.gain_cap("two") == 60


def test_measured_paths_of_format_1():
    capture = read_capture(STORED / "paths-1.npz")
    heard = {(row.time, row.band, row.tx, row.rx): row.snr_db for row in capture if row.snr_db is not None}
    wanted = {(10, "0", "roof", "hall"): 12.5, (20, "0", "roof", "hall"): 7}
    assert heard == pytest.approx(wanted | {(time, "1", "roof", "door"): -2 for time in (10, 20)}, abs=1e-4)
    gains, delays_s = capture._paths.link(0, 2, 1)
    assert gains[1, 0] / gains[0, 0] == pytest.approx(0.5j) and delays_s.tolist() == [0, 2e-6]
