"""Scenario files, --set and init."""

import os
import re
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.network import assert_refused

from relaylab.common.toml import _keys
from relaylab.nodes.plan import Plan
from relaylab.scenario.loading import dump_scenario, shipped
from relaylab.testbed import InputError, Scenario, init, load_scenario
from relaylab.testbed.cli.app import COMMANDS

CLEAN = 'seed = 3\n\n[market]\nalgorithm = "proxy"\nknowledge = "partial"\n\n[network]\nsecondaries = 4 # µ\n'


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[market]\nalgoritm = 'paper'", "did you mean market.algorithm"),
        ("[network]\nprimaries = 'two'", "network.primaries"),
        ("[relay]\ntau = 0.6", "relay.tau = 0.5"),
        ("[frame]\nsymbols = 100", "too short for its guards"),
        ("[market]\nprice_step = 0", "market.price_step"),
        ("[market]\nprice_step = 0,05", "decimals with a point"),
        ("[market]\nalgorithm = 'prxy'", "did you mean proxy"),
        ("[network]\nprimaries = 17", "up to 16"),
        ("[air]\nband_spacing_hz = 1e5", "overlap"),
        ("[air]\nturnaround_ms = 300", "frame.per_epoch"),
        ("format = 99", "upgrade"),
    ],
)
def test_a_bad_scenario_gets_one_message_before_anything_runs(cli, tmp_path, text, cause):
    (tmp_path / "bad.toml").write_text(text)
    assert_refused(cli("run", "bad.toml"), "bad.toml", cause)
    assert not (tmp_path / "runs").exists()


def test_a_missing_file_to_send_is_named_before_anything_runs(cli, tmp_path):
    assert_refused(cli("run", "--set", "traffic.PT0.file=gone.png"), "traffic.PT0.file", "gone.png")
    assert not (tmp_path / "runs").exists()


@pytest.mark.parametrize(
    "data",
    [
        b"\xef\xbb\xbf" + CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.encode("utf-16"),
        CLEAN.encode("cp1252"),
        CLEAN.upper().encode(),
        CLEAN.replace("= ", "=\xa0").encode(),
    ],
)
def test_a_scenario_as_people_save_it(tmp_path, data):
    (tmp_path / "mine.toml").write_bytes(data)
    wanted = ["market.algorithm=proxy", "market.knowledge=partial", "network.secondaries=4", "seed=3"]
    assert load_scenario(tmp_path / "mine.toml") == load_scenario(None, wanted) != Scenario()


@given(st.binary(max_size=200) | st.text("[]=\"' \n.,{}0123e-marketsdxpoch", max_size=60).map(str.encode))
def test_arbitrary_bytes_are_a_scenario_or_a_typed_error(tmp_path_factory, data):
    path = tmp_path_factory.getbasetemp() / "any.toml"
    path.write_bytes(data)
    try:
        assert isinstance(load_scenario(path), Scenario)
    except ValueError as error:
        assert error.exit_code == 2 and "any.toml" in str(error)


def test_the_callers_settings_are_left_as_they_were():
    settings = {"network.links": {"PT0-PR0": -5}, "network.links.PT0-PR0": 25}
    assert load_scenario(None, settings).network.links == {"PT0-PR0": 25}
    assert settings["network.links"] == {"PT0-PR0": -5}


def test_init_names_every_key_at_its_default_or_at_an_example_that_loads(tmp_path):
    text = init(tmp_path / "mine").read_text(encoding="utf-8")
    assert load_scenario("default") == load_scenario(tmp_path / "mine.toml") == Scenario()
    assert [key for key in _keys(Scenario) if not re.search(rf"\b{key.split('.')[-1]}( =|\])", text)] == []
    section = ""
    for line in text.partition("[traffic")[0].splitlines():
        section = line.strip("[]") if line.startswith("[") else section
        if (key := re.match(r"# (\w+) = (.*)", line)) and not key[1].startswith("tap_"):
            name = f"{section}.{key[1]}".lstrip(".")
            field = type(getattr(Scenario(), section, Scenario())).model_fields[key[1]]
            assert (load_scenario(None, [f"{name}={key[2]}"]) == Scenario()) == (not field.examples), name


@pytest.mark.parametrize("name", shipped("scenarios"))
def test_shipped_scenarios_are_runnable_and_survive_saving(tmp_path, name):
    scenario = load_scenario(name)
    assert Plan(scenario).frames.samples > 0
    (tmp_path / "saved.toml").write_text(dump_scenario(scenario), encoding="utf-8")
    assert load_scenario(tmp_path / "saved.toml") == scenario


def test_init_writes_what_is_asked_for_and_never_overwrites(tmp_path):
    assert load_scenario(init(tmp_path / "mine")) == Scenario()
    assert load_scenario(init(tmp_path / "pluto-like")).channel.oscillator_ppm == 25
    assert "[radios." in init(tmp_path / "lab").read_text(encoding="utf-8")
    for name, cause in (("mine", "exists already"), ("clasroom", "did you mean classroom")):
        with pytest.raises(InputError, match=cause):
            init(tmp_path / name)


def test_output_survives_an_encoding_without_greek(tmp_path):
    command = [sys.executable, "-m", "relaylab.testbed.cli", "init", "β"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "cp1252"})
    assert done.stdout.startswith(b"Wrote \\u03b2.toml")


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help_with_an_example(cli, command):
    assert f"Example: relaylab {command}" in " ".join(cli(command, "--help").stdout.split())
