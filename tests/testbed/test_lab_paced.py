"""Devices that follow the wall clock. These run after the others, alone, and with turnarounds that leave room.

A slow computer gets a narrower air, unless --full is given. How quick a turnaround holds is for benchmarks/paced.py.
"""

import json
import os
import re
import signal
import time
import timeit
import warnings
from datetime import datetime
from typing import NamedTuple

import pytest
from support.air_judge import trespasses
from support.labs import AIR, bench, process, until

from relaylab.testbed import doctor, load_run

pytestmark = [pytest.mark.alone, pytest.mark.usefixtures("pluto_library", "soapy_module", "no_charts")]


class Pace(NamedTuple):
    air: dict
    symbols: int
    sample_rate: float
    stall_ms: int
    """Longer than the queue that feeds a transmitter, and shorter than a receiver's."""

    @property
    def options(self):
        settings = [f"air.{key}={value}" for key, value in self.air.items()]
        return [f"--set={setting}" for setting in (*settings, f"frame={{symbols={self.symbols}, per_epoch=8}}")]


# In both, a relay forwards two frames late.
WIDE = Pace(AIR | {"turnaround_ms": 160}, 10_000, 1.28e6, 200)
NARROW = Pace(
    {"carrier_hz": 433.92e6, "symbol_rate": 31.25e3, "band_spacing_hz": 100e3, "turnaround_ms": 320}, 5_000, 521e3, 300
)
SLOW_LOOP_MS = 75


@pytest.fixture(scope="module")
def pace(request):
    """The computer is judged by a loop that uses nothing of relaylab, so a slower relaylab earns no easier air.

    One quick pass is enough: a quick computer can be busy for some seconds.
    """
    passes_ms = (1e3 * timeit.timeit("sum(n * n % 7 for n in range(1_000_000))", number=1) for _ in range(200))
    if request.config.getoption("--full") or any(ms < SLOW_LOOP_MS for ms in passes_ms):
        return WIDE
    warnings.warn(f"paced labs get the narrow air: a plain loop never took under {SLOW_LOOP_MS} ms", stacklevel=1)
    return NARROW


def test_paced_virtual_radios_lease_by_the_wall_clock(cli, pace):
    done = cli("run", "small", "--lab", "virtual-paced", *pace.options, "--epochs", 3, "--json")
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    assert result["world"] == "simulated (paced virtual radios)" and result["lease_violations"] == 0
    assert result["leased_share"] > 0.6 and result["wall_seconds"] > result["air_seconds"]
    for radio in result["details"]["radios"].values():
        assert radio["link_mib_s"] < 1.05 * 20.4 and radio["round_trip_ms"] >= 0.5
        assert radio["link_load"] == pytest.approx(2 * 4 * pace.sample_rate / 2**20 / radio["link_mib_s"], rel=0.1)


def test_the_doctor_measures_slow_links_without_sending_and_says_what_they_can_keep(tmp_path):
    warts = {"thin": {"link_mib_s": 8, "round_trip_ms": 2}, "usb2": {"link_mib_s": 8}, "none": {"link_mib_s": 3}}
    with bench(tmp_path / "lab.toml", {name: [] for name in warts}, {}, usrps=["usb2"], warts=warts, paced=True) as lab:
        before, checkup = lab.radiated(), doctor(tmp_path / "lab.toml")
        assert lab.radiated() == before
    for name in ("thin", "usb2"):
        assert checkup.radios[name]["link_mib_s"] == pytest.approx(8, rel=0.15)
    assert checkup.radios["thin"]["round_trip_ms"] >= 2
    assert checkup.proposal["sample_rate"] == pytest.approx(0.8 * 8 * 2**20 / 8, rel=0.15)
    faults = [finding for finding in checkup.findings if finding.level == "fault"]
    assert [finding.topic for finding in faults] == ["device", "link", "link"]
    assert faults[0].text.startswith("none needs a sample rate of 1.28 MS/s, which is 4.9 MiB/s, and its link was meas")


def test_a_relay_whose_process_is_stopped_for_a_moment_spills_no_more_than_it_reports_and_leases_again(tmp_path, pace):
    """By the wall clock a driver reads its flags only now and then, which lock-step cannot show."""
    folder = tmp_path / "run"
    options = [*pace.options, "--set", "market.algorithm=proxy", "--set", "market.secondary_min_rate=8"]

    def done():
        return (folder / "epochs.jsonl").read_bytes().count(b"\n") if (folder / "epochs.jsonl").exists() else 0

    with (
        bench(tmp_path / "lab.toml", paced=True, air=pace.air) as lab,
        process("run", "--lab", "lab.toml", "--transmit", *options, "--epochs", 7, "--out", "run", cwd=tmp_path) as run,
    ):
        for epoch, turnarounds_before_the_end in ((1, 550 / 160), (4, 400 / 160)):
            until(lambda epoch=epoch: done() >= epoch, 60)
            result = load_run(folder)
            before_the_end_s = turnarounds_before_the_end * pace.air["turnaround_ms"] / 1e3
            time.sleep(next(result.records())["air_seconds"] - before_the_end_s)
            os.kill(result.details["radios"]["two"]["pid"], signal.SIGSTOP)
            time.sleep(pace.stall_ms / 1e3)
            os.kill(result.details["radios"]["two"]["pid"], signal.SIGCONT)
        run.communicate()
        result = load_run(folder)
        spilled = pace.sample_rate * sum(trespasses(result, lab)["two"])
    leased, faults = [bool(record["leases"]) for record in result.records()], result.faults["two"]
    print(leased, faults, spilled)
    assert faults["underflows"] >= 2 and leased[3] and leased[6]
    assert spilled <= faults.get("spilled_samples", 0)
    assert result.details["radios"]["two"]["worst_stall_ms"] > pace.stall_ms - 50


@pytest.mark.parametrize("how", ["stopped", "looping"])
def test_a_stuck_radio_is_named_silenced_and_restarted_while_epochs_go_on_closing(tmp_path, how, pace):
    folder, stick = tmp_path / "run", tmp_path / "stick"
    (tmp_path / "mine.py").write_text(
        "from pathlib import Path\n"
        "from relaylab.matching.proxy import Proxy\n"
        "class Mine(Proxy):\n"
        "    def secondary(self, view, memory):\n"
        f"        if Path({str(stick)!r}).exists():\n"
        f"            Path({str(stick)!r}).unlink()\n"
        "            while True: pass\n"
        "        return super().secondary(view, memory)\n"
    )
    options = [*pace.options, "--set=network.timekeeper=PR0", "--set=market.algorithm=mine.py:Mine", "--epochs", 100]

    def log():
        return (folder / "run.log").read_text(encoding="utf-8") if (folder / "run.log").exists() else ""

    with (
        bench(tmp_path / "lab.toml", paced=True, air=pace.air) as lab,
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
