import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from relaylab.control_channel.codec import Beacon, Commit, PacketError, Piece, Report, Turn
from relaylab.control_channel.links import PATIENCE, Links
from relaylab.control_channel.seal import Place, Seal

HUNDREDTHS = st.none() | st.integers(-3000, 3500).map(lambda value: value / 100)
PIECES = st.builds(Piece, st.integers(1, 0xFFFF), st.integers(0, 2**9 - 1), st.booleans(), st.binary(max_size=255))
NANOS = st.integers(0, 10**9).map(lambda value: value / 10**9)


def test_the_wire_format_is_fixed():
    assert Beacon(1, 2, 1).pack().hex() == "000100000009"
    assert Report((-1.5, None), 3).pack().hex() == "0003ff6a8000"
    assert Turn(2, None, [7], [Piece(8, 1, False, b"\xab")]).pack().hex() == "028000000700080102ab"
    assert Seal(b"key").close(2, b"\1", Place(0, 0, 0), 8)[:4].hex() == "12010000"


@given(st.lists(HUNDREDTHS, max_size=33), st.integers(0, 0xFFFF), st.binary(max_size=70))
def test_a_report_travels_without_loss(snrs, waited, feedback):
    report = Report(tuple(snrs), waited, feedback)
    assert Report.unpack(report.pack(), len(snrs)) == report


@given(st.integers(0, 255), st.none() | st.integers(0, 5000), st.lists(PIECES, max_size=3), st.integers(0, 20))
def test_a_turn_travels_without_loss_whatever_its_padding(idle, last, pieces, padding):
    turn = Turn(idle, last, list(range(9)), pieces, idle if last is None else 0)
    assert Turn.unpack(turn.pack() + bytes(padding), 9) == turn


@given(st.none() | st.integers(0, 11), st.none() | st.integers(0, 31), NANOS, NANOS)
def test_a_commit_travels_without_loss(rate, secondary, price, share):
    commit = Commit(5, 6, 7, 2**40, rate, secondary, price, share, 2)
    assert Commit.unpack(commit.pack()) == commit


@given(st.binary(max_size=60), st.integers(0, 40))
def test_arbitrary_bytes_are_a_message_or_a_packet_error(data, count):
    for unpack, arguments in (
        (Beacon.unpack, ()),
        (Commit.unpack, ()),
        (Report.unpack, (count,)),
        (Turn.unpack, (count,)),
    ):
        try:
            assert unpack(data, *arguments) is not None
        except PacketError as error:
            assert str(error)
    with pytest.raises(PacketError):
        Seal(b"key").open(1, data, Place(0, 0, 0))


@given(st.binary(max_size=20), st.integers(0, 199))
def test_a_packet_opens_only_whole_with_its_key_and_in_its_place(body, bit):
    seal, place = Seal(b"key"), Place(1, 2, 3)
    packet = seal.close(3, body, place, 25)
    assert seal.open(3, packet, place) == body.ljust(20, b"\0")
    flipped = (int.from_bytes(packet) ^ 1 << bit).to_bytes(25)
    wrong = [(seal, 3, flipped, place), (seal, 2, packet, place), (Seal(b"other"), 3, packet, place)]
    for opener, *arguments in wrong + [(seal, 3, packet, Place(*other)) for other in ((0, 2, 3), (1, 1, 3), (1, 2, 4))]:
        with pytest.raises(PacketError):
            opener.open(*arguments)


@given(st.lists(st.binary(max_size=120), max_size=12), st.integers(0, 2**32))
def test_messages_arrive_once_and_in_order_through_loss_delay_and_duplicates(messages, seed):
    rng, ends, got, under_way = np.random.default_rng(seed), [Links(0, 1, 40), Links(0, 1, 40)], [], []
    for message in messages:
        ends[0].send([0], message)
    for _ in range(400):
        under_way += [(1 - n, list(end.acks), end.pieces()) for n, end in enumerate(ends) if rng.random() > 0.3]
        for index in rng.permutation(len(under_way))[:3]:
            to, acks, pieces = under_way[index]
            got += ends[to].hear(0, acks, pieces)
        under_way = under_way[-4:]
    assert got == messages and ends[0].idle


def test_a_silent_peer_is_absent_after_twenty_rounds():
    links = Links(0, 1, 40)
    links.send([0], b"anyone?")
    gone = [(links.pieces(), links.end_round())[1] for _ in range(PATIENCE)]
    assert gone == [[]] * 19 + [[0]] and links.idle
