"""Deadlines in virtual time, what a lab emits, and what it says when something is wrong."""

import json
import logging
import os
import signal
from dataclasses import replace

import pytest
from support.air_judge import control_packets, judge, trespasses
from support.labs import BRIEF, THREE, bench, node
from support.network import assert_refused, assert_sound
from support.radios import going_on, leave_transmitting, most_spilled

from relaylab.control_channel.codec import Beacon, Commit
from relaylab.lab.capacity import least_turnaround_ms
from relaylab.nodes.plan import Plan
from relaylab.nodes.schedules.frames import GUARD
from relaylab.testbed import RunError, doctor, load_run, load_scenario, run

pytestmark = pytest.mark.usefixtures("pluto_library", "soapy_module", "no_charts")
RATE = 1.28e6
SHORT = ["--set", "frame={symbols=4000, per_epoch=8}", "--set", "market.algorithm=proxy"]


def run_on(tmp_path, settings=BRIEF, **options):
    return run(None, settings, lab=tmp_path / "lab.toml", transmit=True, out=tmp_path / "run", **options)


@pytest.mark.long
@pytest.mark.parametrize(("kind", "staller"), [("pluto", "one"), ("pluto", "two"), ("usrp", "two")])
def test_after_a_stall_of_200_ms_leasing_is_back_within_two_epochs_and_no_more_spilled_than_was_reported(
    tmp_path, size, kind, staller
):
    """The stalls fall in the reports, the negotiation, the data and the beacon. "two" is relay and timekeeper."""
    delays_s = size([0.1, 0.6, 1.15, 1.35], [n / 20 for n in range(32)])
    with bench(tmp_path / "lab.toml", usrps=THREE if kind == "usrp" else ()) as lab:
        device = lab.devices[staller]

        def stall(done, total):
            if done % 3 == 1 and done // 3 < len(delays_s):
                device.script(round(delays_s[done // 3] * RATE), ("stall", "late")[done // 3 % 2], round(0.2 * RATE))

        settings = BRIEF | {"network.timekeeper": "ST0"}
        result = run_on(tmp_path, settings, epochs=3 * len(delays_s) + 3, progress=stall)
        outside_s = trespasses(result, lab)
    leased = "".join("L" if r["leases"] and r["primaries"][0]["delivered_bits"] else "-" for r in result.records())
    faults = result.faults[staller]
    print(leased, faults, outside_s)
    assert "---" not in leased and leased[0] == leased[-1] == "L" and result.lease_violations == 0
    assert faults["underflows"] == len(delays_s) if kind == "pluto" else faults["late_bursts"] > 0
    assert sum(outside_s["two"]) * RATE <= result.faults["two"].get("spilled_samples", 0) and not outside_s["three"]
    assert kind == "pluto" or "spilled_samples" not in faults


@pytest.mark.long
@pytest.mark.parametrize("kind", ["pluto", "b210", "limesdr", "bladerf2"])
def test_no_stall_spills_more_than_the_device_was_being_handed(tmp_path, size, kind):
    """From one chunk to several epochs. Each hits the relay's reads or its writes, at another place in its frames."""
    lengths_s = size([0.6] if kind == "pluto" else [0.1], [0.009 * 2**n for n in range(10)])
    stalls = [(fault, length_s) for length_s in lengths_s for fault in ("late", "stall")]
    caps = {"allowed_hz": [[902e6, 928e6]], "max_gain_db": {kind: 60, "pluto": -10}}
    radio = {"two": {"tx_delay_us": 30}} if kind != "pluto" else {}
    with bench(tmp_path / "lab.toml", models={"two": kind}, radio=radio, transmit=caps) as lab:
        device, watch, left, calm_from_s = lab.devices["two"], lab.devices["two"].monitor._extend, list(stalls), [0.0]

        def on_burst(band, start_s, end_s, *rest):
            watch(band, start_s, end_s, *rest)
            # Only data is this long, and more of it is then on its way to the device.
            if left and band == 0 and end_s - device.monitor._bursts[0].start_s > 0.012 and end_s > calm_from_s[0]:
                fault, length_s = left.pop(0)
                device.script(round(0.0037 * (len(left) % 9) * RATE), fault, round(length_s * RATE))
                calm_from_s[0] = end_s + length_s + 0.7

        device.monitor._extend = on_burst
        epochs = round(1.5 * len(stalls) + 2 * sum(lengths_s)) + 3
        result = run_on(tmp_path, BRIEF | {"network.timekeeper": "PR0"}, epochs=epochs)
        outside_s = trespasses(result, lab)
    print("".join("L" if r["leases"] else "-" for r in result.records()), result.faults, outside_s)
    assert not left and not outside_s["one"] and not outside_s["three"] and result.lease_violations == 0
    most_s = most_spilled(kind, 0.07 / 8 * RATE) / RATE
    assert max(outside_s["two"], default=0) <= most_s
    assert sum(outside_s["two"]) <= min(len(stalls) * most_s, result.faults["two"].get("spilled_samples", 0) / RATE)


@pytest.mark.long
def test_a_run_emits_nothing_outside_its_range_or_its_leases_and_the_judge_would_notice(tmp_path):
    """From a Pluto at power-on, one left with its divider and a tone on, and a USRP."""
    with bench(tmp_path / "lab.toml", usrps=["three"]) as lab:
        leave_transmitting(lab.addresses["two"])
        before = [(one.radio, one.cause, one.low_hz) for one in lab.radiated()]
        result = run_on(tmp_path, epochs=2)
        caused = [one for one in lab.radiated() if not 902e6 <= one.low_hz <= one.high_hz <= 928e6]
        # At the end each Pluto's oscillator is back where it was found.
        put_back = [(name, "oscillator leak", 2.45e9) for name in ("one", "two")]
        assert sorted((one.radio, one.cause, one.low_hz) for one in caused) == sorted(before + put_back)
        assert {one.cause for one in lab.radiated()} == {"calibration", "oscillator leak", "tone generator", "samples"}
        assert [(one.radio, one.cause, one.low_hz) for one in lab.radiated() if one.end_s > lab.seconds] in (
            put_back,
            put_back[::-1],
        )
        assert_sound(result)
        packets = control_packets(result, lab)
        beacons, commits = ([one for one in packets if isinstance(one.body, kind)] for kind in (Beacon, Commit))
        assert (len(beacons), len(commits)) == (2 * 2, 2 * 4)
        # Neither the first beacons nor any others are needed to know the epochs.
        for known in (packets, beacons[2:] + commits, beacons[:1] + commits, commits):
            assert trespasses(result, lab, known) == {"one": [], "two": [], "three": []}

        late = beacons[1]._replace(slot_s=beacons[1].slot_s + 0.005)
        assert not any(trespasses(result, lab, [*packets, late]).values())
        assert judge(result, lab, commits[:3]).unplaced == 1

        plan = Plan(load_scenario(result.run_dir))
        split = plan.phy.split(commits[-1].body, plan.frames)
        relay, own = (window.length - 2 * GUARD for window in (split.relay, split.own))
        slots_s = ((plan.frames.count - plan.frames.delay) * relay + plan.frames.count * own) / plan.band_rate
        assert sum(trespasses(result, lab, beacons + commits[:4])["two"]) == pytest.approx(slots_s, rel=0.02)
        smaller = [one._replace(body=replace(one.body, share=one.body.share / 2)) for one in commits]
        assert len(trespasses(result, lab, beacons + smaller)["one"]) == 2 * (plan.frames.count - plan.frames.delay)

    for name, radio in result.details["radios"].items():
        # In lock-step, work takes no time: what is left of 70 ms after the device's 45.5 and up to two chunks.
        assert 70 - 45.5 - 2 * 8.75 <= radio["least_slack_ms"] <= radio["typical_slack_ms"] <= 70 - 45.5 + 8.75, name
        assert radio["missed_deadlines"] == {} and radio["worst_stall_ms"] is None
    assert result.details["radios"]["one"]["link_load"] == pytest.approx(2 * 4 * RATE / 2**20 / 20.4, abs=0.01)
    page = (result.run_dir / "report.html").read_text(encoding="utf-8")
    assert "These radios wait for the computer" in page and "typical slack" not in page


@pytest.mark.long
def test_a_listening_doctor_causes_no_emission_and_four_b2xx_open_together(tmp_path, caplog):
    roles = {name: [] for name in ("fresh", "used", "a", "b", "c", "d")}
    with bench(tmp_path / "lab.toml", roles, {}, usrps="abcd") as lab, caplog.at_level(logging.INFO, "relaylab"):
        leave_transmitting(lab.addresses["used"])
        before = lab.radiated()
        checkup = doctor(tmp_path / "lab.toml")
        assert going_on(lab.radiated()) == going_on(before) and lab.seconds > 1
        assert {one.low_hz for one in lab.radiated()} == {one.low_hz for one in before}
    assert checkup.ok and set(checkup.radios) == set(roles) and "did not open" not in caplog.text
    warnings = [finding.text for finding in checkup.findings if finding.level == "warning"]
    assert len(warnings) == 2 and all("used is sending a tone" in text for text in warnings)


@pytest.mark.long
def test_an_algorithm_that_is_slower_than_the_turnaround_misses_deadlines_by_name(tmp_path, cli):
    with bench(tmp_path / "lab.toml", usrps=["one"], lockstep={"algorithm_ms": 100}):
        options = ["--set", "control.max_rounds=6", "--epochs", 1, "--out", "run"]
        done = cli("run", "--lab", "lab.toml", "--transmit", *SHORT, *options)
    result = load_run(tmp_path / "run")
    for name in ("one", "two"):
        radio = result.details["radios"][name]
        assert radio["missed_deadlines"] == {"algorithm proxy": result.faults[name]["late_bursts"]}
        assert radio["least_slack_ms"] < 70 - 100 and set(result.faults[name]) == {"late_bursts"}
        assert f"{name} missed {result.faults[name]['late_bursts']} deadline" in done.stdout
    assert not result.faults["three"] and "because of algorithm proxy" in done.stdout
    assert "Missed the deadline of PT0's negotiation burst in epoch 0: algorithm proxy took" in done.stderr


NUMPY_ALGORITHM = """
import ctypes
import gc
import numpy as np
from relaylab.matching.algorithms.paper import Paper

class Mine(Paper):
    def describe(self, message, sender):
        print("describing, with the collector", "on" if gc.isenabled() else "off")
        ctypes.CDLL(None).puts(b"a library's line")
        print("no end", end="")
        return {"kind": np.int64(7), "price": np.int64(1), "share": np.float32(0.5), "bytes": np.int64(len(message))}
"""


@pytest.mark.long
def test_a_remote_host_sends_its_log_and_recordings_home_and_numpy_numbers_hang_nothing(tmp_path, cli):
    (far := tmp_path / "far").mkdir()
    (tmp_path / "mine.py").write_text(NUMPY_ALGORITHM)
    options = [*SHORT[:2], "--set", "market={algorithm='mine.py:Mine', share_start=0.9}", "--epochs", 2, "--out", "run"]
    with bench(tmp_path / "lab.toml", usrps=["two"], hosts={"two": "away", "three": "away"}):
        (far / "lab.toml").write_bytes((tmp_path / "lab.toml").read_bytes())
        with node(far / "lab.toml", "away", "--transmit", "--code", "../mine.py:Mine"):
            done = cli("run", "--lab", "lab.toml", "--transmit", "--record", *options, "--json")
    result, log = load_run(tmp_path / "run"), (tmp_path / "run/run.log").read_text(encoding="utf-8")
    assert_sound(result)
    assert next(result.records())["trace"][0][3:] == ["7", 1, 0.5]
    assert json.loads(done.stdout)["details"]["radios"]["two"]["typical_slack_ms"] > 0

    for line in (
        "away: two is starting",
        "away/two: | [INFO] [virtual] Detected Device",
        "one: | describing, with the collector on",
        "one: | a library's line",
        "one: | no end",
    ):
        assert line in log and line not in done.stderr
    assert "one, two, three: ready" in done.stderr or "two, one, three: ready" in done.stderr
    for kept in next((far / "runs").iterdir()).glob("iq/*"):
        assert (tmp_path / "run/iq" / kept.name).read_bytes() == kept.read_bytes()
    assert cli("replay", "run", "--code", "--out", "again").returncode == 0
    assert list(load_run(tmp_path / "again").records()) == list(result.records())


@pytest.mark.long
@pytest.mark.parametrize("kind", ["pluto", "usrp"])
def test_a_radio_that_keeps_losing_samples_ends_the_start_with_the_cause(tmp_path, kind):
    with bench(tmp_path / "lab.toml", {"one": []}, {}, usrps=["one"] * (kind == "usrp")) as lab:
        for number in range(400):
            lab.devices["one"].script(number * 64_000, "drop", 16_000)
        checkup = doctor(tmp_path / "lab.toml")
        assert 8 < lab.seconds < 20
    first, last = checkup.findings[0], checkup.findings[-1]
    assert first.level == "fault" and first.text.startswith("one keeps losing samples (") and first.text in last.text
    assert {"pluto": "fewer radios on this host", "usrp": "only 3.7 of the 4.9 MiB/s"}[kind] in first.text


@pytest.mark.long
def test_a_radio_that_cannot_be_silenced_is_reported_loudly(tmp_path, cli):
    with bench(tmp_path / "lab.toml") as lab:
        extend = lab.devices["two"].monitor._extend
        lab.devices["two"].monitor._extend = lambda *burst: (lab.devices["two"].refuse("powerdown"), extend(*burst))
        done = cli("run", "--lab", "lab.toml", "--transmit", *SHORT, "--epochs", 1, "--out", "run")
        assert lab.devices["one"].silent and lab.devices["two"].log[-1] == ("tx hardwaregain", "-89.75")
    result = load_run(tmp_path / "run")
    assert done.returncode == 1 and "error: two: two MAY STILL BE TRANSMITTING; switch it off" in done.stderr
    assert result.status == "complete" and result.faults["two"] == {"silence_failures": 1}
    assert any("two MAY STILL BE TRANSMITTING" in note for note in result.notes)


@pytest.mark.long
@pytest.mark.parametrize(
    ("usrps", "roles", "cause"),
    [
        ((), THREE, "two does not hear its own transmitter"),
        (THREE, THREE, "two hears others, but is hardly heard"),
        (THREE, {"one": ["PT0"], "two": ["PR0"]}, "two hears others, but is hardly heard"),
    ],
)
def test_the_doctors_last_advice_follows_from_a_dead_transmitter(tmp_path, usrps, roles, cause):
    with bench(tmp_path / "lab.toml", roles, {}, usrps=usrps, warts={"two": {"tx_loss_db": 90}}):
        checkup = doctor(tmp_path / "lab.toml", transmit=True)
    assert checkup.findings[-1].text.startswith(f"Mend this first: {cause}")
    assert [finding.topic for finding in checkup.findings if finding.level == "fault"] in (["device"], ["gain"])
    assert not [finding for finding in checkup.findings if finding.topic == "leases"]


@pytest.mark.long
def test_the_doctor_measures_a_usrps_delay(tmp_path):
    with bench(tmp_path / "lab.toml", {"a": [], "b": []}, {}, usrps="ab", warts={"b": {"delay_us": 50}}):
        right, wrong = (f for f in doctor(tmp_path / "lab.toml", transmit=True).findings if f.topic == "delay")
    assert (right.level, wrong.level) == ("ok", "warning") and "set tx_delay_us = 50.3 " in wrong.text


def test_a_lab_that_its_links_cannot_carry_is_refused_at_once(tmp_path, cli):
    with bench(tmp_path / "lab.toml") as lab:
        wide = ["--set", "air={symbol_rate=250e3, band_spacing_hz=500e3}"]
        assert_refused(cli("run", "--lab", "lab.toml", "--transmit", *wide), "2.42 MS/s", "18.5 MiB/s", "20.4 MiB/s")
        assert not any(device.log for device in lab.devices.values())


def test_the_proposed_turnaround_grows_with_stalls_load_and_work():
    assert least_turnaround_ms(stall_ms=1, round_trip_ms=0.1, link_load=0.02, work_ms=1) == 20
    # Twice the stall, five round trips and 6 ms in 40% of it; or twice the stall and the work in 22.5%.
    assert least_turnaround_ms(stall_ms=10, round_trip_ms=3, link_load=0.5, work_ms=1) == 110
    assert least_turnaround_ms(stall_ms=10, round_trip_ms=1, link_load=0.5, work_ms=30) == 230


@pytest.mark.long
def test_a_thread_that_dies_in_a_radios_process_ends_the_run_by_name(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import threading\ndef decide(market):\n    threading.Thread(target=lambda: 1 / 0).start()\n    return []\n"
    )
    with bench(tmp_path / "lab.toml") as lab, pytest.raises(RunError, match="a thread failed with ZeroDivisionError"):
        run_on(tmp_path, BRIEF | {"market.algorithm": f"{tmp_path / 'mine.py'}:decide"}, epochs=50)
    assert all(device.silent for device in lab.devices.values())


@pytest.mark.long
def test_a_stopped_timekeeper_is_named_and_started_again_and_a_slow_algorithm_is_waited_for(tmp_path, caplog):
    log = str(tmp_path / "run/run.log")
    (tmp_path / "mine.py").write_text(
        "import pathlib, time\n"
        "from relaylab.matching.algorithms.proxy import Proxy\n"
        "class Mine(Proxy):\n"
        "    def primary(self, view, memory):\n"
        f"        while b'been busy' not in pathlib.Path({log!r}).read_bytes(): time.sleep(0.2)\n"
        "        return super().primary(view, memory)\n"
    )

    def stop(done, total):
        if done == 1:
            os.kill(load_run(tmp_path / "run").details["radios"]["two"]["pid"], signal.SIGSTOP)

    settings = BRIEF | {"market.algorithm": f"{tmp_path / 'mine.py'}:Mine", "network.timekeeper": "ST0"}
    with bench(tmp_path / "lab.toml", lockstep={}):
        result = run_on(tmp_path, settings, epochs=4, progress=stop)
    assert next(result.records())["leases"] and result.status == "complete" and result.lease_violations == 0
    assert [name for name, faults in result.faults.items() if faults.get("process_losses")] == ["two"]
    assert "It has been busy in" in caplog.text and "mine.py, line 5" in caplog.text
    assert any("two was lost in epoch 1: it was stuck for 3." in note for note in result.notes)
