"""What every kind of flow must do, and that one from a user's file runs in every world."""

import shutil
import socket
from pathlib import Path

import numpy as np
import pytest
from support.labs import until
from support.network import TWO_RELAYS, assert_refused, assert_sound, simulate

from relaylab.nodes.plan import make_flows
from relaylab.testbed import InputError, load_scenario, replay, run
from relaylab.traffic import fragments
from relaylab.traffic.kinds import flow_class

pytestmark = pytest.mark.usefixtures("no_charts")

FILE = Path(__file__).resolve().parents[1] / "outside" / "toy_flow.py"
TOY = f"{FILE}:Readings"


def toy(count):
    return {"kind": TOY, "options": {"count": count}}


def readings(count):
    return [f"{n},{n * n % 251}" for n in range(count)]


def written(folder, receiver):
    return (folder / f"readings-{receiver}.csv").read_text().splitlines()


class User:
    """The user at both ends of a flow: `wanted` goes in, and `received` is what came out."""

    resends = True

    def lend(self, flow):
        """Whatever the flow's ends need before they are opened."""

    def feed(self, flow):
        """Whatever the user does once the source is open."""

    def close(self):
        pass


class FileUser(User):
    def __init__(self, folder):
        self.wanted, self.bytes, self._folder = np.random.default_rng(0).bytes(5000), 5000, folder
        (folder / "note.bin").write_bytes(self.wanted)
        self.section = {"file": str(folder / "note.bin")}

    def received(self, flow):
        return (self._folder / "received/PR0/note.bin").read_bytes()


class ToyUser(User):
    def __init__(self, folder):
        self.wanted, self.bytes, self.section, self._folder = readings(300), 300, toy(300), folder

    def received(self, flow):
        return written(self._folder, "PR0")


class UdpUser(User):
    resends = False

    def __init__(self, folder):
        rng = np.random.default_rng(0)
        self.wanted = [rng.bytes(size) for size in (0, 1, 700, *rng.integers(2, 200, 30).tolist())]
        self.bytes = sum(map(len, self.wanted))
        self._socket = socket.socket(type=socket.SOCK_DGRAM)
        self._socket.bind(("127.0.0.1", 0))
        self._socket.settimeout(10)
        with socket.socket(type=socket.SOCK_DGRAM) as free:
            free.bind(("127.0.0.1", 0))
            self.section = {"udp_in": free.getsockname()[1], "udp_out": self._socket.getsockname()[1]}

    def feed(self, flow):
        for datagram in self.wanted:
            self._socket.sendto(datagram, ("127.0.0.1", self.section["udp_in"]))
        until(lambda: len(flow._waiting) == len(self.wanted), 10)

    def received(self, flow):
        return [self._socket.recv(0xFFFF) for _ in range(flow.counts["delivered"])]

    def close(self):
        self._socket.close()


class TunUser(UdpUser):
    """Pairs of sockets stand in for the interfaces, which need privileges."""

    def __init__(self, folder):
        rng = np.random.default_rng(0)
        self.wanted = [rng.bytes(size) for size in (20, 700, *rng.integers(20, 200, 30).tolist())]
        self.bytes, self.section = sum(map(len, self.wanted)), {"tun_in": "pt0", "tun_out": "pr0"}
        self._pairs = {role: socket.socketpair(type=socket.SOCK_SEQPACKET) for role in ("PT0", "PR0")}
        self._socket = self._pairs["PR0"][0]

    def lend(self, flow):
        for role, (_, end) in self._pairs.items():
            end.setblocking(False)
            flow.held[role] = end.fileno()

    def feed(self, flow):
        for packet in self.wanted:
            self._pairs["PT0"][0].send(packet)
        until(lambda: len(flow._waiting) == len(self.wanted), 10)

    def close(self):
        for end in (*self._pairs["PT0"], *self._pairs["PR0"]):
            end.close()


