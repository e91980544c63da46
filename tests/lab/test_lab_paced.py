"""Devices that follow the wall clock, on the shipped air. How quick a turnaround holds is for benchmarks/paced.py."""

import json
import os
import re
import signal
import time
from datetime import datetime

import pytest
from support.air_judge import trespasses
from support.labs import bench, process, until
from support.radios import going_on

from relaylab.testbed import doctor, load_run

pytestmark = [pytest.mark.realtime, pytest.mark.usefixtures("pluto_library", "soapy_module", "no_charts")]
RATE, FRAMES = 1.28e6, "--set=frame={symbols=10000, per_epoch=8}"
# Longer than the queue that feeds a transmitter, and shorter than a receiver's.
STALL_MS = 200


def test_paced_virtual_radios_lease_by_the_wall_clock(cli):
    done = cli("run", "small", "--lab", "virtual-paced", FRAMES, "--epochs", 3, "--json")
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    assert result["world"] == "simulated (paced virtual radios)" and result["lease_violations"] == 0
    assert result["leased_share"] > 0.6 and result["wall_seconds"] > result["air_seconds"]
    for radio in result["details"]["radios"].values():
        assert radio["link_mib_s"] < 1.05 * 20.4 and radio["round_trip_ms"] >= 0.5
        assert radio["link_load"] == pytest.approx(2 * 4 * RATE / 2**20 / radio["link_mib_s"], rel=0.1)


def test_the_doctor_measures_slow_links_without_sending_and_says_what_they_can_keep(tmp_path):
    warts = {"thin": {"link_mib_s": 8, "round_trip_ms": 2}, "usb2": {"link_mib_s": 8}, "none": {"link_mib_s": 3}}
    with bench(tmp_path / "lab.toml", {name: [] for name in warts}, {}, usrps=["usb2"], warts=warts, paced=True) as lab:
        before, checkup = lab.radiated(), doctor(tmp_path / "lab.toml")
        assert {one.cause for one in lab.radiated()} == {"oscillator leak"} and going_on(lab.radiated()) == going_on(
            before
        )
    for name in ("thin", "usb2"):
        assert checkup.radios[name]["link_mib_s"] == pytest.approx(8, rel=0.15)
    assert checkup.radios["thin"]["round_trip_ms"] >= 2
    assert checkup.proposal["sample_rate"] == pytest.approx(0.8 * 8 * 2**20 / 8, rel=0.15)
    faults = [finding for finding in checkup.findings if finding.level == "fault"]
    assert [finding.topic for finding in faults] == ["device", "link", "link"]
    assert faults[0].text.startswith("none needs a sample rate of 1.28 MS/s, which is 4.9 MiB/s, and its link was meas")


def test_a_relay_whose_process_is_stopped_for_a_moment_spills_no_more_than_it_reports_and_leases_again(tmp_path):
    """By the wall clock a driver trusts a queue that never ran low, which lock-step cannot show."""
    folder = tmp_path / "run"
    options = [FRAMES, "--set", "market.algorithm=proxy", "--set", "market.secondary_min_rate=8"]

    def done():
        return (folder / "epochs.jsonl").read_bytes().count(b"\n") if (folder / "epochs.jsonl").exists() else 0

    with (
        bench(tmp_path / "lab.toml", paced=True) as lab,
        process("run", "--lab", "lab.toml", "--transmit", *options, "--epochs", 7, "--out", "run", cwd=tmp_path) as run,
    ):
        for epoch, before_the_end_s in ((1, 0.55), (4, 0.4)):
            until(lambda epoch=epoch: done() >= epoch, 60)
            result = load_run(folder)
            time.sleep(next(result.records())["air_seconds"] - before_the_end_s)
            os.kill(result.details["radios"]["two"]["pid"], signal.SIGSTOP)
            time.sleep(STALL_MS / 1e3)
            os.kill(result.details["radios"]["two"]["pid"], signal.SIGCONT)
        run.communicate()
        result = load_run(folder)
        spilled = RATE * sum(trespasses(result, lab)["two"])
    leased, faults = [bool(record["leases"]) for record in result.records()], result.faults["two"]
    print(leased, faults, spilled)
    assert faults["underflows"] >= 2 and leased[3] and leased[6]
    assert spilled <= faults.get("spilled_samples", 0)
    assert result.details["radios"]["two"]["worst_stall_ms"] > STALL_MS - 50


@pytest.mark.parametrize("how", ["stopped", "looping"])
def test_a_stuck_radio_is_named_silenced_and_restarted_while_epochs_go_on_closing(tmp_path, how):
    folder, stick = tmp_path / "run", tmp_path / "stick"
    (tmp_path / "mine.py").write_text(
        "from pathlib import Path\n"
        "from relaylab.matching.algorithms.proxy import Proxy\n"
        "class Mine(Proxy):\n"
        "    def secondary(self, view, memory):\n"
        f"        if Path({str(stick)!r}).exists():\n"
        f"            Path({str(stick)!r}).unlink()\n"
        "            while True: pass\n"
        "        return super().secondary(view, memory)\n"
    )
    options = [FRAMES, "--set=network.timekeeper=PR0", "--set=market.algorithm=mine.py:Mine", "--epochs", 100]

    def log():
        return (folder / "run.log").read_text(encoding="utf-8") if (folder / "run.log").exists() else ""

    with (
        bench(tmp_path / "lab.toml", paced=True) as lab,
        process("run", "--lab", "lab.toml", "--transmit", *options, "--out", "run", cwd=tmp_path) as controller,
    ):
        until(lambda: "PT0 leased" in log(), 60)
        if how == "stopped":
            os.kill(load_run(folder).details["radios"]["two"]["pid"], signal.SIGSTOP)
        else:
            stick.touch()
            until(lambda: not stick.exists())
        stuck = time.monotonic()
        until(lambda: "two: It is stuck for" in log(), 60)
        noticed_s = time.monotonic() - stuck
        until(lambda: lab.devices["two"].silent, 60)
        print(f"noticed after {noticed_s:.1f} s, silent after {time.monotonic() - stuck:.1f} s")
        until(lambda: "PT0 leased" in log().partition("two came back")[2], 120)
        controller.send_signal(signal.SIGINT)
        complaints = controller.stderr.read()
    closings = [datetime.fromisoformat(at) for at in re.findall(r"(?m)^(\S+) INFO +epoch \d+: PT0", log())]
    records = list(load_run(folder).records())
    waits_s = [
        (b - a).total_seconds() - r["air_seconds"] for a, b, r in zip(closings, closings[1:], records[1:], strict=False)
    ]
    assert noticed_s < 5 and max(waits_s) < 2 and not all(record["leases"] for record in records[1:])
    assert ("mine.py, line 7" if how == "looping" else "without running at all") in complaints
    assert load_run(folder).faults["two"]["process_losses"] == 1 and load_run(folder).lease_violations == 0
