"""What every channel of a run must do: each fading, a capture, and a user's subclass."""

from pathlib import Path

import numpy as np
import pytest
from support.network import TWO_RELAYS, assert_sound, simulate

from relaylab.channels.emulation import EmulatedLinks
from relaylab.channels.geometry import mean_snr_db, nodes_of
from relaylab.channels.models import make_channel
from relaylab.channels.paths import CastPaths
from relaylab.estimation.paths import Paths
from relaylab.nodes.host.emulation import emulated_length
from relaylab.nodes.plan import Plan
from relaylab.scenario.keys import FADINGS
from relaylab.sdr import Channel
from relaylab.testbed import load_scenario

MODELS = {fading: {"channel.fading": fading} for fading in FADINGS} | {
    "shadowed": {"channel.shadowing_db": 3, "channel.shadowing_epochs": 1},
    "EPA": {"channel.fading": "block", "channel.delay_line": "EPA"},
    "moving EPA": {"channel.fading": "doppler", "channel.delay_line": "EPA"},
    "user's": {"channel.fading": f"{Path(__file__).parents[1] / 'outside' / 'toy_channel.py'}:Nakagami"},
}
KINDS = [*MODELS, "capture", "paths", "toy"]
NODES = nodes_of(load_scenario(None, TWO_RELAYS))
# [snapshot, band, tx, rx]: the scenario's links, then 3 dB up, then 2 dB down and without ST1 to PR0.
CAPTURE_DB = mean_snr_db(load_scenario(None, TWO_RELAYS))[:1].clip(-30, 20) + np.reshape([0, 3, -2], (3, 1, 1, 1))
CAPTURE_DB[2, 0, NODES.index("ST1"), NODES.index("PR0")] = np.nan


class Swinging(Channel):
    """Every link swings by 3 dB about its mean, once a second."""

    def variation(self, band, tx, rx, first_s, stride_s, count):
        return 10 ** (3 * np.sin(2 * np.pi * (first_s + stride_s * np.arange(count))) / 20) + 0j


def scenario_of(kind, seed=0):
    fading = MODELS.get(kind, {})
    return load_scenario(None, TWO_RELAYS | {"market.algorithm": "proxy"} | fading, seed=seed, epochs=4)


def channel_of(kind, seed=0):
    scenario = scenario_of(kind, seed)
    if kind == "toy":
        return Swinging(NODES, 2, 10 ** (mean_snr_db(scenario) / 10), "none", seed=seed)
    if kind == "paths":
        # The capture's SNRs, on a first path and one 10 dB weaker and a symbol later.
        gains = np.broadcast_to(np.reshape([1, 0.3j], (2, 1)), (len(NODES), 1, len(NODES), 2, 3))
        paths, every = Paths(gains, np.broadcast_to([0, 2e-6], gains.shape[:4]), (0.0,)), range(len(NODES))
        return make_channel(scenario, CastPaths([0], every, every, np.arange(3), paths, CAPTURE_DB, None))
    return make_channel(scenario, CAPTURE_DB if kind == "capture" else None)


def history(channel, blocks, block_s=0.37):
    """The SNR of PT0 to ST0, whose mean is 100, early and late in each block."""
    snrs = []
    for block in range(blocks):
        channel.next_block(block * block_s)
        snrs.append([channel.snr(0, "PT0", "ST0", (block + part) * block_s) for part in (0.1, 0.9)])
    return np.array(snrs)


@pytest.mark.parametrize("kind", KINDS)
def test_the_seed_alone_decides_the_snrs(kind):
    first, again, other = (history(channel_of(kind, seed), 6) for seed in (1, 1, 2))
    assert (first == again).all()
    assert np.allclose(first, other) == (kind in ("none", "capture", "paths", "toy"))


@pytest.mark.parametrize("kind", KINDS)
def test_gains_and_snrs_agree_and_the_past_stays_as_it_was(kind):
    channel = channel_of(kind)
    assert list(channel.radios) == NODES and channel.bands == 2
    early = history(channel, 8, block_s=1)[0, 0]
    assert channel.snr(0, "PT0", "ST0", 0.1) == early
    snrs = [[[channel.snr(band, tx, rx, 2.3) for rx in NODES] for tx in NODES] for band in range(2)]
    assert np.abs(channel.gains(2.3)) ** 2 == pytest.approx(np.array(snrs))
    assert not np.diagonal(snrs, axis1=1, axis2=2).any()


