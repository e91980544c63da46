"""Packets and data slots, through a channel that shares no code with the modem."""

import numpy as np
import pytest
from support.modem_channel import lost, noise, payloads_for, through

from relaylab.modem import CODES, PacketFormat, SlotFormat

CONVOLUTIONAL = CODES["convolutional"]
QPSK = CONVOLUTIONAL.rate_named("qpsk-1/2")


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def slot_loss(rng, rate, snr_db, packets, **faults):
    slot, failed, sent = SlotFormat(20_000, rate), 0, 0
    while sent < packets:
        payloads = payloads_for(rng, slot)
        extra = {key: value(rng) if callable(value) else value for key, value in faults.items()}
        failed += lost(payloads, slot.receive(through(rng, slot.modulate(payloads), snr_db, **extra)).payloads)
        sent += len(payloads)
    return failed / sent


@pytest.mark.parametrize("rate", CONVOLUTIONAL.rates, ids=lambda rate: rate.name)
def test_each_rate_works_at_its_threshold_and_not_far_below(rng, rate, size):
    assert slot_loss(rng, rate, rate.threshold_db + 0.3, size(100, 2000)) <= 0.03
    assert slot_loss(rng, rate, rate.threshold_db - 3.5, 20) > 0.6


@pytest.mark.parametrize(
    "rate", [CONVOLUTIONAL.rates[0], QPSK, CONVOLUTIONAL.rates[8], CONVOLUTIONAL.rates[-1]], ids=lambda rate: rate.name
)
@pytest.mark.parametrize("late_symbols", [0.5, 1])
def test_an_echo_10_db_down_costs_under_2_db(rng, rate, late_symbols, size):
    def echo(rng):
        return 2 * late_symbols, 10 ** (-10 / 20) * np.exp(2j * np.pi * rng.random())

    assert slot_loss(rng, rate, rate.threshold_db + 1.9, size(100, 2000), echo=echo) <= 0.01


@pytest.mark.parametrize(
    "fault", [{"ppm": 50}, {"linewidth": 1e-7}, {"doppler": 1e-5}, {"dc": 0.1, "image": 0.006}], ids=str
)
def test_a_slot_holds_up_under_a_radios_faults(rng, fault):
    assert slot_loss(rng, CONVOLUTIONAL.rates[8], CONVOLUTIONAL.rates[8].threshold_db + 6, 60, **fault) == 0


@pytest.mark.parametrize(
    ("rate", "payload_bytes", "snr_db", "max_cfo"),
    [(QPSK, 16, 4.0, 0.12), (QPSK, 256, 4.8, 0.12), (CONVOLUTIONAL.rates[0], 16, -8, 0.001)],
)
def test_sensitivity_with_unknown_timing_phase_and_offset(rng, rate, payload_bytes, snr_db, max_cfo, size):
    packet, trials, missed = PacketFormat(rate, payload_bytes, searchable=True), size(600, 10_000), 0
    for _ in range(trials):
        payload, cfo = rng.bytes(payload_bytes), rng.uniform(-max_cfo, max_cfo)
        found = packet.search(through(rng, packet.modulate(payload), snr_db, cfo=cfo, slack=600), max_cfo)
        missed += [reception.payload for reception in found] != [payload]
    assert missed <= 0.01 * trials


def test_a_search_recovers_a_known_start_and_offset(rng):
    packet = PacketFormat(QPSK, 37, searchable=True)
    (found,) = packet.search(through(rng, packet.modulate(bytes(37)), 20, start=123.4, cfo=-0.0777, slack=500), 0.12)
    assert (found.start, found.snr_db) == pytest.approx((123.4, 20), abs=0.6) and found.cfo == pytest.approx(
        -0.0777, abs=1e-4
    )


def test_noise_holds_no_packet(rng, size):
    packet = PacketFormat(QPSK, 16, searchable=True)
    assert not [found for _ in range(size(3, 100)) for found in packet.search(noise(rng, 10**6), 0.12)]


@pytest.mark.parametrize("value", [0, np.nan, np.inf, 1e30])
def test_a_broken_window_gives_no_payload(value):
    slot, packet = SlotFormat(2000, QPSK), PacketFormat(QPSK, 16)
    assert not any(slot.receive(np.full(slot.samples + 64, value, np.complex64)).payloads)
    assert packet.receive(np.full(packet.samples + 64, value, np.complex64)) is None


def test_the_ladder_climbs_and_one_percent_of_a_frame_carries_data():
    assert [CONVOLUTIONAL.choose_rate(rate.threshold_db + 1.01, 1) for rate in CONVOLUTIONAL.rates] == list(
        CONVOLUTIONAL.rates
    )
    assert sum(SlotFormat(200, QPSK).packet_bytes) >= 16
