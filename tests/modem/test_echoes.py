"""The receiver under echoes, against the theory of a linear MMSE equaliser that knows the paths."""

import numpy as np
import pytest
from support.echoes import etu, mmse_db, over, two_paths
from support.modem_channel import lost, noise, payloads_for, through

from relaylab.estimation import pilot_symbols
from relaylab.modem import CODES, AmplifyForward, DecodeForward, PacketFormat, SlotFormat, equalised_snr_db, shape
from relaylab.modem._combining import Branch

CONVOLUTIONAL = CODES["convolutional"]
QPSK = CONVOLUTIONAL.rate_named("qpsk-1/2")
PILOTS = pilot_symbols(1024, 3)
ECHOES = pytest.mark.parametrize("echo", [(-10, 0.5), (-3, 2), (-3, 3.5), (0, 1.3), (0, 4), (3, 3.7), "ETU"], ids=str)


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def draw(rng, echo):
    return etu(rng) if echo == "ETU" else two_paths(rng, *echo)


def snr_that_leaves(paths, wanted_db):
    snr_db = wanted_db
    for _ in range(8):
        snr_db += wanted_db - mmse_db(paths, snr_db)
    return snr_db


@ECHOES
@pytest.mark.parametrize(("snr_db", "rate"), [(0, CONVOLUTIONAL.rates[2]), (12, QPSK), (25, QPSK)])
def test_a_slot_has_the_snr_of_theory_and_its_weights_and_its_sounding_say_so(rng, echo, snr_db, rate, size):
    slot, gaps = SlotFormat(6000, rate), []
    for _ in range(size(6, 100)):
        paths, payloads = draw(rng, echo), payloads_for(rng, slot)
        window = over(rng, slot.modulate(payloads), paths, snr_db)
        got = slot.receive(window)
        assert got.payloads == payloads
        weights_db = 10 * np.log10(Branch.find(window, slot._plan, 1e-3).copy.weights.mean())
        sounded_db = equalised_snr_db(over(rng, shape(PILOTS), paths, snr_db), PILOTS, snr_db)
        gaps.append((got.snr_db - mmse_db(paths, snr_db), weights_db - got.snr_db, sounded_db - got.snr_db))
    assert np.mean(gaps, axis=0) == pytest.approx([-0.3, 0, 0], abs=0.6)


@ECHOES
@pytest.mark.parametrize("decoding", [False, True])
def test_a_relays_hops_are_each_equalised(rng, echo, decoding, size):
    slot, gaps = SlotFormat(6000, QPSK), []
    relay = DecodeForward(slot, 6000, 2) if decoding else AmplifyForward(slot)
    for _ in range(size(4, 100)):
        links, payloads = [(draw(rng, echo), snr_db) for snr_db in (3, 15, 20)], payloads_for(rng, slot)
        burst = slot.modulate(payloads)
        forwarded = relay.forward(over(rng, burst, *links[1])).samples
        got = relay.combine(over(rng, burst, *links[0]), over(rng, forwarded, *links[2]))
        assert got.payloads == payloads
        direct, first, second = (10 ** (mmse_db(*link) / 10) for link in links)
        gaps.append(
            got.snr_db - 10 * np.log10(direct + (second if decoding else first * second / (first + second + 1)))
        )
    assert np.mean(gaps) == pytest.approx(-0.3, abs=0.6)


@ECHOES
@pytest.mark.parametrize(
    "packet", [PacketFormat(QPSK, 16), PacketFormat(CONVOLUTIONAL.rates[0], 16, True)], ids=["plain", "beacon"]
)
def test_control_packets_arrive_2_db_over_their_threshold_in_theory(rng, echo, packet, size):
    missed, trials = 0, size(8, 200) if packet.searchable else size(40, 1000)
    for _ in range(trials):
        paths, payload = draw(rng, echo), rng.bytes(16)
        window = over(rng, packet.modulate(payload), paths, snr_that_leaves(paths, packet.rate.threshold_db + 2))
        found = packet.search(window, 0.01) if packet.searchable else [packet.receive(window)]
        missed += [one and one.payload for one in found] != [payload]
    assert missed <= 0.03 * trials


def test_an_echo_as_strong_as_the_first_path_does_not_mislead_a_wide_search(rng, size):
    packet = PacketFormat(QPSK, 24, searchable=True)
    for _ in range(size(150, 2000)):
        payload, cfo = rng.bytes(24), rng.uniform(-0.05, 0.05)
        (found,) = packet.search(over(rng, packet.modulate(payload), two_paths(rng, 0, 4), 28, cfo=cfo), 0.05)
        assert (found.payload, found.cfo) == (payload, pytest.approx(cfo, abs=1e-4))


@pytest.mark.parametrize("fault", [{}, {"ppm": 50}, {"linewidth": 1e-8}, {"dc": 0.1, "image": 0.02}], ids=str)
def test_the_fastest_rate_holds_up_under_an_echo_and_a_radios_faults(rng, fault):
    slot = SlotFormat(10_000, CONVOLUTIONAL.rates[-1])
    for _ in range(4):
        paths, payloads = two_paths(rng, -3, 2.5), payloads_for(rng, slot)
        window = over(rng, slot.modulate(payloads), paths, snr_that_leaves(paths, slot.rate.threshold_db + 4), **fault)
        assert lost(payloads, slot.receive(window).payloads) == 0


@pytest.mark.parametrize("echo", [(-10, 1), (-3, 2)], ids=str)
def test_a_short_slot_loses_a_tone_as_well_as_an_echo(rng, echo):
    slot, gaps = SlotFormat(300, QPSK), []
    for _ in range(20):
        paths = two_paths(rng, *echo)
        window = over(rng, slot.modulate(payloads_for(rng, slot)), paths, 35)
        tone = 0.1 * np.exp(2j * np.pi * rng.uniform(-0.15, 0.15) * np.arange(len(window)))
        gaps.append(slot.receive(window + tone).snr_db - mmse_db(paths, 35))
    # Left in, the tone would cost 18 dB.
    assert np.median(gaps) > -3


@pytest.mark.parametrize("snr_db", [-10, 5, 25, 38, 55])
def test_a_flat_link_shows_no_echo(rng, snr_db, size):
    windows = (through(rng, shape(PILOTS), snr_db) for _ in range(size(60, 1000)))
    assert {equalised_snr_db(window, PILOTS, 99.0) for window in windows} == {99.0}


def test_an_empty_sounding_keeps_its_estimate_and_wrong_pilots_are_refused(rng):
    for window in noise(rng, 2200), np.zeros(2200), np.full(2200, np.nan):
        assert equalised_snr_db(window, PILOTS, -14.0) == -14.0
    for pilots in PILOTS[:8], shape(PILOTS):
        with pytest.raises(ValueError, match="at least 32 pilot symbols, each of unit power"):
            equalised_snr_db(noise(rng, 2200), pilots, 0.0)
