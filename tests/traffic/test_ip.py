"""Real programs between two network namespaces, through a lease."""

import hashlib
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
import tomllib
from contextlib import ExitStack, contextmanager
from statistics import median

import pytest
from support.air_judge import trespasses
from support.labs import RELAYLAB, THREE, bench, node, until
from support.namespaces import Spaces, inside
from support.network import assert_refused, simulate

from relaylab.nodes.host.gateway import Gateway
from relaylab.scenario.loading import shipped
from relaylab.testbed import load_run, load_scenario, replay

pytestmark = pytest.mark.long
WIRE = "Replies travelled over the wire, not the air"
FLOWS = {"PT0": ("pt0", "pr0"), "ST0": ("st0", "sr0")}
PEER = "10.0.0.2"
WITHOUT_PRIVILEGES = ["setpriv", "--bounding-set=-net_admin", "--inh-caps=-net_admin"]
# So that the simulation keeps to the wall clock on a busy computer.
FIRST_IN_LINE = ["nice", "-n", "-10"]
SERVER = """
import hashlib, socket
with socket.create_server(("", 5000)) as server:
    print(flush=True)
    print(hashlib.sha256(server.accept()[0].makefile("rb").read()).hexdigest())
"""
CLIENT = f"import socket, sys; socket.create_connection(({PEER!r}, 5000)).sendall(sys.stdin.buffer.read())"
# Three datagrams to a closed port, each of which is answered.
KNOCKS = f"import socket; [socket.socket(type=socket.SOCK_DGRAM).sendto(b'x', ({PEER!r}, 9)) for _ in range(3)]"


@pytest.fixture(scope="module")
def spaces(need):
    tools = all(map(shutil.which, ("ip", "ping", "iperf3", "setpriv")))
    need(tools and os.geteuid() == 0 and os.path.exists("/dev/net/tun"), "root, TUN, iproute2, ping and iperf3")
    with Spaces() as spaces:
        yield spaces


def settings(*senders):
    return [
        f"--set=traffic.{s}.{key}={name}"
        for s in senders
        for key, name in zip(("tun_in", "tun_out"), FLOWS[s], strict=True)
    ]


def held_by(process):
    texts = subprocess.run(["grep", "-rsh", "^iff:", f"/proc/{process.pid}/fdinfo"], capture_output=True, text=True)
    return {line.split()[1] for line in texts.stdout.splitlines()}


class Run:
    """The command in a namespace of its own, and a user who does what it says."""

    def __init__(self, spaces, home, folder):
        self.spaces, self.home, self.folder, self.ends = spaces, home, folder / "run", {}
        self._errors = folder / "stderr"

    @contextmanager
    def going(self, *arguments, prefix=()):
        command = [*prefix, *RELAYLAB, "run", *arguments, "--out", self.folder]
        with self._errors.open("w") as errors, self.spaces.start(self.home, *command, stderr=errors) as self.child:
            yield self

    def said(self, pattern):
        found = re.search(pattern, text := self._errors.read_text(encoding="utf-8"))
        assert found or self.child.poll() is None, text
        return found

    def set_up(self, name, host=None):
        """Runs the commands that were printed, with a name for the namespace that no other test has."""
        lines = until(lambda: self.said(rf"interface {name} is ready.*\n.*?(sudo .*)\n.*?(sudo .*)\n")).groups()
        self.ends[name] = space = self.spaces.name()
        for command in "; ".join(lines).split("; "):
            words = re.sub(rf"(netns add|netns|-n) {name}\b", rf"\1 {space}", command).split()[1:]
            with inside(host or self.home):
                subprocess.run(words, check=True)

    def records(self):
        ready = (self.folder / "epochs.jsonl").exists() and (self.folder / "run.json").exists()
        return list(load_run(self.folder).records()) if ready else []

    def await_lease(self):
        before = len(self.records())

        def leased():
            new = self.records()[before:]
            found = any(record["leases"] for record in new)
            assert found or (self.child.poll() is None and len(new) < 20), self._errors.read_text(encoding="utf-8")
            return found

        until(leased)

    def stop(self):
        self.child.send_signal(signal.SIGINT)
        self.child.wait(120)
        return load_run(self.folder)

    def ping(self, sender, count, interval_s):
        """The round trips in ms, by number. With a deadline, ping sends on until it has that many replies."""
        options = ["-n", "-c", count, "-i", interval_s, "-w", 60]
        text = self.spaces.run(self.ends[FLOWS[sender][0]], "ping", *options, PEER).stdout
        return {int(n): float(ms) for n, ms in re.findall(r"icmp_seq=(\d+) .*time=([\d.]+)", text) if int(n) <= count}

    def transfer(self, sender, size):
        source, sink = (self.ends[name] for name in FLOWS[sender])
        content = hashlib.shake_128(b"content").digest(size)
        with self.spaces.start(sink, sys.executable, "-c", SERVER) as server:
            server.stdout.readline()
            with self.spaces.start(source, sys.executable, "-c", CLIENT, stdin=subprocess.PIPE) as client:
                client.stdin.buffer.write(content)
                client.stdin.close()
                assert server.communicate(timeout=120)[0].strip() == hashlib.sha256(content).hexdigest()

    def iperf(self, sender, *options):
        """The server's account."""
        source, sink = (self.ends[name] for name in FLOWS[sender])
        with self.spaces.start(sink, "iperf3", "--server", "--one-off", "--json") as server:
            until(lambda: ":5201" in self.spaces.run(sink, "ss", "-ltn").stdout, 30)
            done = self.spaces.run(source, "iperf3", "--client", PEER, *options)
            assert done.returncode == 0, done.stdout + done.stderr
            return json.loads(server.communicate(timeout=60)[0])


