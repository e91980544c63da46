"""Users' own files and datagrams."""

import io
import socket

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.image import imsave
from support.network import TWO_RELAYS, simulate

from relaylab.nodes.events import Arrived
from relaylab.nodes.host.gateway import Gateway
from relaylab.testbed import load_scenario, replay
from relaylab.traffic import fragments
from relaylab.traffic.files import FileReceiver, FileSender
from relaylab.traffic.flow import STEP_BYTES

LEASING = TWO_RELAYS | {"market.secondary_min_rate": 15.0, "frame.per_epoch": 10}


def picture(path, seed):
    data = io.BytesIO()
    imsave(data, np.random.default_rng(seed).random((64, 64, 3)), format="png")
    path.write_bytes(data.getvalue())
    return {"file": str(path)}


@pytest.mark.long
def test_pictures_arrive_byte_for_byte_through_a_relay_that_loses_packets(tmp_path):
    flows = {"PT0": picture(tmp_path / "sky.png", 0), "ST0": picture(tmp_path / "sea.png", 1)}
    # With no margin left, some packets fail and must be asked for again.
    settings = LEASING | {"traffic": flows, "modem.margin_db": -1.2, "network.links.PT0-PR0": -30}
    result = simulate(tmp_path, settings, epochs=12, record=True)
    primaries = [record["primaries"][0] for record in result.records()]
    assert sum(user["sent_bits"] for user in primaries) > result.primary_bits and result.leased_share == 1
    for folder in (result.run_dir, replay(result.run_dir, out=tmp_path / "again").run_dir):
        assert (folder / "received/PR0/sky.png").read_bytes() == (tmp_path / "sky.png").read_bytes()
        assert (folder / "received/SR0/sea.png").read_bytes() == (tmp_path / "sea.png").read_bytes()


def test_a_file_that_does_not_fit_the_run_is_reported_with_what_it_lacks(tmp_path):
    content = np.random.default_rng(0).bytes(500_000)
    (tmp_path / "big.bin").write_bytes(content)
    result = simulate(tmp_path, LEASING | {"traffic.PT0.file": str(tmp_path / "big.bin")}, epochs=1)
    figures, came = result.details["traffic"]["PT0"], (result.run_dir / "received/PR0/big.bin.partial").read_bytes()
    assert not figures["whole"] and figures["missing"] == [[len(came), 500_000]] and content.startswith(came) and came
    assert f"lacks {500_000 - len(came):,} of 500,000 bytes" in result.notes[0]


def test_a_large_file_is_handed_over_as_needed_and_replays_with_its_true_size(tmp_path, no_charts):
    (tmp_path / "big.bin").write_bytes(np.random.default_rng(0).bytes(40_000_000))
    result = simulate(tmp_path, TWO_RELAYS | {"traffic.PT0.file": str(tmp_path / "big.bin")}, epochs=2, record=True)
    again = replay(result.run_dir, out=tmp_path / "again")
    assert again.details["traffic"] == result.details["traffic"] and again.primary_bits == result.primary_bits > 0
    assert (result.run_dir / "iq/PT0.journal.jsonl").stat().st_size < 10_000_000


def test_a_sender_that_was_switched_off_is_given_its_file_again(tmp_path):
    settings = TWO_RELAYS | {"traffic.PT0": picture(tmp_path / "sky.png", 0), "network.timekeeper": "PR0"}
    result = simulate(tmp_path, settings, epochs=14, prepare=lambda simulator: simulator.outage("PT0", 0.25, 0.1))
    assert (result.run_dir / "received/PR0/sky.png").read_bytes() == (tmp_path / "sky.png").read_bytes()


@pytest.mark.parametrize("damaged", [False, True])
def test_a_file_passes_the_gateway_in_small_steps_and_is_checked(tmp_path, damaged):
    content, at = np.random.default_rng(0).bytes(5_000_000), 0
    (tmp_path / "big.bin").write_bytes(content)
    with Gateway(load_scenario(None, {"traffic.PT0.file": str(tmp_path / "big.bin")})) as gateway:
        gateway.open_sinks(tmp_path)
        assert gateway.intake("PT0") == gateway.intake("PT0", fresh=True) == [content[:STEP_BYTES]]
        items = gateway.intake("PT0", fresh=True)
        while items:
            (item,) = items
            assert len(item) <= STEP_BYTES
            sent = item[::-1] if damaged and at == STEP_BYTES else item
            gateway.hear(Arrived("PT0", [(at, sent)]))
            at, items = at + len(item), gateway.intake("PT0")
    figures, sentence = gateway.flows["PT0"].result()
    assert (figures["whole"], "arrived damaged" in sentence) == (not damaged, damaged)
    assert ((tmp_path / figures["path"]).read_bytes() == content) != damaged


def test_datagrams_come_out_whole_and_are_counted(tmp_path):
    datagrams = [np.random.default_rng(n).bytes(size) for n, size in enumerate((0, 1, 255, 256, 1472, 9000))]
    with socket.socket(type=socket.SOCK_DGRAM) as outlet, socket.socket(type=socket.SOCK_DGRAM) as spare:
        outlet.bind(("127.0.0.1", 0))
        spare.bind(("127.0.0.1", 0))
        inlet = spare.getsockname()
        spare.close()

        class Sender:
            def __init__(self, simulator):
                for datagram in datagrams:
                    outlet.sendto(datagram, inlet)

            def hear(self, event):
                pass

            epoch = hear

        flow = {"udp_in": inlet[1], "udp_out": outlet.getsockname()[1]}
        result = simulate(tmp_path, LEASING | {"traffic.ST0": flow}, epochs=4, observer=Sender)
        outlet.settimeout(5)
        assert [outlet.recv(65536) for _ in datagrams] == datagrams
    counts = {"kind": "udp", "datagrams": 6, "delivered": 6, "lost": 0, "dropped": 0, "unsent": 0}
    assert result.details["traffic"]["ST0"] == counts


@given(st.binary(min_size=1, max_size=5000), st.integers(0, 2**32))
def test_a_file_survives_any_packet_sizes_and_heavy_loss(content, seed):
    rng, sender, receiver, copy = np.random.default_rng(seed), FileSender(), FileReceiver(), bytearray(len(content))
    sender.offer([content[:100], b"", content[100:101], content[101:]])
    for _ in range(60):
        sender.hear(receiver.feedback())
        for size in rng.integers(1, 300, 10):
            packet = fragments.pack(bytes(int(size)), sender.take)
            assert len(packet) == size
            for position, data in fragments.unpack(packet) if rng.random() < 0.5 else ():
                receiver.take(position, data)
                copy[position : position + len(data)] = data
    assert copy == content
