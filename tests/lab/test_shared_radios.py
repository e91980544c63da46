"""Roles that share a radio hear each other through its converters and its cable, and in no other way."""

import json
import tomllib
from contextlib import contextmanager

import numpy as np
import pytest
import tomli_w
from support.air_judge import trespasses
from support.labs import assert_no_losses, bench
from support.network import assert_leases_are_the_in_memory_ones, assert_refused, assert_sound, simulate

from relaylab.lab.files.schema import LabFile
from relaylab.lab.files.sharing import shared_clocks
from relaylab.modem import CODES, PacketFormat
from relaylab.nodes.plan import Plan
from relaylab.nodes.receiver import SharedReceiver
from relaylab.scenario.keys import Network
from relaylab.testbed import doctor, init, load_run, load_scenario, replay, run, virtual_lab

CONVOLUTIONAL = CODES["convolutional"]
pytestmark = pytest.mark.usefixtures("pluto_library", "no_charts")
BRIEF = {"frame": {"symbols": 8000, "per_epoch": 8}}
LINKS = ["PT0-PR0", "PT0-ST0", "ST0-PR0", "ST0-SR0"]


@contextmanager
def shipped_lab(folder, name, own_snr_db=40):
    """The file that `init` writes, with the addresses of virtual Plutos and nothing else changed."""
    path = init(folder / name)
    data = tomllib.loads(path.read_text(encoding="utf-8"))
    roles = {radio: entry["roles"] for radio, entry in data["radios"].items()}
    warts = {radio: {"own_snr_db": own_snr_db} for radio in roles}
    with bench(folder / "unused.toml", roles, {}, other_db=40, warts=warts) as lab:
        for radio, entry in data["radios"].items():
            entry["address"] = lab.addresses[radio]
        path.write_text(tomli_w.dumps(data), encoding="utf-8")
        yield path, lab


@pytest.mark.long
@pytest.mark.parametrize(("name", "shared"), [("one-radio", LINKS), ("two-radios", ["PT0-PR0"])])
def test_the_shipped_lab_delivers_on_both_sides_what_a_simulation_does(tmp_path, name, shared):
    with shipped_lab(tmp_path, name) as (path, lab):
        result = run("small", BRIEF, epochs=3, lab=path, transmit=True, record=True, out=tmp_path / "run")
        assert not any(trespasses(result, lab).values())
        on_band = [one for one in lab.radiated() if one.cause == "samples" and one.band == 0]
    assert_sound(result)
    assert_no_losses(result)
    assert_leases_are_the_in_memory_ones(result)
    twin = simulate(tmp_path, BRIEF | {"air.turnaround_ms": 100}, "small", epochs=3)
    assert result.leased_share == 1 and result.estimation_rms_db < 0.5
    assert result.primary_bits == pytest.approx(twin.primary_bits, rel=0.1)
    assert result.secondary_bits == pytest.approx(twin.secondary_bits, rel=0.15)
    # All frames are full, but for the relay's slots in the first two of the lease, and the source's in the last two.
    frames = Plan(load_scenario(result.run_dir)).schedule.frame_count(next(result.records())["rounds"])
    data_s = (frames + sum(record["primaries"][0]["frames"] for record in result.records()) - 2) * 8000 / 125e3
    assert data_s < sum(one.end_s - one.start_s for one in on_band) < 1.3 * data_s
    assert result.details["shared_clocks"] == dict.fromkeys(shared, "the radio one")
    assert any(note.startswith(f"{', '.join(shared)} shared a clock") for note in result.notes)
    again = replay(tmp_path / "run", out=tmp_path / "again")
    assert list(again.records()) == list(result.records())
    assert again.details["shared_clocks"] == result.details["shared_clocks"]


@pytest.mark.long
def test_with_its_cable_pulled_before_a_run_the_radio_is_named(tmp_path, cli):
    with shipped_lab(tmp_path, "one-radio") as (path, lab):
        lab.devices["one"].script(0, "unplug")
        done = cli("run", "small", "--lab", path, "--transmit", "--out", "run")
    assert done.returncode == 1 and "one does not hear its own transmitter" in done.stderr
    assert not list(load_run(tmp_path / "run").records())


