"""doctor, sound and virtual-lab."""

import json
import os
import re
import signal
import socket
import tomllib

import pytest
from support.labs import BRIEF, LEASING, THREE, air_held, bench, heard, node, process, runs, until
from support.network import assert_refused, assert_sound

from relaylab.estimation import read_capture
from relaylab.lab.doctor.findings import Finding, advice
from relaylab.testbed import Cast, doctor, replay, run, sound, virtual_lab

pytestmark = pytest.mark.usefixtures("pluto_library", "soapy_module", "no_charts")


def texts(checkup, level):
    return {finding.topic: finding.text for finding in checkup.findings if finding.level == level}


def test_without_transmit_the_doctor_only_listens_and_names_a_missing_radio(cli, tmp_path):
    with bench(tmp_path / "lab.toml", usrps=["two"], radio={"three": {"address": "ip:127.0.0.1:1"}}) as lab:
        done = cli("doctor", "lab.toml")
        # It only keeps a Pluto's oscillator off while it retunes.
        changed = {name for device in lab.devices.values() for name, _ in device.log if name.startswith("tx")}
        assert changed == {"tx powerdown"} and {one.cause for one in lab.radiated()} == {"oscillator leak"}
        assert not any(device.samples_sent for device in lab.devices.values())
    assert done.returncode == 1
    for words in (
        "three: no Pluto answers",
        "one streamed 1.28 MS/s",
        "two has its noise at -62 dBFS",
        "only listened",
    ):
        assert words in " ".join(done.stdout.split())


@pytest.mark.parametrize("text", ["one ended early", "one ended early."])
def test_the_last_advice_is_in_whole_sentences(text):
    (last,) = advice([Finding("warning", "gain", "two is faint."), Finding("fault", "device", text)])
    assert last.text == "Mend this first: one ended early. What else is wrong may follow from it."


@pytest.mark.long
def test_the_doctor_names_a_wrong_gain_antenna_and_offset_and_clipping(tmp_path):
    roles = {"fine": [], "deaf": [], "faint": [], "adrift": [], "loud": []}
    warts = {
        "deaf": {"cabled_antenna": "TX/RX"},
        "faint": {"tx_loss_db": 30},
        "adrift": {"ppm": 90},
        "fine": {"ppm": 0},
    }
    options = {"usrps": ["deaf", "faint"], "warts": warts, "radio": {"loud": {"rx_gain_db": 66}}}
    with bench(tmp_path / "lab.toml", roles, {}, **options):
        checkup = doctor(tmp_path / "lab.toml", transmit=True)
    faults = texts(checkup, "fault")
    assert not checkup.ok and set(faults) == {"antenna", "gain", "offset", "clipping"}
    assert faults["antenna"].startswith("deaf") and 'rx_antenna = "TX/RX"' in faults["antenna"]
    assert faults["gain"].startswith("faint") and faults["clipping"].startswith("loud")
    assert "adrift is furthest out" in faults["offset"]


@pytest.mark.long
def test_a_bench_that_cannot_lease_is_explained_and_levelled_until_it_can(tmp_path):
    path, room = tmp_path / "lab.toml", {("one", "three"): 20, ("one", "two"): 30, ("two", "three"): 15}
    wanted = {"network.links": {"PT0-PR0": -2, "PT0-ST0": 8, "ST0-PR0": 22, "ST0-SR0": 22}}
    with bench(path, THREE, room):
        before = doctor(path, transmit=True)
        measured = {(link.tx, link.rx): link.snr_db for link in before.links if link.band == 0}
        assert before.ok and [measured[link] for link in room] == pytest.approx(list(room.values()), abs=1)
        assert any("would not do: weaken the direct link" in finding.text for finding in before.findings)

        after = doctor(path, None, wanted, transmit=True, level=True)
        assert after.calibration == tmp_path / "lab.calibration.toml" and "can lease" in texts(after, "ok")["leases"]
        result = run(None, BRIEF, epochs=1, lab=path, transmit=True, out=tmp_path / "run")
    assert_sound(result)
    estimates = {f"{e['tx']}-{e['rx']}": e["snr_db"] for e in next(result.records())["estimates"]}
    assert estimates == pytest.approx(wanted["network.links"], abs=1.5)
    assert (tmp_path / "run/lab.calibration.toml").read_bytes() == after.calibration.read_bytes()


@pytest.mark.long
def test_two_radios_survey_three_places_by_moving(cli, tmp_path):
    for (here, there), snr_db in LEASING.items():
        with bench(tmp_path / "lab.toml", {"a": [], "b": []}, {("a", "b"): snr_db, ("b", "a"): snr_db}):
            rows = sound(
                tmp_path / "lab.toml", tmp_path / "links.csv", transmit=True, append=True, names={"a": here, "b": there}
            )
        assert [row.snr_db for row in rows] == pytest.approx([snr_db] * 2, abs=1)
    assert read_capture(tmp_path / "links.csv").nodes == ("one", "three", "two")
    cast = Cast(primaries=[("one", "three")], secondaries=[("two", "three")])
    assert replay(tmp_path / "links.csv", level="model", cast=cast, out=tmp_path / "run").leased_share == 1
    assert_refused(cli("sound", "lab.toml", "--transmit"), "--append")
    assert_refused(cli("sound", "lab.toml", "--append"), "--transmit")


