"""What the LDPC code promises beyond the contract of every code."""

from bisect import bisect_left

import numpy as np
import pytest
from scipy.special import logsumexp
from support.modem_channel import lost, noise, payloads_for, through

from relaylab.modem import CODES, AmplifyForward, DecodeForward, SlotFormat, _ldpc_search
from relaylab.modem._codeword import Codeword
from relaylab.modem._ldpc_graph import graph_for, tables
from relaylab.modem._mapping import POINTS

LDPC = CODES["ldpc"]


@pytest.fixture
def rng():
    return np.random.default_rng(5)


def shortest_slot(rate, payload_bytes):
    symbols = bisect_left(range(20_000), payload_bytes, key=lambda n: sum(SlotFormat(n, rate).packet_bytes))
    return SlotFormat(symbols, rate)


def loss(rng, slot, snr_db, slots):
    sent = [payloads_for(rng, slot) for _ in range(slots)]
    failed = sum(lost(one, slot.receive(through(rng, slot.modulate(one), snr_db)).payloads) for one in sent)
    return failed / slots / len(slot.packet_bytes)


def test_the_search_gives_the_shipped_tables(size):
    rows, grown = tables()["rows"], size(8, _ldpc_search.ROWS)
    assert len(rows) == _ldpc_search.ROWS and _ldpc_search.grow(grown) == rows[:grown]
    assert tuple(map(int, tables()["shifts"])) == _ldpc_search.SIZES
    for lifting in size([32], _ldpc_search.SIZES):
        assert _ldpc_search.lift(rows, lifting) == graph_for(2 * lifting).shifts.tolist()


@pytest.mark.parametrize("message_bytes", [12, 21, 260, *(2 * lifting for lifting in _ldpc_search.SIZES)])
def test_a_codeword_meets_every_check_and_survives_errors(rng, message_bytes):
    message, (lifting, starts, columns, shifts) = rng.bytes(message_bytes), graph_for(message_bytes)
    coded, bits = LDPC.encode(message), 8 * message_bytes
    assert np.packbits(coded[:bits]).tobytes() == message
    word = np.concatenate([coded[:bits], np.zeros(16 * lifting - bits, np.uint8), coded[bits:]]).reshape(-1, lifting)
    for row in range(len(starts) - 1):
        checks = sum(np.roll(word[columns[e]], -int(shifts[e])) for e in range(starts[row], starts[row + 1]))
        assert not np.any((checks + (word[16 + row] if row >= 4 else 0)) % 2)
    # At 1 dB one bit in eight is wrong.
    snr = 10**0.1
    soft = 2 * snr * (1 - 2.0 * coded) + 2 * snr**0.5 * rng.standard_normal(len(coded))
    assert LDPC.decode(soft.astype(np.float32), message_bytes) == message


def test_soft_bits_that_are_infinite_missing_or_surely_wrong_do_no_harm(rng):
    message = rng.bytes(256)
    soft = np.where(LDPC.encode(message), -np.inf, np.inf).astype(np.float32)
    soft[::7] = np.nan
    soft[::101] *= -1
    assert LDPC.decode(soft, 256) == message


def test_wrong_sizes_are_refused():
    with pytest.raises(ValueError, match="up to 1024 bytes, not 1025"):
        LDPC.encode(bytes(1025))
    with pytest.raises(ValueError, match="soft bits, not 100"):
        LDPC.decode(np.zeros(100, np.float32), 256)


def test_the_shortest_messages_take_the_convolutional_code(rng):
    message = rng.bytes(11)
    assert np.array_equal(LDPC.encode(message), CODES["convolutional"].encode(message))


@pytest.mark.parametrize(("bits", "snr_db"), [(4, -3), (4, 8), (6, 14), (8, 2), (8, 22)])
def test_soft_bits_are_the_true_ratios(rng, bits, snr_db):
    word, snr, points = Codeword(LDPC, 252, 300, bits, 0), 10 ** (snr_db / 10), POINTS[bits]
    places, soft = np.arange(300, dtype=np.uint32), np.zeros(word.code_bits, np.float32)
    heard = rng.choice(points, 300) + noise(rng, 300, 1 / snr)
    word.read(heard * np.float32(snr), np.full(300, snr, np.float32), places, soft)
    logs = -snr * abs(heard[:, None] - points) ** 2
    ones = [np.arange(2**bits) >> bit & 1 == 1 for bit in reversed(range(bits))]
    true = np.stack([logsumexp(logs[:, ~one], 1) - logsumexp(logs[:, one], 1) for one in ones], 1).ravel()
    assert soft[word._order] * (1 - 2.0 * word._flips) == pytest.approx(true, rel=0.08, abs=0.08)


