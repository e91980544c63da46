"""The files of `shared/data/reported`, each with its right reading, and the options that settle them."""

import json
import shlex

import numpy as np
import pytest
from support.network import assert_refused

from relaylab.estimation import PilotFinder

# What the first command must be refused with, or note; and the option that then reads the file.
SETTLED = {
    "linear-unnamed-a": "--column 'snr_linear=sinr'",
    "two-numberings-a": "--apart",
    "mirrored-a": "--swap-iq",
}


@pytest.mark.parametrize("number", range(13))
def test_each_case_gives_its_right_reading(cli, shared, number):
    folder = shared / "data/reported"
    cases = json.loads((folder / "cases.json").read_text())
    assert len(cases) == 13
    name, right = cases[number]["name"], dict(cases[number]["right"])
    args = [folder / word if (folder / word).is_file() else word for word in shlex.split(cases[number]["command"])[1:]]
    done = cli(*args)
    if name == "wide-a":
        assert_refused(done, "a row for each reading")
        assert "'RSSI_03'" in done.stderr
        return
    if option := SETTLED.get(name):
        assert option in done.stderr or (option in done.stdout and not json.loads(done.stdout)["detections"])
        done = cli(*args, *shlex.split(option))
    facts = json.loads(done.stdout)
    notes = " ".join(facts["notes"])
    if "found" in right:
        found = facts["detections"]
        assert [one["sample"] for one in found] == right["samples"]
        assert ("delay from a carrier offset" in notes) == (name == "chirp-offset-a")
        for key, close in (("cfo_hz", 5), ("snr_db", 0.5)):
            assert key not in right or np.allclose([one[key] for one in found], right[key], atol=close)
        return
    assert "rows_lost" not in right or f"as lost have no reading: {right.pop('rows_lost')}." in notes
    assert "said to hold" not in notes
    for key, value in right.get("at_0_dbm_sent_and_-95_dbm_noise", right).items():
        assert facts[key] == pytest.approx(value, abs=0.011), key


@pytest.mark.long
def test_a_long_chirp_is_found_far_off_the_carrier():
    rng, time = np.random.default_rng(2), np.arange(8192) / 2
    up = np.exp(1j * np.pi * (time**2 / 4096 - time))
    preamble = np.r_[np.tile(up, 8), np.roll(up, -16), np.roll(up, -32), np.tile(up.conj(), 3)[:18432]]
    packet = np.r_[np.zeros(50_000), preamble, *(np.roll(up, -2 * shift) for shift in rng.integers(4096, size=18))]
    sent = np.tile(packet, 3) * np.exp(-0.15j * np.pi * np.arange(3 * len(packet)))
    found = list(PilotFinder(preamble).find([sent + rng.standard_normal(2 * len(sent)).view(complex) / 2**0.5]))
    assert [one.sample for one in found] == pytest.approx(50_000 + len(packet) * np.arange(3), abs=8)
    assert [one.snr_db for one in found] == pytest.approx([0] * 3, abs=0.3)
