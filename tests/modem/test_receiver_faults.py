"""DC, spurs and IQ images at any carrier offset cost the modem next to nothing."""

import numpy as np
import pytest
from support.sounding import FAULTS, spoiled, window

from relaylab.modem import CODES, AmplifyForward, DecodeForward, PacketFormat, SlotFormat

CONVOLUTIONAL = CODES["convolutional"]
pytestmark = pytest.mark.parametrize("fault", FAULTS)


def heard(rng, sent, snr_db, fault, cfo=1e-4):
    return spoiled(rng, window(rng, sent / np.sqrt(2), snr_db, rng.uniform(20, 44), cfo), fault)


@pytest.mark.parametrize(("symbols", "name"), [(5000, "bpsk-1/2x8"), (200, "16qam-5/6"), (4000, "64qam-5/6")])
def test_slots_arrive_a_margin_above_their_threshold(fault, symbols, name):
    rng, slot, arrived = np.random.default_rng(1), SlotFormat(symbols, CONVOLUTIONAL.rate_named(name)), []
    for _ in range(20):
        payloads = [rng.bytes(size) for size in slot.packet_bytes]
        got = slot.receive(heard(rng, slot.modulate(payloads), slot.rate.threshold_db + 1, fault))
        arrived += [a == b for a, b in zip(got.payloads, payloads, strict=True)]
    assert np.mean(arrived) >= 0.95


@pytest.mark.parametrize("amplifying", [True, False])
def test_relayed_slots_combine_to_the_formulas_snr(fault, amplifying):
    rng, slot = np.random.default_rng(2), SlotFormat(4000, CONVOLUTIONAL.rate_named("16qam-5/6"))
    relay = AmplifyForward(slot) if amplifying else DecodeForward(slot, 4000, 4)
    payloads = [rng.bytes(size) for size in slot.packet_bytes]
    sent = slot.modulate(payloads)
    forwarded = [relay.forward(heard(rng, sent, 20, fault)).samples for _ in range(6)]
    got = [relay.combine(heard(rng, sent, 0, fault), heard(rng, burst, 20, fault)) for burst in forwarded]
    assert all(one.payloads == payloads for one in got)
    # An image too weak for the pilots to show stays in. That must cost less than the usual margin.
    assert np.mean([one.snr_db for one in got]) == pytest.approx(
        10 * np.log10(1 + (100 * 100 / 201 if amplifying else 100)), abs=1
    )


def test_control_packets_arrive_and_beacons_are_found(fault):
    rng = np.random.default_rng(3)
    packet, beacon = (
        PacketFormat(CONVOLUTIONAL.rate_named("qpsk-1/2"), 12),
        PacketFormat(CONVOLUTIONAL.rate_named("bpsk-1/2x16"), 12, True),
    )
    for _ in range(8):
        payload, cfo = rng.bytes(12), rng.uniform(-0.12, 0.12)
        assert packet.receive(heard(rng, packet.modulate(payload), 6, fault)).payload == payload
        (found,) = beacon.search(heard(rng, beacon.modulate(payload), -6, fault, cfo), 0.125)
        assert (found.payload, found.cfo) == (payload, pytest.approx(cfo, abs=1e-4))