def test_the_ladder_climbs_by_about_a_decibel():
    thresholds = [rate.threshold_db for rate in LDPC.rates]
    assert thresholds[0] <= -10 and LDPC.modcods[-1].bits == 8 and min(np.diff(thresholds)) > 0.5
    assert max(np.diff(thresholds)) < 1.5


@pytest.mark.parametrize(("name", "payload_bytes"), [("qpsk-1/2", 64), ("16qam-1/2", 7), ("256qam-3/4", 256)])
def test_a_short_packet_meets_the_threshold_and_falls_as_the_code_states(rng, size, name, payload_bytes):
    rate = LDPC.rate_named(name)
    slot, half_db = shortest_slot(rate, payload_bytes), LDPC.outage_threshold_db(rate, payload_bytes)
    assert loss(rng, slot, rate.threshold_db, size(300, 2000)) <= 0.03
    assert loss(rng, slot, half_db - 0.4, size(60, 1000)) > 0.5 > loss(rng, slot, half_db + 0.4, size(60, 1000))
    assert LDPC.packet_loss(rate, payload_bytes, half_db) == pytest.approx(0.5, abs=0.02)
    assert LDPC.packet_loss(rate, payload_bytes, rate.threshold_db) == pytest.approx(0.01)


@pytest.mark.parametrize("under_db", [0.7, 1.5, 2.9])
@pytest.mark.parametrize("relayed", [False, True])
def test_packets_that_fail_leave_the_measured_snr_true(rng, under_db, relayed):
    slot = SlotFormat(6000, LDPC.rate_named("qpsk-1/2"))
    relay, snr_db = AmplifyForward(slot), slot.rate.threshold_db - under_db

    def receive(burst):
        if not relayed:
            return slot.receive(through(rng, burst, snr_db))
        forwarded = relay.forward(through(rng, burst, 40)).samples
        return relay.combine(through(rng, burst, snr_db - 3.01), through(rng, forwarded, snr_db - 3.01))

    got = [receive(slot.modulate(payloads_for(rng, slot))) for _ in range(20)]
    assert sum(None in one.payloads for one in got) >= 15
    assert np.mean([one.snr_db for one in got]) == pytest.approx(snr_db, abs=0.35)


def test_a_message_too_short_for_ldpc_still_learns_from_its_wrong_guess(monkeypatch):
    slot = shortest_slot(LDPC.rate_named("qpsk-1/2"), 6)
    snr_db = slot.rate.threshold_db - 1
    learning = loss(np.random.default_rng(1), slot, snr_db, 600)
    monkeypatch.setattr(type(LDPC), "misses_narrowly", lambda *_: False)
    assert learning < 0.8 * loss(np.random.default_rng(1), slot, snr_db, 600)


def test_a_decoding_relay_delivers_its_choice_on_any_links(rng, size):
    # The first has a direct copy that is found, but too weak to start the decoder on fresh parity.
    drawn = rng.uniform((-12, 0, -8, 0.1), (15, 35, 35, 0.9), (size(50, 1000), 4))
    failed = sent = 0
    for direct_db, first_db, second_db, tau in [(-7, 25, 25, 0.5), *drawn]:
        rate, bits = LDPC.choose_df(direct_db, first_db, second_db, tau, 1.0) or (None, None)
        if rate and (payloads := payloads_for(rng, source := SlotFormat(round(10_000 * tau), rate))):
            relay, burst = DecodeForward(source, round(10_000 * (1 - tau)), bits), source.modulate(payloads)
            forwarded = relay.forward(through(rng, burst, first_db)).samples
            got = relay.combine(through(rng, burst, direct_db), through(rng, forwarded, second_db))
            failed, sent = failed + lost(payloads, got.payloads), sent + len(payloads)
    assert sent > 100 and failed <= 0.002 * sent


def test_a_relay_sends_fresh_parity_which_beats_a_second_copy(rng):
    assert not set(LDPC.select(512, 8192, 0)) & set(LDPC.select(512, 4096, 8192))
    # Two copies at 8.5 dB would add up to 11.5 dB, which is 2 dB short of the threshold.
    relay = DecodeForward(SlotFormat(5000, LDPC.rate_named("64qam-2/3")), 5000, 4)
    payloads = payloads_for(rng, relay.source)
    burst = relay.source.modulate(payloads)
    forwarded = relay.forward(through(rng, burst, 30)).samples
    assert relay.combine(through(rng, burst, 8.5), through(rng, forwarded, 8.5)).payloads == payloads