@pytest.mark.long
def test_with_its_cable_pulled_during_a_run_nobody_hears_anything_more(tmp_path):
    with shipped_lab(tmp_path, "one-radio") as (path, lab):
        # Under the first lease, and before the second one's commit.
        lab.devices["one"].script(round(4.5 * 1.28e6), "unplug")
        result = run("small", BRIEF, epochs=4, lab=path, transmit=True, out=tmp_path / "run")
    first, _, *later = result.records()
    assert first["leases"] and all(user["delivered_bits"] for user in first["primaries"] + first["secondaries"])
    assert len(later) == 2 and result.lease_violations == 0
    for record in later:
        assert not record["leases"] and all(estimate["snr_db"] < -10 for estimate in record["estimates"])
        assert not any(user["delivered_bits"] for user in record["primaries"] + record["secondaries"])
    assert sum(record["primaries"][0]["sent_bits"] for record in later) > 0


@pytest.mark.long
def test_a_weak_cable_bounds_every_link(tmp_path):
    with shipped_lab(tmp_path, "one-radio", own_snr_db=12) as (path, _):
        result = run("small", BRIEF, epochs=1, lab=path, transmit=True, out=tmp_path / "run")
    (record,) = result.records()
    heard = {f"{one['tx']}-{one['rx']}": one["snr_db"] for one in record["estimates"]}
    assert heard == pytest.approx(dict(zip(LINKS, (-3, 12, 12, 12), strict=True)), abs=1)


@pytest.mark.long
def test_one_radio_runs_two_bands_at_once(tmp_path):
    links = {"PT1-PR1": -3, "PT0-ST1": 5, "PT1-ST0": 5, "PT1-ST1": 17, "ST1-PR1": 20, "ST1-SR1": 18}
    settings = BRIEF | {"network.primaries": 2, "network.secondaries": 2}
    settings |= {f"network.links.{link}": snr_db for link, snr_db in links.items()}
    with virtual_lab("small", settings, out=tmp_path / "lab.toml", radios=1) as path:
        result = run("small", settings, epochs=2, lab=path, transmit=True, out=tmp_path / "run")
    assert_sound(result)
    assert list(result.details["radios"]) == ["one"] and result.leased_share == 1 and result.estimation_rms_db < 0.6
    for record in result.records():
        assert all(
            0 < user["delivered_bits"] == user["sent_bits"] for user in record["primaries"] + record["secondaries"]
        )


@pytest.mark.long
def test_doctor_measures_and_levels_a_radios_own_link(tmp_path):
    with shipped_lab(tmp_path, "one-radio", own_snr_db=26) as (path, _):
        checkup = doctor(path, "small", transmit=True, level=True)
    assert checkup.ok and [(link.tx, link.rx, link.band) for link in checkup.links] == [
        ("one", "one", 0),
        ("one", "one", 1),
    ]
    assert checkup.links[0].uncapped_snr_db == pytest.approx(38, abs=1.5)
    assert tomllib.loads(checkup.calibration.read_text())["radios"]["one"]["tx_gain_db"] == pytest.approx(-18, abs=1)


@pytest.mark.long
def test_doctor_says_what_to_do_about_a_faint_own_link(tmp_path, cli):
    with shipped_lab(tmp_path, "one-radio", own_snr_db=7) as (path, _):
        done = cli("doctor", path, "--transmit", "--json")
    advice = json.loads(done.stdout)["findings"][-1]["text"]
    assert done.returncode == 1 and "hears itself at 7 dB; join its TX port to its RX port" in advice


def test_a_shared_receiver_gives_each_window_its_own_packet():
    packet, receiver = PacketFormat(CONVOLUTIONAL.rates[0], 4), SharedReceiver()
    windows = [np.pad(packet.modulate(word), 32) for word in (b"this", b"that")]
    first, other, again = (receiver.receive(packet, window.copy()) for window in (*windows, windows[0]))
    assert (first.payload, other.payload) == (b"this", b"that") and again is first


def test_links_on_a_reference_share_a_clock_too():
    radios = {"a": ("PT0", "external"), "b": ("ST0", "external"), "c": ("PR0", "internal"), "d": ("SR0", "gpsdo")}
    entries = {name: {"profile": "b200", "roles": role, "clock": clock} for name, (role, clock) in radios.items()}
    shared = shared_clocks(LabFile(radios=entries), Network(primaries=1, secondaries=1))
    assert shared == {"PT0-ST0": "an outside reference"}


def test_a_virtual_lab_shares_one_radio_or_two(cli):
    assert_refused(cli("virtual-lab", "small", "--radios", 3), "--radios is 1, or 2")
