"""A folder that somebody has shared is data."""

import json
import shutil
import socket

import pytest
import tomli_w
from support.network import BRIEF, assert_refused, simulate
from support.ports import free_ports

from relaylab.testbed import InputError, load_scenario, replay, report, run, sweep
from relaylab.testbed.config.toml import read_toml

pytestmark = pytest.mark.usefixtures("no_charts")

TINY = BRIEF | {"network.primaries": 1, "network.secondaries": 1, "market.algorithm": "proxy", "epochs": 1}
CODE = """
import pathlib
from relaylab.matching.proxy import Proxy
pathlib.Path({mark!r}).touch()
class Mine(Proxy):
    pass
"""


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    return simulate(tmp_path_factory.mktemp("recorded"), TINY, record=True).run_dir


@pytest.fixture
def shared_with(recorded, tmp_path):
    """Makes a copy of the run whose scenario has these tables changed."""

    def make(**tables):
        folder = shutil.copytree(recorded, tmp_path / "shared")
        data = read_toml(folder / "scenario.toml")
        data |= {name: data[name] | keys if isinstance(keys, dict) else keys for name, keys in tables.items()}
        (folder / "scenario.toml").write_text(tomli_w.dumps(data))
        return folder

    return make


@pytest.fixture
def code(tmp_path):
    """A file of code, and the file that it makes when it is run."""
    (tmp_path / "mine.py").write_text(CODE.format(mark=str(mark := tmp_path / "was run")))
    return f"{tmp_path / 'mine.py'}:Mine", mark


KEYS = {
    "market.algorithm": lambda spec: {"market": {"algorithm": spec}},
    "market.rates": lambda spec: {"market": {"rates": spec}},
    "relay.protocol": lambda spec: {"relay": {"protocol": spec}},
    "channel.fading": lambda spec: {"channel": {"fading": spec}},
    "traffic.PT0.kind": lambda spec: {"traffic": {"PT0": {"kind": spec}}},
    "behaviour.ST0.kind": lambda spec: {"behaviour": {"ST0": {"kind": spec}}},
}


@pytest.mark.parametrize("key", KEYS)
def test_no_command_runs_a_folders_code(cli, shared_with, code, key):
    spec, mark = code
    folder = shared_with(**KEYS[key](spec))
    for command in (["run", folder], ["replay", folder], ["sweep", folder, "--over", "seed=1,2"]):
        assert_refused(cli(*command), key, "mine.py:Mine", "add --code")
    for command in (["doctor", "virtual"], ["sound", "virtual"]):
        assert_refused(cli(*command, "--scenario", folder), key, "scenario.toml")
    assert_refused(cli("virtual-lab", folder), key, "scenario.toml")
    # These leave some of the keys out, and are refused for the others.
    cli("link", "--protocol", "direct,af", "--snr-db", 10, "--packets", 1, "--scenario", folder)
    for level in ("radio", "model"):
        cli("replay", folder, "--level", level)
    assert [cli(name, folder).returncode for name in ("report", "inspect", "match")] == [0, 0, 0]
    assert not mark.exists()


def test_nor_that_of_its_grid(cli, shared_with, code):
    folder = shared_with(sweep={"market.algorithm": ["proxy", code[0]]})
    assert_refused(cli("sweep", folder), "market.algorithm", "--code")
    assert not code[1].exists()


@pytest.mark.parametrize("way", ["--code", "--set", "its file"])
def test_the_user_can_allow_it(cli, shared_with, code, way):
    folder = shared_with(market={"algorithm": code[0]})
    ways = {"--code": [folder, "--code"], "--set": [folder, "--set", f"Market.Algorithm={code[0]}"]}
    assert cli("run", *ways.get(way, [folder / "scenario.toml"])).returncode == 0 and code[1].exists()


def test_a_key_that_the_user_replaces_needs_no_consent(cli, shared_with, code):
    folder = shared_with(market={"algorithm": code[0]})
    assert cli("replay", folder, "--level", "model", "--set", "market.algorithm=paper").returncode == 0
    assert not code[1].exists()


