"""What every code must do: each one in CODES, and one from outside the package."""

import dataclasses
import json
import math
from fractions import Fraction
from itertools import pairwise

import numpy as np
import pytest
from outside.toy_code import HammingCode
from support.modem_channel import lost, noise, payloads_for, through

from relaylab.modem import CODES, AmplifyForward, DecodeForward, Modcod, PacketFormat, Rate, SlotFormat

CONVOLUTIONAL = CODES["convolutional"]
TOY = HammingCode()
ALL = CODES | {TOY.name: TOY}
CRC_BYTES = 4
UNHEARD_DB = -40

every_code = pytest.mark.parametrize("code", ALL.values(), ids=ALL)


def pytest_generate_tests(metafunc):
    """A test that takes `rate` gets each one; of a ladder of over 20 only every fifth, unless with --full."""
    if "rate" in metafunc.fixturenames:
        full = metafunc.config.getoption("--full")
        rates = [rate for code in ALL.values() for rate in code.rates[:: 1 if full or len(code.rates) <= 20 else 5]]
        metafunc.parametrize("rate", rates, ids=lambda rate: f"{rate.code}:{rate.name}")


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(CODES, TOY.name, TOY)


@pytest.fixture
def rng():
    return np.random.default_rng(11)


def loss(rng, slot, deliver, packets):
    """The share of at least `packets` that `deliver(burst)` loses. `lost` fails on one that arrives wrong."""
    failed = sent = 0
    while sent < packets:
        payloads = payloads_for(rng, slot)
        failed += lost(payloads, deliver(slot.modulate(payloads)).payloads)
        sent += len(payloads)
    return failed / sent


def direct_loss(rng, rate, snr_db, packets):
    slot = SlotFormat(20_000, rate)
    return loss(rng, slot, lambda burst: slot.receive(through(rng, burst, snr_db)), packets)


def relayed_loss(rng, relay, direct_db, first_db, second_db, packets=100):
    def deliver(burst):
        forwarded = relay.forward(through(rng, burst, first_db)).samples
        second = noise(rng, relay.samples + 64) if forwarded is None else through(rng, forwarded, second_db)
        return relay.combine(through(rng, burst, direct_db), second)

    return loss(rng, relay.source, deliver, packets)


@pytest.mark.parametrize("name", ALL)
def test_the_ladder_is_ordered_and_indexed(name):
    code = CODES[name]
    assert code.name == name and isinstance(code.rates, tuple) and code.rates
    assert [(rate.index, rate.code) for rate in code.rates] == [(index, name) for index in range(len(code.rates))]
    for slower, faster in pairwise(code.rates):
        assert slower.bits_per_symbol < faster.bits_per_symbol and slower.threshold_db < faster.threshold_db
    for rate in code.rates:
        assert rate.bits_per_symbol < math.log2(1 + 10 ** (rate.threshold_db / 10))
        assert code.rate_named(rate.name) == rate == Rate(**json.loads(json.dumps(dataclasses.asdict(rate))))
    with pytest.raises(ValueError, match=code.rates[-1].name):
        code.rate_named("morse")


@every_code
def test_the_rate_chosen_is_the_fastest_with_the_margin_in_hand(code):
    assert [code.choose_rate(rate.threshold_db + 2.001, 2) for rate in code.rates] == list(code.rates)
    assert [code.choose_rate(rate.threshold_db + 1.999, 2) for rate in code.rates] == [code.rates[0], *code.rates[:-1]]
    assert code.choose_rate(-math.inf, 0) == code.rates[0]


