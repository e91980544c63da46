"""A folder that somebody has shared is data."""

import json
import shutil
import socket

import pytest
import tomli_w
from support.network import BRIEF, assert_refused, simulate
from support.ports import free_ports

from relaylab.common.toml import read_toml
from relaylab.testbed import InputError, load_run, load_scenario, replay, run, sweep

pytestmark = pytest.mark.usefixtures("no_charts")

TINY = BRIEF | {"network.primaries": 1, "network.secondaries": 1, "market.algorithm": "proxy", "epochs": 1}
CODE = """
import pathlib
from relaylab.matching.algorithms.proxy import Proxy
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
    assert_refused(cli("sweep", folder, "--set", "market.algorithm=proxy"), "market.algorithm", "--code")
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
    assert [copy.read_text() for copy in first.run_dir.glob("code/*/mine.py")] == [(tmp_path / "mine.py").read_text()]
    (tmp_path / "mine.py").write_text("raise SystemExit('edited since')")
    again = [way(first.run_dir, code=True, out=tmp_path / way.__name__) for way in (run, replay)]
    assert {one.details["algorithm_digest"] for one in again} == {first.details["algorithm_digest"]}
    assert {one.primary_bits for one in again} == {first.primary_bits}


def test_a_sweep_keeps_each_file_of_its_grid_and_runs_those_again(tmp_path):
    for name, base in (("v1", "proxy import Proxy"), ("v2", "paper import Paper")):
        (tmp_path / name).mkdir()
        (tmp_path / name / "mine.py").write_text(
            f"from relaylab.matching.algorithms.{base} as Base\nclass Mine(Base): pass"
        )
    grid = {"market.algorithm": [f"{tmp_path / name / 'mine.py'}:Mine" for name in ("v1", "v2")]}
    options = {"runs": 1, "epochs": 3, "workers": 1}
    first = sweep(None, (), {"sweep": grid}, out=tmp_path / "first", **options)
    assert len({copy.read_text() for copy in first.folder.glob("code/*/mine.py")}) == 2
    for name in ("v1", "v2"):
        shutil.rmtree(tmp_path / name)
    assert sweep(first.folder, code=True, out=tmp_path / "again", **options).rows == first.rows


def test_a_folder_may_have_the_name_of_a_shipped_scenario(cli, recorded, tmp_path):
    shutil.copytree(recorded, tmp_path / "paper")
    for number, command in enumerate((["replay", "paper", "--level", "model"], ["run", "./paper"])):
        assert cli(*command, "--out", number).returncode == 0
        assert load_scenario(tmp_path / str(number)).frame.per_epoch == 1
    shipped = cli("sweep", "paper", "--over", "seed=1", "--runs", 1, "--epochs", 1, "--out", "shipped")
    assert "write ./paper" in shipped.stderr and load_scenario(tmp_path / "shipped").market.rates == "shannon"


def test_files_outside_the_folder_need_consent(cli, shared_with, tmp_path):
    (tmp_path / "secret").write_text("private")
    jammer = {"kind": "interferer", "position": [0, 0], "band": 0, "power_db": 0, "signal": "../secret"}
    folder = shared_with(traffic={"PT0": {"file": str(tmp_path / "secret")}}, events=[jammer])
    assert_refused(cli("run", folder), "traffic.PT0.file", "events.0.signal", "add --files")
    assert_refused(cli("replay", folder, "--level", "radio"), "traffic.PT0.file", "add --files")
    assert cli("replay", folder, "--level", "model").returncode == 0
    options = ["--set", "events.0.signal=noise", "--set", "network.links.PT0-PR0=30"]
    assert cli("run", folder, "--files", *options, "--out", "again").returncode == 0
    assert (tmp_path / "again/received/PR0/secret").read_text() == "private"


def test_one_inside_needs_none_unless_it_is_a_link_that_leads_out(shared_with, tmp_path):
    folder = shared_with(traffic={"PT0": {"file": "note"}})
    (folder / "note").write_text("shared")
    assert (run(folder, out=tmp_path / "again").run_dir / "received/PR0/note").read_text() == "shared"
    (folder / "note").rename(tmp_path / "note")
    (folder / "note").symlink_to(tmp_path / "note")
    with pytest.raises(InputError, match=r"traffic\.PT0\.file.*--files"):
        run(folder)


def test_a_recording_on_another_disk_needs_consent(shared_with, tmp_path):
    folder = shared_with()
    (folder / "iq").rename(tmp_path / "iq")
    (folder / "iq").symlink_to(tmp_path / "iq")
    with pytest.raises(InputError, match=r"its link 'iq'.*--files"):
        replay(folder)
    assert replay(folder, files=True, out=tmp_path / "again").primary_bits == load_run(folder).primary_bits


@pytest.mark.parametrize("name", ["scenario.toml", "epochs.jsonl", "figures/map.svg"])
def test_no_command_reads_or_writes_through_a_link_that_leads_out(cli, shared_with, tmp_path, name):
    folder = shared_with()
    (tmp_path / "secret").write_text("private words")
    (folder / "figures").mkdir()
    (folder / name).unlink(missing_ok=True)
    (folder / name).symlink_to(tmp_path / "secret")
    for command in ("report", "inspect", "match", "replay"):
        assert_refused(cli(command, folder), f"its link '{name}' leads out")
    assert (tmp_path / "secret").read_text() == "private words"


def test_nor_through_one_of_a_sweep(cli, tmp_path):
    command = ["sweep", "--over", "seed=1", "--runs", 1, "--epochs", 1, "--out", "swept"]
    assert cli(*command).returncode == 0
    (tmp_path / "swept/runs.jsonl").unlink()
    (tmp_path / "swept/runs.jsonl").symlink_to(tmp_path / "elsewhere")
    for again in (command, ["report", "swept"]):
        assert_refused(cli(*again), "its link 'runs.jsonl' leads out")
    assert not (tmp_path / "elsewhere").exists()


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