@pytest.fixture(scope="module")
def simulation(spaces, tmp_path_factory):
    run = Run(spaces, spaces.add(), tmp_path_factory.mktemp("ip"))
    with run.going("small", "--epochs=10000", *settings("PT0", "ST0"), prefix=FIRST_IN_LINE):
        for name in (*FLOWS["PT0"], *FLOWS["ST0"]):
            run.set_up(name)
        run.await_lease()
        yield run


@pytest.mark.realtime
class TestASimulation:
    @pytest.mark.parametrize("sender", FLOWS)
    def test_ping_loses_at_most_one_in_a_hundred_and_waits_for_no_epoch_s_end(self, simulation, sender):
        trips = sorted(simulation.ping(sender, 100, 0.04).values())
        result = load_run(simulation.folder)
        epoch_ms = 1e3 * result.air_seconds / result.epochs
        print(f"{sender}: {len(trips)} of 100, median {median(trips)} ms, worst {trips[-1]}; epoch {epoch_ms:.0f}")
        assert len(trips) >= 99
        assert median(trips) < 0.4 * epoch_ms
        simulation.await_lease()
        (flow,) = (flow for flow in load_run(simulation.folder).flows if flow.sender == sender)
        print(f"{sender}: the reported median is {1e3 * flow.delay_median_s:.0f} ms")
        # Ping also waits for the host, which computes the air a piece at a time.
        assert 1e3 * flow.delay_median_s == pytest.approx(median(trips), abs=60)

    def test_iperf3_over_udp_gets_nine_tenths_of_the_reported_goodput(self, simulation):
        goodput_bps = load_run(simulation.folder).primary_goodput_bps
        account = simulation.iperf("PT0", "--udp", "--bitrate", round(goodput_bps), "--time", 12)
        got_bps = account["end"]["sum_received"]["bits_per_second"]
        print(f"iperf3 {got_bps:.0f} bit/s of {goodput_bps:.0f}: {got_bps / goodput_bps:.1%}")
        assert 0.9 * goodput_bps <= got_bps <= goodput_bps

    @pytest.mark.parametrize(("sender", "size"), [("PT0", 60_000), ("ST0", 10_000)])
    def test_a_tcp_transfer_arrives_whole(self, simulation, sender, size):
        simulation.transfer(sender, size)

    def test_falling_behind_the_wall_clock_is_said(self, simulation):
        simulation.child.send_signal(signal.SIGSTOP)
        time.sleep(2.5)
        simulation.child.send_signal(signal.SIGCONT)
        assert until(lambda: simulation.said("fallen behind the wall clock"), 30)

    def test_a_deleted_interface_is_named_and_the_links_were_leased(self, simulation):
        simulation.spaces.run(simulation.ends["sr0"], "ip", "link", "delete", "sr0")
        until(lambda: simulation.said("sr0 was deleted"), 30)
        result = simulation.stop()
        assert result.leased_share == 1 and result.lease_violations == 0
        assert result.primary_bits > 2 * result.direct_bits