@pytest.fixture(params=[FileUser, UdpUser, TunUser, ToyUser], ids=["file", "udp", "tun", "toy"])
def user(request, tmp_path):
    yield (user := request.param(tmp_path))
    user.close()


def flow_of(user):
    return make_flows(load_scenario(None, {"traffic.PT0": user.section}))["PT0"]


@pytest.fixture
def flow(user, tmp_path):
    flow = flow_of(user)
    user.lend(flow)
    flow.open_source()
    flow.open_sink(tmp_path)
    user.feed(flow)
    yield flow
    flow.close()


def carry(flow, loss):
    """Epochs of packets of all sizes, with each end's half made as another process would make it."""
    rng = np.random.default_rng(1)
    sending, receiving = (type(flow)(flow.sender, flow.receiver, flow.options) for _ in range(2))
    packer, unpacker = sending.packer(), receiving.unpacker()

    def take(room):
        fragment = packer.take(room)
        assert fragment is None or (0 <= fragment[0] < 2**32 and 1 <= len(fragment[1]) <= room)
        return fragment

    for epoch in range(60):
        packer.offer(flow.intake(epoch == 0, 1000))
        feedback = unpacker.feedback()
        assert len(feedback) == flow.feedback_bytes
        if rng.random() >= loss:
            packer.hear(feedback)
        for size in (6, *rng.integers(1, 400, 5).tolist()):
            packet = fragments.pack(bytes(size), take)
            assert len(packet) == size
            if rng.random() >= loss:
                arrived = list(filter(None, (unpacker.take(*part) for part in fragments.unpack(packet))))
                flow.counts["delivered"] += len(arrived)
                flow.deliver(arrived, epoch)
        sent, dropped = packer.news()
        flow.counts.update(sent=sent, dropped=dropped)
        assert packer.news() == (0, 0)


def test_without_losses_the_sink_gets_exactly_what_the_source_had(user, flow):
    carry(flow, 0)
    assert user.received(flow) == user.wanted
    figures, sentence = flow.result()
    if isinstance(user, FileUser):
        assert figures["whole"] and figures["bytes"] == flow.size == user.bytes and "arrived whole" in sentence
    else:
        assert figures["delivered"] == flow.counts["sent"] == len(user.wanted) and figures["dropped"] == 0
        assert str(len(user.wanted)) in sentence


def test_losses_are_mended_or_counted_and_nothing_wrong_is_delivered(user, flow):
    carry(flow, 0.25)
    received, remaining = user.received(flow), iter(user.wanted)
    if user.resends:
        assert received == user.wanted
    else:
        assert all(item in remaining for item in received)
        assert 0 < flow.result()[0]["lost"] == len(user.wanted) - len(received) < len(user.wanted)


def test_a_source_gives_its_data_once_and_in_steps(user, flow):
    steps = [flow.intake(step == 0, 100) for step in range(100)]
    assert all(sum(map(len, items[:-1])) < 100 for items in steps)
    assert sum(len(item) for items in steps for item in items) == user.bytes
    if user.resends:
        assert flow.intake(True, 100) == steps[0]


def test_a_packer_depends_only_on_what_it_is_given(flow):
    items, taken = flow.intake(True, 2000), []
    for packer in (flow.packer(), flow.packer()):
        assert packer.take(100) is None
        packer.offer(list(items))
        taken.append([packer.take(room) for room in (1, 255, 17, 3, 200)])
    assert taken[0] == taken[1] and None not in taken[0]


def test_making_a_flow_opens_nothing_and_closing_twice_is_harmless(user, flow, tmp_path):
    before = sorted(tmp_path.rglob("*"))
    unopened = flow_of(user)
    for one in (unopened, unopened, flow, flow):
        one.close()
    assert (unopened.sender, unopened.receiver) == ("PT0", "PR0") and "kind" in unopened.result()[0]
    assert sorted(tmp_path.rglob("*")) == before


