"""A driver from another package carries a lease, with nothing but an entry point and a profile."""

import tomllib

import numpy as np
import pytest
import tomli_w
from support.labs import BRIEF, THREE, assert_no_losses, bench, estimation_errors_db
from support.network import assert_leases_are_the_in_memory_ones, assert_sound
from support.radios import TOY, offer_drivers, toy_address

from relaylab.testbed import run

PROFILE = """
driver = "toy"
frequency_hz = [70e6, 6e9]
sample_rate = [0.2e6, 8e6]
master_clock_hz = 32e6
tx_gain_db = [0.0, 89.75]
rx_gain_db = [0.0, 76.0]
usual_tx_gain_db = 40.0
usual_rx_gain_db = 30.0
oscillator_ppm = 2.0
turnaround_ms = 50.0
tx_delay_us = 30.0
max_input_dbm = -15.0
"""


@pytest.mark.long
def test_three_toy_radios_run_a_lease_and_carry_a_file(tmp_path, monkeypatch, no_charts):
    offer_drivers(monkeypatch, tmp_path / "site", toy=TOY)
    (tmp_path / "toy.toml").write_text(PROFILE)
    (tmp_path / "note.bin").write_bytes(content := np.random.default_rng(0).bytes(3000))
    path, settings = tmp_path / "lab.toml", BRIEF | {"traffic.PT0.file": str(tmp_path / "note.bin")}
    with bench(path, usrps=THREE) as lab:
        file = tomllib.loads(path.read_text())
        file["transmit"]["max_gain_db"] = {"toy": 60}
        for name, entry in file["radios"].items():
            entry |= {"profile": "toy.toml", "address": toy_address(lab, name)}
        path.write_text(tomli_w.dumps(file))
        result = run(None, settings, epochs=3, lab=path, transmit=True, out=tmp_path / "run")
        assert all(device.silent for device in lab.devices.values())
    assert_sound(result)
    assert_no_losses(result)
    assert_leases_are_the_in_memory_ones(result)
    assert result.leased_share == 1 and np.median(estimation_errors_db(result, lab, THREE)) < 1
    assert [radio["model"] for radio in result.details["radios"].values()] == ["toy"] * 3
    assert (tmp_path / "run/received/PR0/note.bin").read_bytes() == content