@every_code
@pytest.mark.parametrize("payload_bytes", [1, 2, 13, 127, 256])
def test_a_codeword_has_its_stated_size_and_decodes(rng, code, payload_bytes):
    message = rng.bytes(payload_bytes + CRC_BYTES)
    coded, length = code.encode(message), code.code_bits(len(message))
    assert (coded.dtype, coded.shape, set(coded)) == (np.uint8, (length,), {0, 1})
    assert code.decode(8 - 16 * coded.astype(np.float32), len(message)) == message
    for nonsense in (np.zeros(length, np.float32), rng.standard_normal(length, np.float32)):
        guess = code.decode(nonsense, len(message))
        assert isinstance(guess, bytes) and len(guess) == len(message)
    for count in (0, 2, length // 4 * 2, length, 6 * length + 2):
        for already_sent in (0, length // 2):
            places = code.select(len(message), count, already_sent)
            assert len(places) == count and all(0 <= place < length for place in places)
            assert sorted(code.interleave(places, 2)) == sorted(places)


def test_a_slot_carries_what_its_rate_says(rate):
    code = CODES[rate.code]
    modcod = code.modcods[rate.index]
    needed = [code.symbols_needed(size + CRC_BYTES, modcod) for size in range(1, modcod.packet_bytes + 1)]
    assert needed == sorted(needed)
    *whole, last = SlotFormat(200_000, rate).packet_bytes
    assert set(whole) == {modcod.packet_bytes} and 0 < last <= modcod.packet_bytes
    message_bits = 8 * sum(size + CRC_BYTES for size in (*whole, last))
    assert 0.95 <= message_bits / (200_000 * (1 - 1 / modcod.pilot_spacing) * rate.bits_per_symbol) <= 1


def test_a_round_trip_at_awkward_lengths(rng, rate):
    shortest = next(symbols for symbols in range(10_000) if SlotFormat(symbols, rate).packet_bytes)
    for symbols in (0, shortest - 1, shortest, shortest + 1, shortest + 257, 4099, 20_011):
        slot = SlotFormat(symbols, rate)
        payloads = payloads_for(rng, slot)
        burst = slot.modulate(payloads)
        assert len(burst) == slot.samples
        assert slot.receive(through(rng, burst, 40)).payloads == payloads, symbols


def test_about_one_percent_is_lost_at_the_threshold(rng, rate, size):
    assert direct_loss(rng, rate, rate.threshold_db + 0.3, size(150, 2000)) <= 0.03
    assert direct_loss(rng, rate, rate.threshold_db - 2.5, size(150, 500)) > 0.03


def test_damage_is_never_delivered(rng, rate):
    slot = SlotFormat(round(8000 / rate.bits_per_symbol), rate)

    def with_the_end_overwritten(burst):
        other = slot.modulate(payloads_for(rng, slot))
        burst[len(burst) // 2 :] = other[len(burst) // 2 :][::-1]
        return slot.receive(through(rng, burst, rate.threshold_db + 10))

    assert loss(rng, slot, with_the_end_overwritten, 10) >= 0.25
    assert direct_loss(rng, rate, rate.threshold_db - 6, 20) > 0.8


@every_code
@pytest.mark.parametrize("decoding", [False, True], ids=["af", "df"])
def test_two_copies_deliver_what_neither_does_alone(rng, code, decoding):
    rate = next(rate for rate in code.rates if code.modcods[rate.index].bits == 2)
    source, weak_db = SlotFormat(10_000, rate), rate.threshold_db - 2.5
    relay = DecodeForward(source, 10_000, 2) if decoding else AmplifyForward(source)
    assert relayed_loss(rng, relay, weak_db, 35, weak_db) <= 0.05
    assert relayed_loss(rng, relay, weak_db, 35, UNHEARD_DB) > 0.2
    assert relayed_loss(rng, relay, UNHEARD_DB, 35, weak_db) > 0.2


@every_code
def test_a_decoding_relay_alone_delivers_in_each_of_its_constellations(rng, code):
    source = SlotFormat(3001, code.choose_rate(8, 0))
    for bits in code.relay_bits:
        assert relayed_loss(rng, DecodeForward(source, 9001, bits), UNHEARD_DB, 35, 35, packets=1) == 0
    with pytest.raises(ValueError, match="relay_bits must be one of"):
        DecodeForward(source, 9001, 3)


@every_code
@pytest.mark.parametrize("tau", [0.2, 0.5, 0.8])
@pytest.mark.parametrize("links_db", [(None, 12, 20), (3, 22, 9), (9, 30, UNHEARD_DB), (8, 30, 30)], ids=str)
def test_decode_and_forward_delivers_the_rate_that_the_code_chooses(rng, code, tau, links_db):
    rate, bits = code.choose_df(*links_db, tau, 1.0)
    assert rate in code.rates and rate.threshold_db + 1 <= links_db[1]
    relay = DecodeForward(SlotFormat(round(20_000 * tau), rate), round(20_000 * (1 - tau)), bits)
    assert relayed_loss(rng, relay, links_db[0] or UNHEARD_DB, *links_db[1:]) <= 0.03


@every_code
def test_decode_and_forward_at_the_extremes(code):
    assert code.choose_df(40, code.rates[0].threshold_db + 0.9, 40, 0.5, 1) is None
    assert code.choose_df(None, 40, -math.inf, 0.5, 1) is None
    assert code.choose_df(40, 40, 40, 0.5, 1)[0] == code.rates[-1]
    with pytest.raises(ValueError, match="tau"):
        code.choose_df(10, 10, 10, 1, 1)


def test_a_rate_made_without_a_code_is_convolutional():
    assert (
        Rate(5, "qpsk-1/2", 1.0, 4.3) == CONVOLUTIONAL.rates[5] and CODES["convolutional"].rates == CONVOLUTIONAL.rates
    )


def test_control_packets_take_no_other_code():
    with pytest.raises(ValueError, match=r"take one of CODES.'convolutional'."):
        PacketFormat(TOY.rate_named("qpsk-1/2"), 16)


@pytest.mark.parametrize(
    "change", [{"code": "unknown"}, {"code": TOY.name}, {"index": 99}, {"threshold_db": 0}], ids=str
)
def test_a_rate_on_no_ladder_is_refused(change):
    with pytest.raises(ValueError, match="not one of the modem's rates"):
        SlotFormat(1000, dataclasses.replace(CONVOLUTIONAL.rates[1], **change))


@pytest.mark.parametrize(
    "change", [{"bits": 3}, {"code_rate": 0.5}, {"packet_bytes": 0}, {"pilot_spacing": 1}], ids=str
)
def test_a_step_that_the_modem_cannot_send_is_refused(change):
    with pytest.raises(ValueError, match=f"mine: {next(iter(change))} must be"):
        dataclasses.replace(Modcod("mine", 2, Fraction(1, 2), 3.0), **change)


@pytest.mark.parametrize(
    ("method", "faulty"),
    [
        ("select", lambda size, count, sent: np.arange(count) + 1),
        ("select", lambda size, count, sent: np.arange(count) - 1),
        ("select", lambda size, count, sent: np.arange(8)),
        ("encode", lambda message: np.zeros(8, np.uint8)),
    ],
)
def test_a_code_whose_sizes_disagree_is_named(rng, monkeypatch, request, method, faulty):
    code = HammingCode()
    code.name = request.node.name
    monkeypatch.setattr(code, method, faulty)
    monkeypatch.setitem(CODES, code.name, code)
    with pytest.raises(ValueError, match=f"the code .* must {method}"):
        slot = SlotFormat(1000, code.rates[1])
        slot.modulate(payloads_for(rng, slot))