def test_the_toy_rides_a_lease_in_a_simulation_and_its_replays(tmp_path):
    settings = TWO_RELAYS | {"market.algorithm": "proxy", "market.secondary_min_rate": 8.0}
    result = simulate(tmp_path, settings | {"traffic": {"PT0": toy(400), "ST0": toy(50)}}, epochs=4, record=True)
    assert_sound(result)
    assert written(result.run_dir, "PR0") == readings(400) and written(result.run_dir, "SR0") == readings(50)
    assert result.details["traffic"]["PT0"] == {"kind": "Readings", "sent": 400, "delivered": 400, "dropped": 0}
    again = replay(result.run_dir, out=tmp_path / "iq", code=True)
    assert again.details["traffic"] == result.details["traffic"] and again.primary_bits == result.primary_bits
    # Its sink may be anywhere, so a replay of IQ only counts.
    assert not list(again.run_dir.glob("readings*"))
    assert written(replay(result.run_dir, level="radio", out=tmp_path / "radio", code=True).run_dir, "PR0") == readings(
        400
    )
    assert replay(result.run_dir, level="model", out=tmp_path / "model", code=True).leased_share == 1


@pytest.mark.long
def test_both_toys_on_virtual_radios_with_the_flow_s_ends_in_the_radios_processes(tmp_path, monkeypatch, pluto_library):
    for end in ("open_source", "intake", "open_sink", "deliver"):
        monkeypatch.setattr(flow_class(TOY, "PT0"), end, lambda *_: pytest.fail("an end is at the controller"))
    settings = {"frame.per_epoch": 4, "relay.protocol": f"{FILE.with_name('toy_relay.py')}:Selection"}
    settings |= {"traffic": {"PT0": toy(500), "ST0": toy(200)}}
    result = run("small", settings, epochs=2, lab="virtual", out=tmp_path / "run")
    assert_sound(result)
    assert result.leased_share == 1
    assert written(result.run_dir, "PR0") == readings(500) and written(result.run_dir, "SR0") == readings(200)
    assert result.details["traffic"]["PT0"] == {"kind": "Readings", "sent": 500, "delivered": 500, "dropped": 0}


def test_a_flow_is_found_beside_its_scenario(tmp_path):
    shutil.copy(FILE, tmp_path / "mine.py")
    (tmp_path / "scenario.toml").write_text('[traffic]\nst1 = { kind = "mine.py:Readings", options = { count = 7 } }\n')
    flow = make_flows(load_scenario(tmp_path / "scenario.toml"))["ST1"]
    assert (type(flow).__name__, flow.receiver, flow.options) == ("Readings", "SR1", {"count": 7})


@pytest.mark.parametrize(
    ("section", "cause"),
    [
        ({"kind": f"{FILE}:GoBackN"}, "subclass of relaylab.testbed.Flow"),
        ({"kind": f"{FILE}:Flow"}, "with deliver, intake, packer, unpacker"),
        ({"kind": f"{FILE}:Reading"}, "did you mean 'Readings'"),
        ({"kind": "absent.py:Readings"}, "cannot read absent.py"),
        ({"kind": "tcp"}, "or as file.py:object a subclass"),
        ({"kind": "udp"}, "give both udp_in and udp_out"),
        ({"kind": "udp", "options.udp_in": "in", "options.udp_out": 70000}, "takes no options"),
        ({"kind": "file"}, "give file"),
        ({"kind": TOY}, "give count"),
        ({"options.count": 1}, "options go with kind"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_no_flow_is_refused(section, cause, tmp_path, cli):
    settings = {f"traffic.PT0.{key}": value for key, value in section.items()}
    with pytest.raises(InputError, match=rf"traffic\.PT0.*{cause}"):
        simulate(tmp_path, settings)
    assert_refused(cli("run", *(f"--set={key}={value}" for key, value in settings.items())), "traffic.PT0", cause)
