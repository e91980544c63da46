"""The TUN flow's queue and its refusals. None of this needs privileges."""

import math
import os
import socket
import sys

import numpy as np
import pytest
from support.clock import VirtualClock
from support.labs import until
from support.network import PAPER, assert_refused, simulate

from relaylab.nodes.host.gateway import Gateway
from relaylab.nodes.plan import make_flows
from relaylab.testbed import InputError, load_scenario
from relaylab.traffic import tun, tun_device

ENDS = {"tun_in": "pt0", "tun_out": "pr0"}
WALL_CLOCKS = ("testbed.simulation.world", "nodes.host.host", "traffic.items")


def scenario(**more):
    return load_scenario(None, {"traffic.PT0": ENDS | more})


@pytest.fixture
def ends():
    """The user's sockets, and the descriptors that stand in for the interfaces."""
    pairs = {role: socket.socketpair(type=socket.SOCK_SEQPACKET) for role in ("PT0", "PR0")}
    for user, end in pairs.values():
        user.settimeout(10)
        end.setblocking(False)
    yield {role: pair[0] for role, pair in pairs.items()}, {role: pair[1].fileno() for role, pair in pairs.items()}
    for end in (*pairs["PT0"], *pairs["PR0"]):
        end.close()


@pytest.mark.parametrize(("options", "limit_s"), [({}, 2.0), ({"max_age_ms": 500}, 0.5)])
def test_under_overload_the_queue_keeps_its_age_and_wastes_no_air(options, limit_s):
    """Each frame of 0.1 s is offered two packets, and has room for two thirds of one."""
    flow = make_flows(scenario(**options))["PT0"]
    packer, unpacker, ages, frames = flow.packer(), flow.unpacker(), [], 300
    for frame in range(frames):
        packer.tick(frame / 10)
        packer.offer([frame.to_bytes(2).ljust(1498)] * 2)
        for _ in range(4):
            if whole := unpacker.take(*packer.take(250)):
                ages.append((frame - int.from_bytes(whole[1][:2])) / 10)
    assert len(ages) == frames * 2 // 3 and limit_s - 0.11 <= ages[-1] <= max(ages) <= limit_s + 0.11
    packer.tick(frames / 10 + 2 * limit_s)
    assert packer.take(250) is None and packer.news() == (len(ages), 2 * frames - len(ages))


def test_at_the_turnaround_of_radios_a_light_load_outlasts_the_negotiation(tmp_path):
    settings = PAPER | {"air.turnaround_ms": 100, "air.symbol_rate": 125e3}
    flow = make_flows(load_scenario("small", settings | {"traffic.PT0": ENDS}))["PT0"]
    pings = {"kind": "poisson", "rate_bps": 13e3, "packet_bytes": 84, "max_age_ms": flow.result()[0]["max_age_ms"]}
    (result,) = simulate(tmp_path, settings | {"traffic.PT0": pings}, "small", epochs=5).flows
    assert result.delivered > 150 and result.dropped == 0 and result.delay_worst_s > 2


def through_a_lease(tmp_path, monkeypatch, sender, packet_bytes, per_s, host_speed=math.inf):
    """A program sends at a steady pace through `small`, in virtual time. Gives the run, and each delivered packet's
    times of sending and arriving. The host computes `host_speed` seconds of air in a second."""
    clock = VirtualClock(monkeypatch, *WALL_CLOCKS)
    sent, arrived, takers = [], [], []

    class Interface:
        stale = 0

        def __init__(self, name, descriptor, take, most_per_s):
            takers.append(take)

        def write(self, packet):
            arrived.append((sent[int.from_bytes(packet[:4])], clock.now))

        def stop(self):
            pass

    class Program:
        def __init__(self, simulator):
            self.simulator, self.epoch = simulator, lambda record: None

        def hear(self, event):
            clock.sleep(max(self.simulator.now_s / host_speed - clock.now, 0))

    def send_what_is_due():
        woken_s = clock.now
        while (due_s := len(sent) / per_s) <= woken_s:
            clock.now = due_s
            takers[0](len(sent).to_bytes(4).ljust(packet_bytes))
            sent.append(due_s)
        clock.now = woken_s

    clock.woken = send_what_is_due
    monkeypatch.setattr(tun, "Interface", Interface)
    monkeypatch.setattr(tun, "open_tun", lambda *_: os.open(os.devnull, os.O_RDONLY))
    return simulate(tmp_path, {f"traffic.{sender}": ENDS}, "small", epochs=12, observer=Program), np.array(arrived)


