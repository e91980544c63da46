"""Whole experiments through the real vendor libraries, on virtual devices, with a process for each radio."""

import csv
import json
import os
import shutil
import signal
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from support.labs import (
    BRIEF,
    FRAMES,
    LEASING,
    THREE,
    assert_no_losses,
    bench,
    estimation_errors_db,
    node,
    process,
    until,
)
from support.network import assert_leases_are_the_in_memory_ones, assert_sound, simulate

from relaylab.testbed import InputError, load_run, make_keys, replay, run, sweep

pytestmark = [pytest.mark.long, pytest.mark.usefixtures("pluto_library", "soapy_module", "no_charts")]
EXAMPLE = Path(__file__).parents[2] / "examples" / "adaptive_step.py"
ENDINGS = ("SIGINT", "SIGKILL", "exception")


def assert_good(result, lab, roles):
    assert_sound(result)
    assert_no_losses(result)
    assert_leases_are_the_in_memory_ones(result)
    errors_db = estimation_errors_db(result, lab, roles)
    print(f"median error of {len(errors_db)} estimates: {np.median(errors_db):.2f} dB")
    assert result.leased_share == 1 and np.median(errors_db) < 1
    assert len({radio["pid"] for radio in result.details["radios"].values()}) == len(roles)
    assert result.world == "simulated (virtual radios)" and all(device.silent for device in lab.devices.values())


def test_three_plutos_run_a_lease_carry_a_file_and_replay_alike(tmp_path):
    (tmp_path / "note.bin").write_bytes(content := np.random.default_rng(0).bytes(3000))
    settings = BRIEF | {"traffic.PT0.file": str(tmp_path / "note.bin")}
    with bench(tmp_path / "lab.toml") as lab:
        result = run(
            None, settings, epochs=3, lab=tmp_path / "lab.toml", transmit=True, record=True, out=tmp_path / "run"
        )
        assert_good(result, lab, THREE)
    stored = json.loads((tmp_path / "run/run.json").read_text())["details"]["radios"]["one"]
    assert (stored["serial"], stored["firmware"], stored["tx_gain_db"]) == (lab.devices["one"].serial, "virtual", -30)
    assert (tmp_path / "run/lab.toml").read_text() == (tmp_path / "lab.toml").read_text()
    assert (tmp_path / "run/received/PR0/note.bin").read_bytes() == content
    assert list(replay(tmp_path / "run", out=tmp_path / "again").records()) == list(result.records())


@pytest.mark.parametrize("shared_clock", [False, True])
def test_three_usrps_run_a_lease(tmp_path, shared_clock):
    # With a shared reference, the negotiation also goes over the wire.
    entry = {"clock": "external", "pps": True} if shared_clock else {}
    settings = BRIEF | {"control.transport": "zmq" if shared_clock else "radio"}
    with bench(tmp_path / "lab.toml", usrps=THREE, radio=dict.fromkeys(THREE, entry)) as lab:
        result = run(None, settings, epochs=3, lab=tmp_path / "lab.toml", transmit=True, out=tmp_path / "run")
        assert_good(result, lab, THREE)


def test_a_contested_market_on_four_plutos_and_two_usrps_served_by_two_nodes(tmp_path):
    roles = {"a": ["PT0"], "b": ["PT1"], "c": ["ST0"], "d": ["ST1"], "e": ["PR0", "SR0"], "f": ["PR1", "SR1"]}
    links = {("a", "e"): 0, ("b", "f"): 1, ("a", "c"): 20, ("b", "c"): 19, ("a", "d"): 12, ("b", "d"): 14}
    links |= {("c", "e"): 24, ("c", "f"): 23, ("d", "e"): 15, ("d", "f"): 13}
    hosts, path = dict(zip(roles, ["left", "right"] * 3, strict=True)), tmp_path / "lab.toml"
    with bench(path, roles, links, usrps="cd", hosts=hosts) as lab:
        make_keys(path)
        with node(path, "left", "--transmit"), node(path, "right", "--transmit"):
            result = run("paper", BRIEF, epochs=2, lab=path, transmit=True, out=tmp_path / "run")
        assert_good(result, lab, roles)
    for record in result.records():
        assert len({lease["share"] for lease in record["leases"]}) == 2
        assert {row[1] for row in record["trace"] if row[2:4] == ["ST0", "bid"]} == {"PT0", "PT1"}


