"""What every Channel promises: that both airs carry a signal as its public methods say."""

from functools import partial

import numpy as np
import pytest
from support.sdr_signals import burst, power

from relaylab.sdr import Air, BandPlan, Channel, Channeliser, Impairments, SettingsError, SpanAir
from relaylab.sdr.air.multipath import Multipath
from relaylab.sdr.air.wrapped import Shadowed

PLAN = BandPlan(2, 125e3, 250e3, 915e6)
# Perfect clocks, so that a position is the same moment on every radio.
IDEAL = Impairments(oscillator_ppm=0, start_spread_s=0, delay_spread_symbols=0, turnaround_s=0.01)
START, COUNT = 10_000, 16_384
SENT = burst(COUNT)


class Table(Channel):
    """Its own block gains, which are not reciprocal."""

    table = np.array([[[0, 100j], [-50, 0]]] * 2)

    def block_gains(self, seconds):
        return self.table


class Swelling(Channel):
    """Its own variation: the gain grows and turns."""

    def variation(self, band, tx, rx, first_s, stride_s, count):
        seconds = first_s + stride_s * np.arange(count)
        return (0.5 + 5 * seconds) * np.exp(2j * np.pi * 2 * seconds)


class Echoing(Channel):
    """Its own taps, one way only, and later than Impairments allows."""

    def paths(self, band, tx, rx, impairments, seed):
        return [(1, 0.8), (12, 0.6j)] if tx == "a" else [(0, 1)]

    def max_delay_symbols(self, impairments):
        return 12


TAPPED = partial(Multipath, taps=[(0, 1), (0.3, 0.8), (2.5, 0.5)])


def shadowed(*args, **keys):
    return Shadowed(TAPPED(*args, **keys, k_factor=1), 3, seed=1)


CHANNELS = {
    **{fading: (Channel, fading) for fading in ("none", "static", "block", "doppler")},
    "table": (Table, "none"),
    "swelling": (Swelling, "none"),
    "swelling in place of doppler": (Swelling, "doppler"),
    "echoing": (Echoing, "static"),
    "rician": (partial(Multipath, k_factor=4), "block"),
    "moving rician": (partial(Multipath, k_factor=4), "doppler"),
    "delay line": (TAPPED, "block"),
    "moving delay line": (TAPPED, "doppler"),
    "all at once": (shadowed, "doppler"),
}


def make(kind, fading="none"):
    return kind("ab", PLAN.bands, 1e4, fading, doppler_hz=1, seed=3)


@pytest.fixture(params=CHANNELS)
def channel(request):
    return make(*CHANNELS[request.param])


def through_air(channel, tx, rx):
    air = Air(PLAN, channel, IDEAL)
    assert air.port(tx).write(0, START, 1.0, SENT, 0.0)
    air.port(rx).advance(START + 2 * COUNT)
    return air.port(rx).read(0, START, 1.0, COUNT, 0.0)


def through_span(channel, tx, rx):
    air = SpanAir(PLAN, channel, IDEAL, 0, 2e6)
    ports = {name: Channeliser(air.radio(name), PLAN) for name in "ab"}
    ports[tx].pump()
    assert ports[tx].write(0, START, 1.0, SENT, 0.0)
    while ports[rx].now < START + COUNT + 100:
        ports[air.behind()].pump()
    return ports[rx].read(0, START, 1.0, COUNT, 0.0)


def test_gains_are_block_gains_times_variation_and_give_the_snr(channel):
    for seconds in (0.0, 0.07):
        gain = channel.block_gains(seconds)[1, 0, 1]
        gain *= channel.variation(1, "a", "b", seconds - 0.02, 0.01, 3)[2] if channel.moves else 1
        assert channel.gains(seconds)[1, 0, 1] == pytest.approx(gain, rel=1e-9)
        assert channel.snr(1, "a", "b", seconds) == pytest.approx(abs(gain) ** 2, rel=1e-9)


def test_a_channel_moves_if_and_only_if_its_gains_vary_within_a_block(channel):
    assert channel.moves == (not np.array_equal(channel.gains(0.0), channel.gains(0.1)))


@pytest.mark.parametrize("through", [through_air, through_span])
@pytest.mark.parametrize(("tx", "rx"), ["ab", "ba"])
def test_an_air_carries_a_burst_by_the_channels_gains_and_taps(channel, through, tx, rx):
    seconds = (START + np.arange(0, COUNT, 32) + 16) / PLAN.band_rate
    gains = np.repeat([channel.gains(at)[0, channel.index(tx), channel.index(rx)] for at in seconds], 32)
    paths = np.array([weight * burst(COUNT, delay=2 * delay) for delay, weight in channel.paths(0, tx, rx, IDEAL, 0)])
    changes = channel.path_variation(0, tx, rx, seconds[0], seconds[0], 32 / PLAN.band_rate, len(seconds))
    taps = np.sum(paths * np.repeat(changes, 32, axis=1), axis=0)
    noise = 10 ** (IDEAL.noise_dbfs / 10)
    # At an Es/N0 of 1, a signal at two samples a symbol has half the power of the noise.
    expected = (gains * taps * np.sqrt(noise / 2))[100:-100]
    heard = through(channel, tx, rx)[100:-100]
    assert power(heard - expected) < 1.05 * noise + 1e-3 * power(expected)


def test_a_span_follows_taps_into_a_new_block():
    channels = [make(TAPPED, "block") for _ in range(3)]
    for channel in channels[:2]:
        channel.next_block((START - 500) / PLAN.band_rate)
    span, air, before = (f(one, "a", "b") for f, one in zip((through_span, *[through_air] * 2), channels, strict=True))
    assert power(span - air) < 0.01 * power(air) < 0.1 * power(before - air)


@pytest.mark.parametrize("through", [through_air, through_span])
def test_a_tap_that_the_air_has_no_room_for_is_refused(through):
    class Unannounced(Echoing):
        max_delay_symbols = Channel.max_delay_symbols

    with pytest.raises(SettingsError, match=r"Unannounced.paths\(\) delays a to b by 12 symbols; keep within 0 to 1,"):
        through(make(Unannounced), "a", "b")


def test_a_variation_of_the_wrong_length_is_refused():
    class Short(Channel):
        def variation(self, *_):
            return np.ones(1)

    with pytest.raises(SettingsError, match=r"Short.variation\(\) should give 513 values"):
        through_air(make(Short), "a", "b")
