import numpy as np
import pytest
from support.modem_channel import lost, noise, payloads_for, through

from relaylab.modem import CODES, AmplifyForward, DecodeForward, SlotFormat

CONVOLUTIONAL = CODES["convolutional"]


def relay_once(rng, relay, direct_db, first_db, second_db):
    """Each link has its own carrier offset, clock error, delay, phase and gain."""

    def link(burst, snr_db):
        return through(rng, burst, snr_db, ppm=rng.uniform(-4, 4), amplitude=10 ** rng.uniform(-3, 0))

    payloads = payloads_for(rng, relay.source)
    burst = relay.source.modulate(payloads)
    forwarded = relay.forward(link(burst, first_db)).samples
    return payloads, relay.combine(
        link(burst, direct_db), noise(rng, relay.samples + 64) if forwarded is None else link(forwarded, second_db)
    )


@pytest.mark.parametrize("direct_db", [-7, 5])
@pytest.mark.parametrize("first_db", [0, 10, 25])
@pytest.mark.parametrize("second_db", [0, 10, 25])
def test_the_combined_snr_is_the_formulas(direct_db, first_db, second_db, size):
    direct, first, second = (10 ** (db / 10) for db in (direct_db, first_db, second_db))
    formula_db, rng = 10 * np.log10(direct + first * second / (first + second + 1)), np.random.default_rng(2)
    relay = AmplifyForward(SlotFormat(9900, CONVOLUTIONAL.choose_rate(formula_db, 1)))
    slots = [relay_once(rng, relay, direct_db, first_db, second_db) for _ in range(size(6, 100))]
    assert np.mean([got.snr_db for _, got in slots]) == pytest.approx(formula_db, abs=0.5)
    assert sum(lost(sent, got.payloads) for sent, got in slots) <= 0.03 * sum(len(sent) for sent, _ in slots)


@pytest.mark.parametrize("tau", [0.2, 0.5, 0.8])
@pytest.mark.parametrize("links_db", [(-7, 10, 20), (3, 22, 5), (8, 25, 25)])
def test_decode_and_forward_delivers_the_rate_that_it_predicts(tau, links_db):
    (rate, bits), rng = CONVOLUTIONAL.choose_df(*links_db, tau, 1.0), np.random.default_rng(3)
    relay = DecodeForward(SlotFormat(round(20_000 * tau), rate), round(20_000 * (1 - tau)), bits)
    slots = [relay_once(rng, relay, *links_db) for _ in range(4)]
    assert sum(lost(sent, got.payloads) for sent, got in slots) <= 1


@pytest.mark.parametrize("decoding", [False, True])
def test_two_copies_deliver_what_neither_does_alone(decoding):
    source, rng = SlotFormat(10_000, CONVOLUTIONAL.rate_named("qpsk-1/2")), np.random.default_rng(4)
    relay = DecodeForward(source, 10_000, 2) if decoding else AmplifyForward(source)

    def losses(direct_db, second_db):
        slots = [relay_once(rng, relay, direct_db, 30, second_db) for _ in range(4)]
        return np.mean([lost(sent, got.payloads) / len(sent) for sent, got in slots])

    assert losses(1.7, 1.7) < 0.1 and losses(1.7, -40) > 0.6 and losses(-40, 1.7) > 0.6
