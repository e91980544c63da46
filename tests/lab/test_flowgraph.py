"""Labs whose air is a flowgraph, and runs through real GNU Radio."""

import re
import subprocess
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
import tomli_w
from support.flowgraphs import GNURADIO, ROOT, address_at, gnuradio, zmq_settings
from support.labs import assert_no_losses, until
from support.network import PACKET_BITS, assert_leases_are_the_in_memory_ones, assert_refused, assert_sound, direct_bits
from support.ports import free_ports

from relaylab.common.errors import InputError
from relaylab.lab.files.lab import load_lab
from relaylab.sdr import open_radio
from relaylab.sdr.errors import AirError
from relaylab.testbed import doctor, init, load_scenario, run
from relaylab.testbed.on_radios import LabWorld

EXAMPLE = ROOT / "examples" / "flowgraph.py"
ROLES = [["PT0"], ["ST0"], ["ST1"], ["PR0", "SR0", "SR1"]]
LINKS_DB = {(1, 4): 8, (1, 2): 30, (2, 4): 29, (1, 3): 14, (3, 4): 18}
# A direct link of 8 dB is about as good as a lease, so under the primary's usual minimum the noise would decide.
LEASING = {"market.primary_min_rate": 0, "frame": {"symbols": 4000, "per_epoch": 8}}
ONE_BY_TWO = LEASING | {"network.secondaries": 2}


@pytest.fixture
def installed(need):
    need((GNURADIO / "grcc").exists(), "GNU Radio in .gnuradio or $RELAYLAB_GNURADIO (see CONTRIBUTING.md)")


def shipped_lab(folder, port):
    """What `init` writes, on free ports."""
    path = init(folder / "flowgraph")
    text = re.sub(r":(200\d)", lambda found: f":{int(found[1]) - 2000 + port}", path.read_text("utf-8"))
    path.write_text(text, "utf-8")
    return path


def four_radios(path, *options):
    port, links = free_ports(8), [f"--link={a}-{b}={db}" for (a, b), db in LINKS_DB.items()]
    radios = {f"r{n}": {"profile": "zmq", "address": address_at(port + 2 * n), "roles": r} for n, r in enumerate(ROLES)}
    path.write_text(tomli_w.dumps({"radios": radios}))
    return gnuradio(EXAMPLE, "--radios", 4, "--base-port", port, *links, *options)


def errors_db(result, roles, links_db):
    """Each link's estimates, less what the flowgraph was set to."""
    home, errors = {role: n for n, held in enumerate(roles, 1) for role in held}, defaultdict(list)
    for one in (one for record in result.records() for one in record["estimates"]):
        errors[one["tx"], one["rx"]].append(one["snr_db"] - links_db[tuple(sorted((home[one["tx"]], home[one["rx"]])))])
    return errors


def assert_clean(result):
    assert_sound(result)
    assert_no_losses(result)
    assert_leases_are_the_in_memory_ones(result)
    assert result.world == "simulated (flowgraph)"
    assert "stalled" not in (result.run_dir / "run.log").read_text("utf-8")


@pytest.mark.long
def test_estimates_of_static_links_are_what_gnu_radio_was_set_to(installed, tmp_path, no_charts, size):
    # With the usual pilot, an estimate's own scatter is half of the tolerance.
    settings = ONE_BY_TWO | {"estimation.pilots": 8192}
    with four_radios(lab := tmp_path / "lab.toml"):
        result = run("small", settings, epochs=size(2, 10), lab=lab, out=tmp_path / "run")
    assert_clean(result)
    errors = errors_db(result, ROLES, LINKS_DB)
    worst = np.abs(list(errors.values())).max()
    print(f"Static links: {np.size(list(errors.values()))} estimates, the worst {worst:.2f} dB off")
    assert len(errors) == 7 and worst <= 0.3
    assert [[lease["secondary"] for lease in record["leases"]] for record in result.records()] == [[0]] * result.epochs


@pytest.mark.long
def test_a_network_runs_through_gnu_radios_fading(installed, tmp_path, no_charts, size):
    with four_radios(lab := tmp_path / "lab.toml", "--doppler-hz", 0.3, "--link=1-2=30", "--link=2-4=30"):
        result = run("small", ONE_BY_TWO, epochs=size(3, 10), lab=lab, transmit=True, out=tmp_path / "run")
    # A link may fade between its sounding and its frames, and which one does depends on when the run began.
    assert_sound(result, lost=0.5)
    assert not any(result.faults.values()) and "stalled" not in (result.run_dir / "run.log").read_text("utf-8")
    swing = max(np.ptp(errors) for errors in errors_db(result, ROLES, LINKS_DB).values())
    print(f"Fading: {result.leased_share:.0%} of {result.epochs} epochs leased; links swing by up to {swing:.1f} dB")
    assert swing > 1.5


@pytest.mark.long
def test_the_example_serves_a_checkup_and_then_a_run_that_leaves_a_radio_idle(installed, tmp_path, no_charts):
    lab = shipped_lab(tmp_path, port := free_ports(6))
    with (said := tmp_path / "said").open("w") as out, gnuradio(EXAMPLE, "--base-port", port, stdout=out):
        checkup = doctor(lab, "small")
        # Radios that come sooner would join the checkup's flowgraph, which is about to stop.
        until(lambda: "seed 2." in said.read_text("utf-8"), 60)
        alone = {"network.secondaries": 0, "network.links": {}, "frame": ONE_BY_TWO["frame"]}
        result = run(None, alone, epochs=1, lab=lab, record=True, out=tmp_path / "run")
    assert [finding.text for finding in checkup.findings if finding.level == "fault"] == []
    offsets = {link.rx: link.offset_hz for link in checkup.links if link.tx == "one"}
    assert offsets == pytest.approx({"two": -5000, "three": -10_000}, abs=20)
    assert result.status == "complete"
    assert 0 < direct_bits(result) - PACKET_BITS <= result.primary_bits <= direct_bits(result)


