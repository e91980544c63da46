"""Hybrid ARQ in the modem: a retry adds to what the receiver holds of a packet."""

import numpy as np
import pytest

from relaylab.modem import (
    CODES,
    AmplifyForward,
    CompressForward,
    DecodeForward,
    Retry,
    SlotFormat,
    SoftBuffer,
    usual_tag,
)

LDPC = CODES["ldpc"]


def heard(rng, burst, snr_db):
    window = np.pad(burst * np.exp(2j * np.pi * rng.random()), 32)
    noise = rng.standard_normal(2 * len(window)).view(complex) * 10 ** (-snr_db / 20)
    return (window + noise).astype(np.complex64)


def straight(rng, slot, burst, snr_db, held, _):
    return slot.receive(heard(rng, burst, snr_db), held=held)


def through(make):
    def carry(rng, slot, burst, snr_db, held, relays):
        relay = make(slot)
        sent = relay.forward(heard(rng, burst, snr_db + 3), held=relays).samples
        sent = np.zeros(relay.samples) if sent is None else sent
        return relay.combine(heard(rng, burst, -8), heard(rng, sent, 30), held=held)

    return carry


WAYS = {
    "direct": straight,
    "af": through(AmplifyForward),
    "df": through(lambda slot: DecodeForward(slot, slot.symbols, 6)),
    "cf": through(lambda slot: CompressForward(slot, slot.symbols, LDPC.rate_named("256qam-7/8"))),
}


def tries(rng, carry, slot, snrs_db, later=None, keeping=True):
    """How many the first packet takes. It is sent again in the last whole place of `later`."""
    ours, relays, later = SoftBuffer(), SoftBuffer(), later or slot
    payload, sent, place = rng.bytes(slot.packet_bytes[0]), 0.0, max(len(later.packet_bytes) - 2, 0)
    for number, snr_db in enumerate(snrs_db):
        format_, index = (later, place) if number else (slot, 0)
        payloads = [rng.bytes(size) for size in format_.packet_bytes]
        payloads[index] = payload
        burst = format_.modulate(payloads, {index: Retry(0, 0, sent)} if number else None)
        ours = ours if keeping else SoftBuffer()
        got = carry(rng, format_, burst, snr_db, ours.for_slot(number), relays.for_slot(number))
        if got.payloads[index] is not None:
            assert got.payloads[index] == payload and got.retries == ({index: 0} if number else {})
            return number + 1
        sent += (snr_db > -20) * format_.retry_bits(index) / (8 * len(payload))
    return None


@pytest.mark.parametrize("way", WAYS)
def test_a_packet_arrives_once_its_tries_have_carried_enough_between_them(way):
    """At 9 dB a symbol carries 2.7 bits, and at 12 dB 3.6; this rate needs 4."""
    rng, slot = np.random.default_rng(1), SlotFormat(8000, LDPC.rate_named("64qam-2/3"))
    assert [tries(rng, WAYS[way], slot, [9] * 4) for _ in range(3)] == [2] * 3


@pytest.mark.parametrize("symbols", [4500, 20_000])
@pytest.mark.parametrize("rate", [rate for rate in LDPC.rates if rate.threshold_db < 1], ids=lambda rate: rate.name)
def test_a_tag_is_sturdier_than_the_data_at_the_slow_rates_too(rate, symbols):
    rng, slot = np.random.default_rng(7), SlotFormat(symbols, rate)
    snrs_db = [rate.threshold_db - 3, *[rate.threshold_db - 0.5] * 3]
    assert [tries(rng, straight, slot, snrs_db) for _ in range(3)] == [2] * 3


@pytest.mark.parametrize("name", ["bpsk-1/10", "qpsk-3/7", "64qam-2/3"])
def test_the_usual_tag_is_the_modem_s(name):
    rng, slot = np.random.default_rng(8), SlotFormat(6000, rate := LDPC.rate_named(name))
    left, half_db = usual_tag(rate, slot.packet_bytes[0])
    assert left == pytest.approx(slot.retry_bits(0) / slot.code_bits(0), abs=0.01)
    burst = slot.modulate([rng.bytes(size) for size in slot.packet_bytes], {0: Retry(0, 0, 1.0)})
    weak, strong = (
        np.mean([0 in slot.receive(heard(rng, burst, db), held=SoftBuffer().for_slot(1)).retries for _ in range(20)])
        for db in (half_db - 1, half_db + 1)
    )
    assert weak < 0.5 < strong