def test_a_survey_s_paths_replay_to_the_snrs_that_it_measured(tmp_path):
    measured, out = {}, tmp_path / "room.npz"
    for (here, there), snr_db in LEASING.items():
        with bench(tmp_path / "lab.toml", {"a": [], "b": []}, {("a", "b"): snr_db, ("b", "a"): snr_db}):
            rows = sound(tmp_path / "lab.toml", out, transmit=True, append=True, names={"a": here, "b": there})
        measured |= {(row.tx, row.rx): row.snr_db for row in rows}
    assert {(row.tx, row.rx): row.snr_db for row in read_capture(out)} == pytest.approx(measured, abs=0.01)
    cast = Cast(primaries=[("one", "three")], secondaries=[("two", "three")])
    result = replay(out, {"air.symbol_rate": 125e3}, level="radio", cast=cast, out=tmp_path / "run")
    places = {"PT0": "one", "ST0": "two", "PR0": "three", "SR0": "three"}
    heard = {(places[one["tx"]], places[one["rx"]]): one["snr_db"] for one in next(result.records())["estimates"]}
    assert heard == pytest.approx({link: measured[link] for link in LEASING}, abs=0.6) and result.leased_share == 1


def test_virtual_lab_serves_radios_to_other_commands(cli, tmp_path):
    with process("virtual-lab", "small", cwd=tmp_path):
        until((tmp_path / "virtual-lab.toml").exists)
        done = cli("sound", "virtual-lab.toml", "--transmit", "--json")
    links = {(row["tx"], row["rx"]): row["snr_db"] for row in json.loads(done.stdout)["links"]}
    wanted = {("PT0", "PR0"): -3, ("PT0", "ST0"): 16, ("ST0", "PR0"): 20, ("ST0", "SR0"): 18}
    assert len(links) == 12 and {link: links[link] for link in wanted} == pytest.approx(wanted, abs=1)


def pid_of(radio, said):
    return int(re.search(rf"{radio}: It runs in process (\d+)", said)[1])


@pytest.mark.long
def test_a_radio_that_is_interrupted_while_it_starts_is_started_again(tmp_path):
    with bench(tmp_path / "lab.toml") as lab, process("doctor", "lab.toml", "-v", cwd=tmp_path) as controller:
        with air_held(lab):
            os.kill(pid_of("one", heard(controller, lambda said: "one: It is open" in said)), signal.SIGTERM)
            said = heard(controller, lambda said: "was interrupted" in said)
        said += heard(controller)
        assert controller.wait() == 0, said
    assert re.search(r"one was interrupted while it started \(.*as on a signal\)", said), said
    assert "one, two, three: ready" in said


@pytest.mark.long
def test_radios_that_get_ready_while_the_controller_stands_still_start_again_together(tmp_path):
    path = tmp_path / "lab.toml"
    with (
        bench(path, hosts=dict.fromkeys(THREE, "far")) as lab,
        node(path, "far"),
        process("doctor", path, "-v") as controller,
    ):
        with air_held(lab):
            said = heard(controller, lambda said: "It is open" in said)
            controller.send_signal(signal.SIGSTOP)
        until(lambda: not any(map(runs, re.findall(r"It runs in process (\d+)", said))), 120)
        controller.send_signal(signal.SIGCONT)
        said = heard(controller)
        assert controller.wait() == 0, said
    again = said[said.index("was interrupted while it started") :]
    steps = re.findall(r"(?m)^.*Radios at.*$", again)
    assert "one, two, three: ready" in steps[-1]
    assert not [line for line in steps if "loading" in line and re.search("opening|timing", line)]


@pytest.mark.long
def test_a_radio_that_could_not_be_silenced_while_it_started_is_a_fault(tmp_path):
    path = tmp_path / "lab.toml"
    with (
        bench(path) as lab,
        (tmp_path / "out").open("w") as out,
        process("doctor", path, "-v", "--transmit", "--json", stdout=out) as controller,
    ):
        with air_held(lab):
            said = heard(controller, lambda said: "two: It is open" in said)
            lab.devices["two"].refuse("powerdown")
            os.kill(pid_of("two", said), signal.SIGTERM)
            heard(controller, lambda said: "could not silence it" in said)
        heard(controller)
        assert controller.wait() == 1
    findings = json.loads((tmp_path / "out").read_text())["findings"]
    assert {finding["level"] for finding in findings if finding["topic"] == "silence"} == {"fault"}


@pytest.mark.long
def test_a_paced_virtual_lab_serves_from_a_process_of_its_own_until_it_is_left(tmp_path):
    import adi

    with virtual_lab("small", out=tmp_path / "lab.toml", paced=True) as path:
        file = tomllib.loads(path.read_text(encoding="utf-8"))
        address = file["radios"]["PT0"]["address"]
        assert adi.Pluto(address).ctx.attrs["fw_version"] == "virtual, paced"
    assert file["air"]["turnaround_ms"] == 100 and "lockstep" not in file
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(("127.0.0.1", int(address.rpartition(":")[2])))