@pytest.mark.realtime
def test_the_bench_on_paced_plutos_keeps_up_with_the_simulation_and_answers_ping_in_time(
    spaces, tmp_path, pluto_library, size
):
    """Five minutes with --full. The radios, their virtual air and ping all share this computer."""
    run, path, epochs = Run(spaces, spaces.add(), tmp_path), tmp_path / "lab.toml", size(15, 98)
    shipped_bench = tomllib.loads(shipped("labs")["bench"].read_text(encoding="utf-8"))
    roles = {name: radio["roles"] for name, radio in shipped_bench["radios"].items()}
    sections = {key: shipped_bench[key] for key in ("air", "emulation")}
    with ExitStack() as stack:
        with inside(run.home):
            warts = {name: {"own_snr_db": 40} for name in roles}
            lab = stack.enter_context(bench(path, roles, {}, other_db=40, warts=warts, paced=True, **sections))
        stack.enter_context(run.going("small", f"--epochs={epochs}", "--lab", path, "--transmit", *settings("PT0")))
        for name in FLOWS["PT0"]:
            run.set_up(name)
        run.await_lease()
        trips_ms = run.ping("PT0", 100, 0.2)
        run.child.communicate()
        result = load_run(run.folder)
        outside_s = trespasses(result, lab)
    simulated = simulate(tmp_path, {"air.turnaround_ms": 100}, "small", epochs=epochs)
    share = result.primary_goodput_bps / simulated.primary_goodput_bps
    print(f"{result.air_seconds:.0f} s: {result.primary_goodput_bps:.0f} bit/s, {share:.1%} of the simulation's")
    print(f"ping: {len(trips_ms)} of 100, median {median(trips_ms.values())} ms; {result.faults}")
    for name, radio in result.details["radios"].items():
        print(name, {key: radio[key] for key in ("least_slack_ms", "typical_slack_ms", "worst_stall_ms", "cpu_share")})
    assert share >= 0.9 and median(trips_ms.values()) < 600
    assert result.lease_violations == 0 and not any(outside_s.values())


def test_both_roles_may_share_one_radio(spaces, tmp_path, pluto_library):
    run, path = Run(spaces, spaces.add(), tmp_path), tmp_path / "lab.toml"
    with ExitStack() as stack:
        with inside(run.home):
            roles, warts = {"one": ["PT0", "PR0", "ST0", "SR0"]}, {"one": {"own_snr_db": 40}}
            stack.enter_context(bench(path, roles, {}, warts=warts, emulation={"source": "scenario"}))
        stack.enter_context(run.going("small", "--epochs=10000", "--lab", path, "--transmit", *settings("PT0")))
        for name in FLOWS["PT0"]:
            run.set_up(name)
        run.await_lease()
        assert len(run.ping("PT0", 20, 0.05)) == 20
        spaces.run(run.ends["pr0"], "ip", "link", "delete", "pr0")
        until(lambda: run.said("pr0 was deleted"))
        result = run.stop()
    assert result.leased_share == 1 and result.details["traffic"]["PT0"]["delivered"] >= 20


def test_in_a_lab_of_two_hosts_the_interfaces_outlive_their_radios_processes(spaces, tmp_path, pluto_library):
    run, path = Run(spaces, spaces.add(), tmp_path), tmp_path / "lab.toml"
    options = ["--set=frame={symbols=4000, per_epoch=8}", "--set=market.algorithm=proxy", "--epochs=10000"]
    options += ["--set=market.secondary_min_rate=8", "--lab", path, "--transmit", *settings("PT0", "ST0")]
    with ExitStack() as stack:
        with inside(run.home):
            stack.enter_context(bench(path, hosts={"three": "away"}))
            away = stack.enter_context(node(path, "away", "--transmit"))
        stack.enter_context(run.going(*options))
        for name in (*FLOWS["PT0"], *FLOWS["ST0"]):
            run.set_up(name)
        assert run.said("away/three: PR0's interface")
        assert held_by(away) == {"pr0", "sr0"} and held_by(run.child) == {"pt0", "st0"}
        run.await_lease()
        assert len(run.ping("ST0", 10, 0.05)) == 10
        assert len(run.ping("PT0", 10, 0.05)) == 10
        log = run.folder / "run.log"
        for radio in ("one", "three"):
            os.kill(int(re.search(rf"{radio}: It runs in process (\d+)", log.read_text(encoding="utf-8"))[1]), 9)
        for radio in ("one", "three"):
            until(lambda radio=radio: run.said(f"{radio} came back"))
        run.await_lease()
        run.transfer("PT0", 10_000)
        result = run.stop()
        until(lambda: spaces.run(run.ends["pr0"], "ip", "link", "show", "pr0").returncode, 30)
    figures = result.details["traffic"]["PT0"]
    assert figures["delivered"] >= 17 and figures["replies"] >= 12 and result.lease_violations == 0
    assert sum(WIRE in note for note in result.notes) == 2 and not any("stays on" in note for note in result.notes)