def test_a_static_bench_with_emulated_fading_shows_the_simulations_links(tmp_path, cli):
    settings = ["network.primaries=1", "network.secondaries=1", "frame.symbols=4000", "frame.per_epoch=8"]
    settings += ["market.secondary_min_rate=5", "seed=6"]
    options = [word for setting in settings for word in ("--set", setting)]
    summary = json.loads(cli("run", "--lab", "virtual", "--epochs", 3, *options, "--json").stdout)
    result, twin = load_run(tmp_path / summary["run_dir"]), simulate(tmp_path, settings, epochs=3)
    assert_sound(result)
    assert result.world == "simulated (virtual radios) with emulated fading"
    pairs = [
        (ours["snr_db"], theirs["true_db"])
        for one, other in zip(result.records(), twin.records(), strict=True)
        for ours, theirs in zip(one["estimates"], other["estimates"], strict=True)
        if -10 <= theirs["true_db"] <= 30
    ]
    assert len(pairs) >= 8 and np.ptp(pairs) > 15 and max(abs(a - b) for a, b in pairs) < 1.5


def test_a_bench_follows_a_capture_and_a_campaign_measures_the_gain_of_leasing(tmp_path, size):
    wanted = {("roof", "hall"): -4, ("roof", "door"): 12, ("door", "hall"): 17, ("door", "desk"): 21}
    rows = [f"0,{tx},{rx},0,{snr_db}" for (tx, rx), snr_db in wanted.items()]
    (tmp_path / "links.csv").write_text("\n".join(["time,tx,rx,band,snr_db", *rows]))
    emulation = {
        "source": "capture",
        "capture": "links.csv",
        "primaries": [["roof", "hall"]],
        "secondaries": [["door", "desk"]],
    }
    with bench(tmp_path / "lab.toml", links={}, other_db=38, emulation=emulation):
        options = {
            "lab": tmp_path / "lab.toml",
            "transmit": True,
            "runs": size(1, 3),
            "epochs": 1,
            "out": tmp_path / "sweep",
        }
        result = sweep(None, {"relay.protocol": ["df"]}, BRIEF, **options)
    estimates = next(load_run(tmp_path / "sweep/runs/round0-point0").records())["estimates"]
    assert sorted(e["true_db"] for e in estimates) == sorted(wanted.values())
    assert all(abs(e["snr_db"] - e["true_db"]) < 5 * e["std_db"] for e in estimates)
    leasing, alone = (row for row in result.rows if row.metric == "primary_goodput_bps")
    assert alone.point == {"relay.protocol": "no lease"} and 0 < alone.mean < leasing.mean
    assert leasing.difference == pytest.approx(leasing.mean - alone.mean)
    assert (leasing.difference_ci_low is not None) == (leasing.runs > 1)
    assert "virtual radios" in result.world
    with (tmp_path / "sweep/results.csv").open() as file:
        assert {row["relay.protocol"] for row in csv.DictReader(file)} == {"df", "no lease"}


def test_a_bench_takes_the_gains_of_paths(tmp_path):
    wanted, a = {(0, 1): -4, (0, 2): 12, (2, 1): 17, (2, 3): 21}, np.zeros((4, 1, 4, 1, 1, 1), complex)
    for (tx, rx), snr_db in wanted.items():
        a[rx, 0, tx] = 10 ** ((snr_db - 105) / 20)
    np.savez(tmp_path / "x.npz", a=a, tau=np.zeros((4, 4, 1)))
    cast = {"primaries": [["0", "1"]], "secondaries": [["2", "3"]], "tx_dbm": 10}
    with bench(
        tmp_path / "lab.toml", links={}, other_db=38, emulation={"source": "capture", "capture": "x.npz"} | cast
    ):
        result = run(None, BRIEF, lab=tmp_path / "lab.toml", transmit=True, epochs=1, out=tmp_path / "run")
    estimates = next(result.records())["estimates"]
    assert sorted(e["true_db"] for e in estimates) == pytest.approx(sorted(wanted.values()))
    assert all(abs(e["snr_db"] - e["true_db"]) < 5 * e["std_db"] for e in estimates)


