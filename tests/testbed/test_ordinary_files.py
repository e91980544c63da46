"""Small files that imitate those of public bug reports, each with its right reading."""

import json
from pathlib import Path

import numpy as np
import pytest
from support import mode_s
from support.network import assert_refused

from relaylab.sdr.iq import open_recording
from relaylab.testbed import estimate, estimate_manifest

CLOSE = {"power_dbfs": 0.05, "seconds": 1e-9, "cfo": 5e-4, "snr_db": 0.5}
WRONGLY_STATED = dict.fromkeys(("pluto-doubles", "pluto-doubles-estimate"), ("cf32", "cf64"))
WRONGLY_STATED["signed-as-unsigned"] = "cu8", "cs8"


@pytest.mark.parametrize("number", range(25))
def test_each_case_gives_its_right_reading(cli, shared, number):
    folder = shared / "data/ordinary"
    cases = json.loads((folder / "cases.json").read_text())
    case = cases[number]
    assert len(cases) == 25
    args = [folder / word if word in case["files"] else word for word in case["args"]]
    facts = json.loads(cli(*args).stdout)
    right = dict(case["right"])
    if case["name"] in WRONGLY_STATED:
        stated, likelier = WRONGLY_STATED[case["name"]]
        assert f"said to hold {stated}" in facts["notes"][0] and f"if it is {likelier}," in facts["notes"][0]
        facts = json.loads(cli(*args, "--format", likelier).stdout)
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


def test_doubts_about_a_pilot_and_a_manifests_recordings_reach_the_user(shared, tmp_path):
    data = shared / "data/ordinary"
    np.fromfile(data / "pilot.cf32", np.complex64).astype(complex).tofile(tmp_path / "pilot.cf32")
    noise = np.random.default_rng(2).standard_normal(8192)
    (100 * noise).round().tofile(tmp_path / "odd.cf32")
    (0.01 * noise).astype(np.float32).tofile(tmp_path / "quiet.cf32")
    np.fromfile(data / "pluto.cf32", complex).astype(np.complex64).tofile(tmp_path / "heard.cf32")
    (tmp_path / "all.csv").write_text("file,time,tx,rx\nheard.cf32,0,a,b\nodd.cf32,0,a,c\nquiet.cf32,0,a,d")
    with pytest.raises(ValueError, match="if it is cf64, which is likelier, give that as --pilot-format"):
        estimate_manifest(tmp_path / "all.csv", tmp_path / "pilot.cf32")
    survey = estimate_manifest(tmp_path / "all.csv", tmp_path / "pilot.cf32", pilot_format="cf64")
    assert {link.rx: link.snr_db for link in survey.links} == {"b": pytest.approx(15, abs=0.5), "d": None}
    assert "odd.cf32 has no row" in " ".join(survey.notes)


def test_a_search_among_thousands_of_nodes_says_how_few_it_tried(cli, tmp_path):
    pairs = [f"{time},tag{n},gate{n},20" for n in range(1000) for time in range(3)]
    (tmp_path / "x.csv").write_text("\n".join(["time,tx,rx,snr", *pairs, "0,p,r,0", "0,p,s,25", "0,s,r,25"]))
    assert_refused(cli("replay", "x.csv", "--level", "model"), "only the 64 best-heard of its 2,003 nodes")
    result = cli("replay", "x.csv", "--level", "model", "--primary", "p,r", "--secondary", "s,r", "--json")
    assert json.loads(result.stdout)["leased_share"] == 1
