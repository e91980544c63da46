"""The quantiser against Max's table, and compress-and-forward against its quantiser."""

import numpy as np
import pytest
from support.modem_channel import lost, noise, payloads_for, through

from relaylab.modem import CODES, CompressForward, SlotFormat
from relaylab.modem._quantiser import BlockQuantiser, fidelity_of, lloyd_max

CONVOLUTIONAL = CODES["convolutional"]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def power(values):
    return float(np.mean(np.abs(values) ** 2))


@pytest.mark.parametrize(
    ("count", "error"), [(1, 1), (2, 0.3634), (3, 0.1902), (4, 0.1175), (8, 0.03454), (16, 0.0095)]
)
def test_the_errors_are_those_of_max_s_table_of_1960(count, error):
    assert 1 - lloyd_max(count).fidelity == pytest.approx(error, rel=2e-3)


def test_more_bits_are_never_worse_and_never_beat_the_rate_distortion_bound():
    bits = np.linspace(0, 20, 201)
    errors = 1 - np.array([fidelity_of(one) for one in bits])
    assert (np.diff(errors) <= 0).all() and (errors >= 2**-bits).all()
    # Panter and Dite's limit for many levels.
    assert errors[140] == pytest.approx(np.pi * 3**0.5 / 2 * 2.0**-14, rel=0.03)


@pytest.mark.parametrize(
    ("samples", "size"), [(8000, 255), (1499, 255), (1020, 255), (601, 255), (211, 255), (50, 255)]
)
@pytest.mark.parametrize("points", [[1, -1], [1, 1j, -1, -1j]], ids=["bpsk", "qpsk"])
def test_a_block_comes_back_with_the_stated_gain_and_error(rng, samples, size, points):
    quantiser, sent = BlockQuantiser(samples, size), rng.choice(points, (40_000 // samples, samples))
    packed = [quantiser.compress(block.astype(np.complex64)) for block in sent]
    back, fidelity = np.array([quantiser.expand(data) for data in packed]), quantiser.fidelity
    assert {len(data) for data in packed} == {size}
    assert 1 - fidelity == pytest.approx(1 - fidelity_of(8 * size / samples), rel=0.01)
    assert np.vdot(sent, back) / sent.size == pytest.approx(fidelity, abs=0.01)
    assert power(back - fidelity * sent) == pytest.approx(fidelity * (1 - fidelity), rel=0.15)


def relay_for(code, source_db, second_db, symbols=6000, relay_symbols=6000):
    rates = [CODES[code].choose_rate(snr_db, 2.0) for snr_db in (source_db, second_db)]
    return CompressForward(SlotFormat(symbols, rates[0]), relay_symbols, rates[1])


@pytest.mark.parametrize("code", CODES)
@pytest.mark.parametrize(
    ("links_db", "relay_symbols"),
    [((-7, 10, 2), 6000), ((0, 0, 25), 2000), ((-7, 12, 20), 6000), ((5, 25, 25), 14_000)],
    ids=["under-a-bit", "equal-copies", "even", "fine"],
)
def test_the_snr_is_the_quantiser_s(rng, code, links_db, relay_symbols):
    direct, first, _ = 10 ** (np.array(links_db) / 10)
    fidelity = relay_for(code, 10, links_db[2], relay_symbols=relay_symbols).fidelity
    # The Gaussian test channel: a noise of error / fidelity on an input of unit power.
    relayed = 1 / (1 / first + (1 + 1 / first) * (1 - fidelity) / fidelity)
    expected_db = 10 * np.log10(direct + relayed)
    relay = relay_for(code, expected_db, links_db[2], relay_symbols=relay_symbols)
    sent = payloads_for(rng, relay.source)
    burst = relay.source.modulate(sent)
    forwarded = relay.forward(through(rng, burst, links_db[1])).samples
    got = relay.combine(through(rng, burst, links_db[0]), through(rng, forwarded, links_db[2]))
    assert got.payloads == sent
    assert (got.snr_db, got.relayed_snr_db) == pytest.approx((expected_db, 10 * np.log10(relayed)), abs=0.7)


def test_a_lost_packet_of_the_relay_s_spoils_only_its_own_stretch(rng):
    relay = CompressForward(
        SlotFormat(20_000, CONVOLUTIONAL.rate_named("qpsk-3/4")), 20_000, CONVOLUTIONAL.rate_named("64qam-2/3")
    )
    sent, slot = payloads_for(rng, relay.source), SlotFormat(20_000, relay.relay_rate)
    burst = relay.source.modulate(sent)
    described = slot.receive(through(rng, relay.forward(through(rng, burst, 25)).samples, 30)).payloads
    damaged = slot.modulate(described)
    # Data symbols inside one packet, at odds with what they should be.
    damaged[9400:9800] = slot.modulate(payloads_for(rng, slot))[9400:9800]
    window = through(rng, damaged, 30)
    assert lost(described, slot.receive(window).payloads) == 1
    assert 1 <= lost(sent, relay.combine(noise(rng, len(burst) + 64), window).payloads) <= 2 < len(sent) / 4
    assert relay.combine(through(rng, burst, 8), window).payloads == sent


@pytest.mark.parametrize("relay_symbols", [0, 50, 700, 1500])
def test_a_relay_slot_with_little_or_no_room_leaves_the_direct_copy(rng, relay_symbols):
    relay = CompressForward(
        SlotFormat(3000, CONVOLUTIONAL.rate_named("qpsk-1/2")), relay_symbols, CONVOLUTIONAL.rate_named("bpsk-1/2x8")
    )
    sent = payloads_for(rng, relay.source)
    burst = relay.source.modulate(sent)
    forwarded = relay.forward(through(rng, burst, 20)).samples
    assert (forwarded is None) == (relay.fidelity == 0) == (relay_symbols < 1500)
    window = noise(rng, relay.samples + 64) if forwarded is None else through(rng, forwarded, 10)
    got = relay.combine(through(rng, burst, 10), window)
    assert got.payloads == sent and got.snr_db == pytest.approx(10, abs=0.5)