def test_fresh_parity_does_what_repeats_could_not():
    """Three copies at 6 dB would add up to 10.8, and the rate's threshold is 13.55."""
    rng, slot = np.random.default_rng(2), SlotFormat(8000, LDPC.rate_named("64qam-2/3"))
    assert tries(rng, straight, slot, [6] * 6) == 3 and tries(rng, straight, slot, [6] * 6, keeping=False) is None


def test_a_decoding_relay_adds_fresh_parity_too():
    def weak_second_hop(rng, slot, burst, snr_db, held, relays):
        relay = DecodeForward(slot, slot.symbols, 6)
        sent = relay.forward(heard(rng, burst, 25), held=relays).samples
        return relay.combine(heard(rng, burst, -8), heard(rng, sent, snr_db), held=held)

    assert (
        tries(np.random.default_rng(2), weak_second_hop, SlotFormat(8000, LDPC.rate_named("64qam-2/3")), [7] * 6) == 3
    )


@pytest.mark.parametrize("code", CODES)
def test_a_retry_may_go_at_another_rate_and_its_first_try_may_have_been_missed(code):
    rng, rates = np.random.default_rng(3), [CODES[code].rate_named(name) for name in ("64qam-2/3", "16qam-1/2")]
    fast, slow = (SlotFormat(9000, rate) for rate in rates)
    assert tries(rng, straight, fast, [10, 10, 10], slow) == 2
    assert tries(rng, straight, fast, [-30, 15], slow) == 2


def test_a_needless_retry_is_known_for_one_however_weak_its_data():
    rng, slot, buffer = np.random.default_rng(4), SlotFormat(2300, LDPC.rate_named("64qam-2/3")), SoftBuffer()
    payloads = [rng.bytes(size) for size in slot.packet_bytes]
    assert slot.receive(heard(rng, slot.modulate(payloads), 20), held=buffer.for_slot(7)).payloads == payloads
    again = heard(rng, slot.modulate(payloads, {0: Retry(7, 0, 1.5)}), 3)
    assert slot.receive(again, held=buffer.for_slot(8)).payloads[0] == payloads[0]
    # A slot that takes the number anew has nothing to do with the old one.
    buffer.for_slot(7)
    assert slot.receive(again, held=buffer.for_slot(9)).payloads[0] is None


def test_the_buffer_is_bounded():
    rng, slot, buffer = np.random.default_rng(5), SlotFormat(20_000, LDPC.rate_named("256qam-7/8")), SoftBuffer()
    window, held = heard(rng, slot.modulate([rng.bytes(size) for size in slot.packet_bytes]), 5), []
    for number in range(40):
        slot.receive(window, held=buffer.for_slot(number))
        held.append(buffer.bytes)
    assert 40 * held[0] > 48 << 20 and 30 << 20 < max(held) <= 32 << 20


def test_what_no_tag_can_say_is_refused():
    slot = SlotFormat(70, LDPC.rate_named("256qam-7/8"))
    with pytest.raises(ValueError, match="too short for a retry"):
        slot.modulate([bytes(10)], {0: Retry(0, 0, 1)})
    with pytest.raises(ValueError, match="cannot name"):
        slot.modulate([bytes(10)], {0: Retry(2**20, 0, 1)})


@pytest.mark.parametrize("way", ["direct", "af"])
@pytest.mark.parametrize(("rate", "snr_db"), [("qpsk-1/2", 3), ("64qam-2/3", 18)])
@pytest.mark.parametrize("over_signal_db", [-3, 3, 10, 30, 60])
def test_a_pulse_costs_only_the_symbols_that_it_hits(way, rate, snr_db, over_signal_db):
    """Three of 100 symbols each, anywhere in the slot, the preamble included."""
    rng, slot, lost = np.random.default_rng(6), SlotFormat(12_000, LDPC.rate_named(rate)), 0
    relay = AmplifyForward(slot)
    for first in (0, 3000, 5000):
        payloads = [rng.bytes(size) for size in slot.packet_bytes]
        window = heard(rng, slot.modulate(payloads), snr_db)
        for at in (first, first + 9000, first + 18_000):
            window[at : at + 200] += rng.standard_normal(400).view(complex) * 10 ** (over_signal_db / 20)
        if way == "af":
            got = relay.combine(heard(rng, 0 * window, 0), heard(rng, relay.forward(window).samples, 30))
        else:
            got = slot.receive(window)
        lost += sum(one != other for one, other in zip(got.payloads, payloads, strict=True))
        assert got.snr_db == pytest.approx(snr_db - 0.5 * (way == "af"), abs=1)
    assert lost == 0