def test_the_command_for_missing_privileges_works_and_every_result_names_the_wire(spaces, tmp_path):
    run, options = Run(spaces, spaces.add(), tmp_path), ["small", "--epochs=6", "--record", *settings("PT0")]
    refused = spaces.run(run.home, *WITHOUT_PRIVILEGES, *RELAYLAB, "run", *options, "--out", run.folder)
    assert_refused(refused, "traffic.PT0.tun_in", "you may not make interfaces")
    assert not run.folder.exists()
    assert spaces.run(run.home, "sh", "-c", refused.stderr.split("`")[1].replace("sudo ", "")).returncode == 0
    with run.going(*options, prefix=WITHOUT_PRIVILEGES):
        # The run is short, and would not wait for a slow user.
        until(lambda: run.said("pr0 is ready(.*\n){4}"))
        run.child.send_signal(signal.SIGSTOP)
        run.set_up("pr0")
        run.set_up("pt0")
        assert spaces.run(run.ends["pt0"], sys.executable, "-c", KNOCKS).returncode == 0
        run.child.send_signal(signal.SIGCONT)
        table = run.child.communicate(timeout=120)[0]
    result = load_run(run.folder)
    figures = result.to_json()["details"]["traffic"]["PT0"]
    assert figures["replies_over"] == "wire" and figures["delivered"] >= 3 and figures["replies"] >= 3
    assert WIRE in " ".join(table.split()) and WIRE in (run.folder / "report.html").read_text(encoding="utf-8")
    again = replay(run.folder, out=tmp_path / "again")
    assert again.details["traffic"]["PT0"] == figures | {"replies": 0} and again.primary_bits == result.primary_bits


def test_names_that_are_taken_are_refused(spaces, tmp_path):
    home = spaces.add()
    spaces.run(home, "ip", "tuntap", "add", "dev", "pt0", "mode", "tun", "user", "12345")

    def attempt(name, *prefix):
        options = [f"--set=traffic.PT0.tun_in={name}", "--set=traffic.PT0.tun_out=pr0", "--out", tmp_path / "run"]
        return spaces.run(home, *prefix, *RELAYLAB, "run", "small", *options)

    with inside(home), Gateway(load_scenario(None, {"traffic.PT0": {"tun_in": "busy", "tun_out": "other"}})):
        assert_refused(attempt("busy"), "another program or run is using the interface busy")
    assert_refused(attempt("lo"), "traffic.PT0.tun_in", "another kind of interface")
    assert_refused(attempt("pt0", *WITHOUT_PRIVILEGES), "another user's", "sudo ip link delete pt0 && ")


def test_a_node_without_privileges_is_named_with_the_command(spaces, tmp_path, pluto_library):
    home, path = spaces.add(), tmp_path / "lab.toml"
    serve = [*WITHOUT_PRIVILEGES, *RELAYLAB, "node", path, "--transmit"]
    options, hosts = ["--lab", path, "--transmit", *settings("PT0")], dict.fromkeys(THREE, "away")
    with inside(home), bench(path, hosts=hosts), spaces.start(home, *serve, stderr=subprocess.PIPE) as away:
        assert "Serving" in away.stderr.readline()
        done = spaces.run(home, *RELAYLAB, "run", "small", *options, "--out", tmp_path / "run")
    assert done.returncode == 2 and "on away, traffic.PT0.tun_in" in done.stderr, done.stderr
    assert "sudo ip tuntap add dev pt0 mode tun user 0" in done.stderr
