"""Small files that imitate those of public bug reports, each with its right reading."""

import json
from pathlib import Path

import numpy as np
import pytest
from support import mode_s

from relaylab.sdr.iq import open_recording
from relaylab.testbed import estimate

CLOSE = {"power_dbfs": 0.05, "seconds": 1e-9, "cfo": 5e-4, "snr_db": 0.5}


@pytest.mark.parametrize("number", range(25))
def test_each_case_gives_its_right_reading(cli, shared, number):
    folder = shared / "data/ordinary"
    cases = json.loads((folder / "cases.json").read_text())
    case = cases[number]
    assert len(cases) == 25
    facts = json.loads(cli(*(folder / word if word in case["files"] else word for word in case["args"])).stdout)
    right = dict(case["right"])
    if name := right.pop("note_or_refusal_names", None):
        assert name in " ".join(facts["notes"])
    if "detections" in right:
        found, first, every = facts["detections"], right.pop("sample"), right.pop("every", 0)
        assert [one["sample"] for one in found] == [first + every * n for n in range(right.pop("detections"))]
        facts = {key: np.median([one[key] for one in found]) for key in right}
    for key, value in right.items():
        assert facts[key] == (pytest.approx(value, abs=CLOSE[key]) if key in CLOSE else value), (case["name"], key)


def test_frames_are_found_on_a_busy_channel(shared, tmp_path):
    path = shared / "data/adsb/modes1.bin"
    with open_recording(path, "cu8") as recording:
        frames = {place: mode_s.number(bits[:32]) for place, bits in mode_s.frames(recording.read(0, 1 << 20)).items()}
    head = 0x8D4D2023
    pilot = Path(tmp_path, "start.cf32")
    mode_s.chips([int(bit) for bit in f"{head:032b}"]).astype(np.complex64).tofile(pilot)
    found = np.array([one.sample for one in estimate(path, pilot, format="cu8").detections])
    hits = [frames[place] for place in frames if np.abs(found - place).min() <= 1]
    wanted = list(frames.values()).count(head)
    print(f"{hits.count(head)} of {wanted} frames, {len(hits) - hits.count(head)} of the others, {len(found)} in all")
    assert wanted == 101
    assert hits.count(head) >= 0.85 * wanted
    # 43 other frames differ from the pilot in one bit alone.
    assert set(hits) == {head}


@pytest.mark.parametrize("background", ["white", "coloured", "tone", "bursts of noise", "bursts of carrier"])
def test_a_keyed_pilot_is_not_found_in_what_does_not_hold_it(shared, tmp_path, background):
    rng, count = np.random.default_rng(16), 1 << 20
    noise = rng.standard_normal(2 * count).view(complex)
    on, carrier = np.repeat(rng.random(count // 256) < 0.3, 256), np.exp(-0.2j * np.arange(count))
    samples = {
        "white": noise,
        "coloured": np.convolve(noise, np.ones(4), "same"),
        "tone": noise + 10 * carrier,
        "bursts of noise": noise * (1 + 20 * on),
        "bursts of carrier": noise + 20 * on * carrier,
    }[background]
    (samples / 100).astype(np.complex64).tofile(tmp_path / "air.cf32")
    assert estimate(tmp_path / "air.cf32", shared / "data/ordinary/start.cf32").detections == ()