@pytest.mark.long
def test_each_run_of_the_example_takes_the_next_seed(installed, tmp_path):
    def first_noise(port, seed, out):
        with open_radio(zmq_settings(port, 1.28e6)) as radio:
            chunks = [radio.read().samples for _ in range(20)]
            until(lambda: f"begun with seed {seed};" in Path(out.name).read_text("utf-8"))
        return chunks[0]

    def serve(port, seed, out):
        until(lambda: f"seed {seed}." in Path(out.name).read_text("utf-8"), 60)
        with ThreadPoolExecutor(2) as pool:
            return next(pool.map(lambda at: first_noise(at, seed, out), (port, port + 2)))

    two_radios = [EXAMPLE, "--radios", 2, "--base-port"]
    with (tmp_path / "7").open("w") as out, gnuradio(*two_radios, port := free_ports(4), "--seed", 7, stdout=out):
        first, second = serve(port, 7, out), serve(port, 8, out)
    with (tmp_path / "8").open("w") as out, gnuradio(*two_radios, port := free_ports(4), "--seed", 8, stdout=out):
        assert np.array_equal(serve(port, 8, out), second) and not np.allclose(first, second)


@pytest.mark.long
def test_roles_that_share_a_radio_need_the_flowgraph_to_loop_it_back(installed, tmp_path, no_charts):
    port, roles = free_ports(4), [["PT0", "PR0"], ["ST0", "SR0"]]
    radios = {f"r{n}": {"profile": "zmq", "address": address_at(port + 2 * n), "roles": r} for n, r in enumerate(roles)}
    (lab := tmp_path / "lab.toml").write_text(tomli_w.dumps({"radios": radios}))
    with gnuradio(EXAMPLE, "--radios", 2, "--base-port", port, "--link=1-2=24", "--link=1-1=15"):
        checkup = doctor(lab, "small")
    found = {link.tx + link.rx: link.snr_db for link in checkup.links if link.band == 0}
    assert found.pop("r1r1") is None and found == pytest.approx({"r0r0": 15, "r0r1": 24, "r1r0": 24}, abs=0.5)
    assert "does not hear itself; give the flowgraph a stronger path from its tx" in checkup.findings[-1].text


@pytest.mark.long
def test_the_grc_file_compiles_and_serves_one_run(installed, tmp_path, no_charts, monkeypatch):
    compiler = [GNURADIO / "python", "-I", GNURADIO / "grcc", "-o", tmp_path, EXAMPLE.with_suffix(".grc")]
    subprocess.run(compiler, check=True)
    lab = shipped_lab(tmp_path, port := free_ports(6))
    with gnuradio(tmp_path / "relaylab_air.py", "--base-port", port), ExitStack() as stack:
        result = run("small", LEASING, epochs=2, lab=lab, out=tmp_path / "run")
        monkeypatch.setattr("relaylab.sdr.drivers.zmq.NEVER_ASKED_S", 0.5)
        monkeypatch.setattr("relaylab.sdr.drivers.zmq.STALLED_S", 0.5)
        again = [stack.enter_context(open_radio(zmq_settings(port + 2 * n, 1.28e6))) for n in range(3)]
        with pytest.raises(AirError, match=r"has stalled|has served a run already"):
            for radio in again * 100:
                radio.read()
    assert_clean(result)
    errors = errors_db(result, [["PT0"], ["ST0"], ["PR0", "SR0"]], {(1, 2): 30, (1, 3): 8, (2, 3): 30})
    assert np.sqrt(np.mean(np.square(list(errors.values())))) <= 0.3


@pytest.mark.long
def test_a_run_without_its_flowgraph_ends_and_names_it(cli, tmp_path):
    radio = {"profile": "zmq", "address": address_at(free_ports(2)), "roles": ["PT0", "PR0", "ST0", "SR0"]}
    (tmp_path / "lab.toml").write_text(tomli_w.dumps({"radios": {"one": radio}}))
    done = cli("run", "small", "--lab", "lab.toml")
    assert done.returncode == 1 and f"one: no flowgraph answers at {radio['address']}" in done.stderr


def test_a_real_radio_among_them_needs_transmit_and_limits(cli, tmp_path):
    path = init(tmp_path / "flowgraph")
    pluto = 'profile = "pluto"\naddress = "ip:127.0.0.1:1"'
    path.write_text(path.read_text("utf-8").replace(f'profile = "zmq"\naddress = "{address_at(2002)}"', pluto), "utf-8")
    campaign = ["sweep", "small", "--over", "market.algorithm=proxy,paper", "--lab", path]
    for command in (["run", "small", "--lab", path], campaign, ["sound", path]):
        assert_refused(cli(*command), "add --transmit")
    assert_refused(cli("run", "small", "--lab", path, "--transmit"), "gain cap")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (":2003", ":2001", "radios.one and radios.two both have rx=tcp://127.0.0.1:2001"),
        ("127.0.0.1:2002", "*:2002", r"radios.two: tx=tcp://\*:2002 is not a TCP port on loopback"),
    ],
)
def test_a_bad_address_is_refused_before_anything_opens(tmp_path, old, new, words):
    path = init(tmp_path / "flowgraph")
    path.write_text(path.read_text("utf-8").replace(old, new), "utf-8")
    lab = load_lab(path)
    with pytest.raises(InputError, match=words):
        LabWorld(lab.fit(load_scenario("small")), lab)