@pytest.mark.parametrize("emulation", [{"source": "off"}, {"source": "scenario"}])
def test_radios_choose_their_tau_and_send_at_their_own_power(tmp_path, emulation):
    settings = BRIEF | {"relay.protocol": "df", "relay.tau": "best", "channel.fading": "none"}
    settings |= {
        "network": {
            "primaries": 1,
            "secondaries": 1,
            "links": {"PT0-PR0": 2, "PT0-ST0": 18, "ST0-PR0": 22, "ST0-SR0": 22},
        }
    }
    air = {"links": {}, "other_db": 38} if emulation["source"] == "scenario" else {}
    with bench(tmp_path / "lab.toml", emulation=emulation, **air):
        options = {"lab": tmp_path / "lab.toml", "transmit": True, "epochs": 2}
        with pytest.raises(InputError, match=r"power_db\.ST0 is above 0"):
            run(None, settings | {"network.power_db.ST0": 1}, out=tmp_path / "refused", **options)
        result = run(None, settings | {"network.power_db.PT0": -6}, out=tmp_path / "run", **options)
    assert_sound(result)
    heard = {(one["tx"], one["rx"]): one["snr_db"] for one in next(result.records())["estimates"]}
    assert [heard["PT0", "ST0"], heard["ST0", "PR0"]] == pytest.approx([12, 22], abs=1)
    leases = result.leases_table()
    assert (leases.tau > 0.55).all()
    # The PT's slots at 125 ksym/s, with their preambles.
    seconds = sum(8 * (4000 * lease.share * lease.tau + 64) / 125e3 for lease in leases.itertuples())
    assert result.energy["PT0"].data == pytest.approx(seconds * 10**-0.6 * 6 / 8, rel=0.03)


class Killer:
    """Runs `action` once, in a thread of its own, when two epochs are done."""

    def __init__(self, action):
        self.thread = threading.Thread(target=action)

    def __call__(self, done, total):
        if done == 2:
            self.thread.start()


@pytest.mark.parametrize("timekeeper", ["PR0", "ST1"])
def test_a_killed_node_costs_its_own_links_and_rejoins(tmp_path, timekeeper):
    roles = {"one": ["PT0"], "two": ["ST0"], "far": ["ST1"], "three": ["PR0", "SR0", "SR1"]}
    links = LEASING | {("one", "far"): 25, ("far", "three"): 25}
    path, folder, ended = tmp_path / "lab.toml", tmp_path / "run", threading.Event()
    shutil.copy(EXAMPLE, tmp_path / "copy.py")
    serving = (path, "away", "--transmit", "--code", f"{tmp_path / 'copy.py'}:AdaptiveStep")
    settings = BRIEF | {"network.timekeeper": timekeeper, "market.algorithm": f"{EXAMPLE}:AdaptiveStep"}
    settings |= {"market.secondary_min_rate": 0.1, "market.share_start": 0.9}

    def partners():
        return "".join(str(r["leases"][0]["secondary"]) if r["leases"] else "-" for r in load_run(folder).records())

    class Rejoined(Exception):
        pass

    with bench(path, roles, links, hosts={"far": "away"}) as lab, node(*serving) as first:

        def kill_and_restart():
            first.kill()
            until(lambda: lab.devices["far"].silent)
            until(lambda: "0" in partners() or timekeeper == "ST1" or ended.is_set())
            with node(*serving):
                ended.wait()

        def watch(done, total):
            killer(done, total)
            if done > 3 and partners().endswith("11") and partners().strip("1"):
                raise Rejoined
            # A lone PT listens for half of the time, so it may miss several beacons before it is back.
            if timekeeper == "ST1" and done > 5 and partners().endswith("1"):
                raise Rejoined

        killer = Killer(kill_and_restart)
        try:
            with pytest.raises(Rejoined):
                run(None, settings, epochs=300, lab=path, transmit=True, out=folder, progress=watch)
        finally:
            ended.set()
            killer.thread.join()
    result = load_run(folder)
    assert partners().startswith("11") and partners().endswith("1"), partners()
    assert ("0" in partners()) == (timekeeper == "PR0")
    assert result.lease_violations == 0 and result.faults["far"]["process_losses"] == 1
    assert any("far was lost" in note for note in result.notes) and any(
        "far came back" in note for note in result.notes
    )