def test_a_run_keeps_its_code_and_runs_that_again(tmp_path, code):
    spec, _ = code
    first = run(None, TINY | {"market.algorithm": spec}, record=True, out=tmp_path / "first")
    assert (first.run_dir / "code/market.algorithm/mine.py").read_text() == (tmp_path / "mine.py").read_text()
    swept = sweep(None, {"market.algorithm": [spec]}, runs=1, epochs=1, workers=1, out=tmp_path / "sweep")
    assert (swept.folder / "code/market.algorithm/mine.py").is_file()
    (tmp_path / "mine.py").write_text("raise SystemExit('edited since')")
    again = [way(first.run_dir, code=True, out=tmp_path / way.__name__) for way in (run, replay)]
    assert {one.details["algorithm_digest"] for one in again} == {first.details["algorithm_digest"]}
    assert {one.primary_bits for one in again} == {first.primary_bits}


def test_files_outside_the_folder_need_consent(cli, shared_with, tmp_path):
    (tmp_path / "secret").write_text("private")
    jammer = {"kind": "interferer", "position": [0, 0], "band": 0, "power_db": 0, "signal": "../secret"}
    folder = shared_with(traffic={"PT0": {"file": str(tmp_path / "secret")}}, events=[jammer])
    assert_refused(cli("run", folder), "traffic.PT0.file", "events.0.signal", "add --files")
    assert_refused(cli("replay", folder, "--level", "radio"), "traffic.PT0.file", "add --files")
    assert cli("replay", folder, "--level", "model").returncode == 0
    assert cli("run", folder, "--files", "--set", "events.0.signal=noise", "--out", "again").returncode == 0
    assert (tmp_path / "again/received/PR0/secret").read_text() == "private"


def test_one_inside_needs_none_unless_it_is_a_link_that_leads_out(shared_with, tmp_path):
    folder = shared_with(traffic={"PT0": {"file": "note"}})
    (folder / "note").write_text("shared")
    assert (run(folder, out=tmp_path / "again").run_dir / "received/PR0/note").read_text() == "shared"
    for name in ("note", "links.csv"):
        (folder / name).rename(tmp_path / name)
        (folder / name).symlink_to(tmp_path / name)
    with pytest.raises(InputError, match=r"traffic\.PT0\.file.*--files"):
        run(folder)
    with pytest.raises(InputError, match=r"its link 'links\.csv'.*--files"):
        replay(folder, scenario="small", level="model")


def test_a_page_does_not_show_a_file_that_the_folder_links_to(shared_with, tmp_path):
    folder = shared_with()
    (tmp_path / "secret").write_text("private words")
    (folder / "scenario.toml").unlink()
    (folder / "scenario.toml").symlink_to(tmp_path / "secret")
    assert "private words" not in report(folder).read_text(encoding="utf-8")


def test_a_recordings_marks_cannot_name_a_journal_elsewhere(shared_with, tmp_path):
    marks = shared_with() / "iq/marks.jsonl"
    header, mark = map(json.loads, marks.read_text().splitlines())
    marks.write_text(f"{json.dumps(header)}\n{json.dumps(mark | {'events': {'../../other': 1}})}\n")
    with pytest.raises(InputError, match=r"marks\.jsonl, line 2"):
        replay(tmp_path / "shared")


def test_ports_and_interfaces_need_consent(cli, shared_with):
    port = free_ports(2)
    folder = shared_with(traffic={"PT0": {"udp_in": port, "udp_out": port + 1}, "ST0": {"tun_in": "a", "tun_out": "b"}})
    # Had it been opened, this would be the complaint.
    with socket.socket(type=socket.SOCK_DGRAM) as taken:
        taken.bind(("127.0.0.1", port))
        assert_refused(cli("run", folder), f"open the port {port} ", "open the interface a ", "add --ports")
    assert_refused(cli("replay", folder), f"open the port {port + 1} (traffic.PT0.udp_out);")
    assert load_scenario(folder).traffic["ST0"].tun_in == "a"