@pytest.mark.parametrize("kind", KINDS)
def test_a_channel_changes_when_it_says_it_does(kind):
    snrs = history(channel := channel_of(kind), 6)
    assert (
        channel.moves
        == (kind in ("doppler", "rician-doppler", "moving EPA", "toy"))
        == (not np.allclose(snrs[:, 0], snrs[:, 1]))
    )
    assert np.allclose(snrs, snrs[0, 0]) == (kind in ("none", "static"))


@pytest.mark.parametrize("kind", ["block", "static", "doppler"])
def test_fading_is_rayleigh_about_the_scenario_s_mean(kind):
    seeds, blocks = (400, 1) if kind == "static" else (10, 100)
    snrs = np.concatenate([history(channel_of(kind, seed), blocks)[:, 0] for seed in range(seeds)])
    assert snrs.mean() == pytest.approx(100, rel=0.15)
    assert (snrs < 100).mean() == pytest.approx(1 - np.exp(-1), abs=0.06)
    assert (snrs < 10).mean() == pytest.approx(1 - np.exp(-0.1), abs=0.04)


def test_the_channels_without_chance_have_their_exact_values():
    assert history(channel_of("none"), 2) == pytest.approx(100)
    swing_db = 3 * np.sin(2 * np.pi * 0.37 * np.array([[0.1, 0.9], [1.1, 1.9]]))
    assert 10 * np.log10(history(channel_of("toy"), 2)) == pytest.approx(20 + swing_db)
    captured = channel_of("capture")
    assert 10 * np.log10(history(captured, 5, block_s=1)[:, 0]) == pytest.approx([20, 23, 18, 20, 23])
    assert captured.snr(0, "ST1", "PR0", 2.5) == 0
    assert captured.snr(1, "ST1", "PR0", 2.5) == pytest.approx(10**3.5)


@pytest.mark.parametrize("kind", KINDS)
def test_nodes_measure_the_channel_and_emulation_agrees_with_the_simulation(kind, tmp_path, monkeypatch):
    monkeypatch.setattr("relaylab.testbed.simulation.world.make_channel", lambda *_: channel_of(kind))
    # A moving link leaves its estimate behind, which this margin covers.
    scenario, moments = load_scenario(scenario_of(kind), {"modem.margin_db": 8}), []
    plan = Plan(scenario)

    class Truths:
        def __init__(self, simulator):
            self._simulator = simulator

        def hear(self, event):
            if type(event).__name__ == "Sent":
                seconds = self._simulator.seconds(event.epoch, 5000)
                moments.append((event.epoch, seconds, self._simulator.truth("PT0", "ST0", 0, event.epoch, 5000)))

        def epoch(self, record):
            pass

    result = simulate(tmp_path, scenario=scenario, observer=Truths)
    assert_sound(result)
    estimates = [(record["epoch"], one) for record in result.records() for one in record["estimates"]]
    estimates = [(epoch, one) for epoch, one in estimates if 0 < (one["true_db"] or 0) < 25]
    assert len(estimates) >= 12 and max(abs(one["snr_db"] - one["true_db"]) for _, one in estimates) < 1

    links = EmulatedLinks(scenario, emulated_length(plan.schedule))
    links.channel = channel = channel_of(kind)
    assert {epoch for epoch, _, _ in moments} == {0, 1, 2, 3}
    if not channel.moves:
        for epoch, one in estimates:
            emulated_db = links.snr_db(one["tx"], one["rx"], one["band"], epoch, 5000)
            assert emulated_db == pytest.approx(one["true_db"], abs=0.011)
        return
    # Emulation takes all epochs to be equally long, so a moving channel is the same by the clock and not by epoch.
    for _, seconds, true_db in moments:
        assert links.snr_db("PT0", "ST0", 0, 0, seconds * plan.band_rate) == pytest.approx(true_db, abs=1e-6)
