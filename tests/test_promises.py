"""What released programs call, and what users have stored, keep working. tests/stored only ever grows.

`python tests/test_promises.py` adds today's API to the list.
"""

import dataclasses
import inspect
import shutil
import tarfile
from importlib import import_module
from pathlib import Path

import pytest
import typer.main

from relaylab.estimation import read_capture
from relaylab.testbed import load_run, load_scenario, load_sweep, match, replay, report
from relaylab.testbed.cli.app import build
from relaylab.testbed.lab.setup import load_lab

STORED = Path(__file__).parent / "stored"
PACKAGES = ("testbed", "matching", "modem", "estimation", "sdr", "sdr.iq", "sdr.virtual")


def parts_of(thing):
    """A function's arguments, or a class's own fields and methods."""
    if not inspect.isclass(thing):
        return list(inspect.signature(thing).parameters) if callable(thing) else []
    fields = [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
    names = [*fields, *getattr(thing, "model_fields", ()), *vars(thing)]
    return [name for name in dict.fromkeys(names) if not name.startswith(("_", "model_"))]


def public_api():
    api = {}
    for package in PACKAGES:
        module = import_module(f"relaylab.{package}")
        api |= {f"{package}.{name}": parts_of(getattr(module, name)) for name in module.__all__}
    for name, command in typer.main.get_command(build()).commands.items():
        api[name] = [option for parameter in command.params for option in parameter.opts if option.startswith("--")]
    return api


def promised_api():
    return {name: parts for name, *parts in map(str.split, (STORED / "api.txt").read_text().splitlines())}


def test_every_promised_name_is_there_and_every_public_name_is_promised():
    assert {name: set(parts) for name, parts in public_api().items()} == {
        name: set(parts) for name, parts in promised_api().items()
    }


def test_a_run_folder_of_format_1(tmp_path):
    folder = shutil.copytree(STORED / "run-1", tmp_path / "run")
    result = load_run(folder)
    assert (result.epochs, result.leased_share, result.primary_bits, result.secondary_bits) == (2, 1, 205120, 97440)
    assert load_scenario(folder).market.secondary_min_rate == 4 and read_capture(folder / "links.csv").rows == 8
    assert [one.to_json()["leases"] for one in match(folder)] == [record["leases"] for record in result.records()]
    assert "PT0 leased most to ST0" in report(folder).read_text(encoding="utf-8")


def test_a_recording_of_format_1(tmp_path):
    with tarfile.open(STORED / "recorded-1.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    assert replay(tmp_path / "recorded-1", out=tmp_path / "again").primary_bits == 1208


def test_a_sweep_of_format_1():
    result = load_sweep(STORED / "sweep-1")
    assert (result.rows[0].metric, result.rows[0].mean) == ("primary_utility", pytest.approx(26.228117))


def test_a_lab_and_its_calibration_of_format_1():
    lab = load_lab(STORED / "lab-1.toml")
    assert (lab.levels("one").tx_gain_db, lab.levels("one").backoff_db, lab.levels("two").rx_gain_db) == (-35, 4.5, 20)
    assert lab.file.radios["two"].pps and lab.file.emulation.primary_offset_db == -3 and lab.gain_cap("two") == 60


if __name__ == "__main__":
    known, now = promised_api(), public_api()
    lines = (" ".join([name, *dict.fromkeys(known.get(name, []) + now.get(name, []))]) for name in known | now)
    (STORED / "api.txt").write_text("\n".join(lines) + "\n")