def test_a_run_survives_lost_samples_and_a_crashed_radio_process(tmp_path):
    folder = tmp_path / "run"
    with bench(tmp_path / "lab.toml", usrps=["three"]) as lab:

        class Recovered(Exception):
            pass

        def watch(done, total):
            if done == 1:
                lab.devices["two"].script(900_000, "stall", 800_000)
                lab.devices["three"].script(640_000, "wedge")
            if done == 4:
                os.kill(load_run(folder).details["radios"]["one"]["pid"], signal.SIGKILL)
            records = list(load_run(folder).records())
            if (
                done > 6
                and not all(r["leases"] for r in records[4:])
                and records[-1]["primaries"][0]["delivered_bits"] > 20_000
            ):
                raise Recovered

        with pytest.raises(Recovered):
            settings = BRIEF | {"network.timekeeper": "PR0"}
            run(None, settings, epochs=300, lab=tmp_path / "lab.toml", transmit=True, out=folder, progress=watch)
    result = load_run(folder)
    assert result.lease_violations == 0 and result.faults["one"]["process_losses"] == 1
    assert result.faults["two"]["underflows"] == result.faults["three"]["reopened_streams"] == 1


def test_a_lock_step_run_waits_for_a_controller_that_stands_still_and_loses_no_packet_on_the_wire(tmp_path):
    lines = tmp_path / "run/epochs.jsonl"
    options = [f"--set=frame={FRAMES[False]}", "--set=control.transport=zmq", "--epochs", 3, "--out", "run"]
    with (
        bench(tmp_path / "lab.toml") as lab,
        process("run", "small", "--lab", "lab.toml", "--transmit", *options, cwd=tmp_path) as controller,
    ):
        until(lambda: lines.exists() and lines.stat().st_size)
        controller.send_signal(signal.SIGSTOP)
        stopped_s = lab.seconds
        # Twice as long as radios that follow the wall clock go on.
        time.sleep(2.4)
        assert lab.seconds - stopped_s < 0.07 and all(device.streaming for device in lab.devices.values())
        controller.send_signal(signal.SIGCONT)
        assert controller.wait() == 0
    assert_good(load_run(tmp_path / "run"), lab, THREE)


@pytest.mark.parametrize(
    ("ending", "paced"),
    [(ending, False) for ending in ENDINGS]
    + [pytest.param(ending, True, marks=pytest.mark.realtime) for ending in (*ENDINGS, "SIGSTOP")],
)
def test_every_radio_falls_silent_and_by_the_wall_clock_within_two_seconds(tmp_path, ending, paced):
    path, lines = tmp_path / "lab.toml", tmp_path / "run/epochs.jsonl"
    (tmp_path / "mine.py").write_text(
        "from pathlib import Path\n"
        "def decide(market):\n"
        f"    assert not Path({str(tmp_path / 'now')!r}).exists() or Path({str(tmp_path / 'raised')!r}).touch()\n"
        "    return []\n"
    )
    options = ["--set=market.algorithm=mine.py:decide", f"--set=frame={FRAMES[paced]}", "--epochs", 1000]
    with (
        bench(path, usrps=["two"], hosts={"two": "away"}, paced=paced) as lab,
        node(path, "away", "--transmit", "--code", "mine.py:decide"),
        process("run", "--lab", path, "--transmit", *options, "--out", "run", cwd=tmp_path) as controller,
    ):
        until(lambda: lines.exists() and lines.stat().st_size)
        assert not lab.devices["one"].silent
        if ending == "exception":
            (tmp_path / "now").touch()
            until((tmp_path / "raised").exists)
        else:
            controller.send_signal(getattr(signal, ending))
        began = time.monotonic()
        until(lambda: all(device.silent and not device.streaming for device in lab.devices.values()), 60)
        print(f"silent after {time.monotonic() - began:.2f} s")
        assert not paced or time.monotonic() - began < 2
        if ending == "exception":
            assert controller.wait() == 1 and "mine.py, line 3" in controller.stderr.read()
