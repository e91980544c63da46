"""An epoch of many frames holds no more samples than one of few."""

import tracemalloc

import pytest
from support.network import TWO_RELAYS, simulate

from relaylab.results.experiment import Experiment
from relaylab.sdr import Air
from relaylab.testbed import replay

pytestmark = pytest.mark.usefixtures("no_charts")

SYMBOLS, MORE = 20_000, 8
FRAME_BYTES = 2 * SYMBOLS * 8
MODES = {"leased": {}, "direct": {"network.links.PT0-PR0": 30}, "lone": {"control.extra_loss": 0.99}}


@pytest.fixture
def most_held(monkeypatch):
    """Runs something, and gives its result and the most bytes that were held at any of its events."""
    hear, held = Experiment.hear, [0]

    def weighing(experiment, event):
        held[0] = max(held[0], tracemalloc.get_traced_memory()[0])
        hear(experiment, event)

    def call(function, *arguments, **options):
        held[0] = 0
        tracemalloc.start()
        try:
            return function(*arguments, **options), held[0]
        finally:
            tracemalloc.stop()

    monkeypatch.setattr(Experiment, "hear", weighing)
    return call


@pytest.mark.long
@pytest.mark.parametrize("mode", MODES)
def test_a_run_its_recording_and_its_replay_keep_no_frames(mode, most_held, tmp_path):
    settings, held = TWO_RELAYS | MODES[mode] | {"frame.symbols": SYMBOLS}, {}
    simulate(tmp_path, settings, epochs=1, record=True)
    # The epoch must outlast what a role may look back over, and lone packets are long.
    least = 24 if mode == "lone" else 16
    for frames in (least, least + MORE):
        run, running = most_held(simulate, tmp_path, settings | {"frame.per_epoch": frames}, epochs=1, record=True)
        again, replaying = most_held(replay, run.run_dir, out=tmp_path / f"{frames}")
        assert next(run.records())["primaries"][0]["mode"] == mode and again.primary_bits == run.primary_bits > 0
        held[frames] = running, replaying
    # What is left for each frame is the digests of its packets, and a recording's index.
    for few, many in zip(*held.values(), strict=True):
        assert many - few < 0.15 * MORE * FRAME_BYTES


@pytest.mark.long
@pytest.mark.parametrize(
    "settings",
    [
        {"frame.symbols": 2000, "frame.per_epoch": 4, "network.secondaries": 12, "air.turnaround_ms": 0.5},
        TWO_RELAYS | {"frame.per_epoch": 12, "air.turnaround_ms": 50, "market.algorithm": "proxy"},
    ],
    ids=["control windows longer than frames", "a relay that forwards late"],
)
def test_nothing_is_freed_that_somebody_still_listens_to(settings, tmp_path, monkeypatch):
    freeing = simulate(tmp_path, settings, epochs=1)
    monkeypatch.setattr(Air, "forget", lambda *arguments: None)
    assert freeing.primary_bits > 0 and list(simulate(tmp_path, settings, epochs=1).records()) == list(
        freeing.records()
    )