@pytest.mark.parametrize("sender", ["PT0", "ST0"])
def test_pings_all_arrive_wait_for_no_epoch_s_end_and_take_as_long_as_is_reported(tmp_path, monkeypatch, sender):
    result, arrived = through_a_lease(tmp_path, monkeypatch, sender, 84, per_s=25)
    (flow,), trip_s = result.flows, np.median(np.diff(arrived))
    assert flow.lost == flow.dropped == 0 and arrived[:, 0] == pytest.approx(np.arange(len(arrived)) / 25)
    assert len(arrived) == pytest.approx(25 * result.air_seconds, abs=5)
    assert trip_s < 0.4 * result.air_seconds / result.epochs
    # Ping also waits for the host, which computes the air a piece at a time.
    assert flow.delay_median_s == pytest.approx(trip_s, abs=0.06)


def test_a_stream_like_iperf3_s_gets_nine_tenths_of_the_reported_goodput(tmp_path, monkeypatch):
    """Its datagrams have 1,448 bytes, and 28 more for UDP and IP."""
    goodput_bps = simulate(tmp_path, (), "small", epochs=12).primary_goodput_bps
    result, arrived = through_a_lease(tmp_path, monkeypatch, "PT0", 1476, per_s=goodput_bps / 8 / 1448)
    assert result.primary_goodput_bps == pytest.approx(goodput_bps, rel=0.02)
    assert 0.9 * goodput_bps <= 8 * 1448 * len(arrived) / result.air_seconds <= goodput_bps


@pytest.mark.parametrize(("host_speed", "times"), [(1.1, 0), (0.5, 1)])
def test_falling_behind_the_wall_clock_is_said_once(tmp_path, monkeypatch, host_speed, times):
    result, _ = through_a_lease(tmp_path, monkeypatch, "PT0", 84, per_s=1, host_speed=host_speed)
    assert (result.run_dir / "run.log").read_text(encoding="utf-8").count("fallen behind the wall clock") == times


def test_a_packet_that_was_begun_does_not_wait_for_ever():
    packer = make_flows(scenario())["PT0"].packer()
    packer.offer([bytes(1000)])
    packer.take(100)
    packer.tick(3.9)
    assert packer.take(100)
    packer.tick(4.1)
    assert packer.take(100) is None and packer.news() == (0, 1)


def test_what_came_too_early_or_overflowed_is_counted_and_the_newest_are_kept(ends):
    users, held = ends
    for _ in range(3):
        users["PT0"].send(b"before the start")
    with Gateway(scenario(), held=held) as gateway:
        flow = gateway.flows["PT0"]
        for number in range(20):
            users["PT0"].send(bytes([number]) * 60_000)
        until(lambda: flow._waiting and flow._waiting[-1][0] == 19, 10)
        packer, items = flow.packer(), gateway.intake("PT0", most_bytes=1 << 30)
    packer.offer(items)
    assert [item[0] for item in items if item] == list(range(3, 20)) and packer.news() == (0, 6)


def test_a_reply_comes_out_at_the_source_and_is_counted(ends, tmp_path):
    users, held = ends
    with Gateway(scenario(), held=held) as gateway:
        gateway.open_sinks(tmp_path)
        users["PR0"].send(b"reply")
        assert users["PT0"].recv(100) == b"reply" and gateway.intake("PT0") == []
    figures, _ = gateway.flows["PT0"].result()
    assert (figures["replies"], figures["sent"]) == (1, 0)


@pytest.mark.parametrize(
    ("section", "cause"),
    [
        ({"tun_in": "pt0"}, "give both tun_in and tun_out"),
        ({"kind": "tun"}, "give both tun_in and tun_out"),
        (ENDS | {"udp_in": 5000}, "do not go with udp_in"),
        (ENDS | {"tun_out": "pt0"}, "pt0 is named twice"),
        (ENDS | {"max_age_ms": 0}, "max_age_ms"),
        ({"file": "a", "max_age_ms": 5}, "max_age_ms goes with"),
        *((ENDS | {"tun_in": name}, "1 to 15 letters") for name in ("", "a" * 16, "a b", "tun%d", "..", "-a", "ü")),
    ],
)
def test_bad_keys_are_refused(section, cause):
    with pytest.raises(InputError, match=rf"traffic.*{cause}"):
        load_scenario(None, {"traffic.PT0": section})


def test_a_computer_without_tun_is_told_what_to_do(cli, monkeypatch, tmp_path):
    options = [f"--set=traffic.PT0.{key}={name}" for key, name in ENDS.items()]
    monkeypatch.setattr(tun_device, "_DEVICE", str(tmp_path / "absent"))
    assert_refused(cli("run", "small", *options), "traffic.PT0.tun_in", "sudo modprobe tun")
    assert not (tmp_path / "runs").exists()
    with monkeypatch.context() as patch, pytest.raises(InputError, match=r"need Linux.*udp_in"):
        patch.setattr(sys, "platform", "darwin")
        tun_device.open_tun("pt0", "traffic.PT0.tun_in", ("pt0", "pr0"))
