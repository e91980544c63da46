"""The Pluto's driver against Debian's real `iiod`, in namespaces of its own."""

import gc
import os
import shutil
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from support.iiod import ADDRESS, DAC, serve, unpack_iiod
from support.labs import RELAYLAB, until
from support.namespaces import Spaces, inside
from support.radios import PERMIT, PLAN, settle

from relaylab.scenario.loading import shipped
from relaylab.sdr import RadioError, RadioSettings, open_radio
from relaylab.testbed import load_run

pytestmark = [pytest.mark.long, pytest.mark.usefixtures("pluto_library")]
RATE = 1.28e6
SETTINGS = RadioSettings(
    name="a",
    driver="pluto",
    address=ADDRESS,
    plan=PLAN,
    sample_rate=RATE,
    turnaround_s=0.1,
    rx_gain_db=30,
    tx_gain_db=-30,
)
TX_HZ, TX_OFF, RX_OFF = (f"out_altvoltage{x}" for x in ("1_TX_LO_frequency", "1_TX_LO_powerdown", "0_RX_LO_powerdown"))
GAINS = ("out_voltage0_hardwaregain", "out_voltage1_hardwaregain")


@pytest.fixture(scope="module")
def iiod(need, tmp_path_factory):
    need(shutil.which("ip") and shutil.which("apt-get") and os.geteuid() == 0, "Debian, iproute2 and root, for iiod")
    return unpack_iiod(tmp_path_factory.mktemp("iiod"))


@pytest.fixture
def pluto(iiod, tmp_path, monkeypatch, request):
    """Its serial is every test's, so each has locks of its own."""
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    if not request.node.get_closest_marker("realtime"):
        # What a busy computer does to the link's speed, or to a reply's, is not these tests' matter.
        monkeypatch.setattr("relaylab.sdr.drivers.pluto.check_link", lambda *arguments, **options: None)
        monkeypatch.setattr("relaylab.sdr.drivers.pluto._TIMEOUT_MS", 60_000)
        monkeypatch.setattr("relaylab.sdr.drivers.streaming._HUNG_S", 60)
    with Spaces() as spaces, inside(spaces.add()), serve(iiod, tmp_path / "pluto", RATE) as served:
        yield served


def lab_file(folder):
    text = shipped("labs")["one-radio"].read_text(encoding="utf-8")
    (folder / "lab.toml").write_text(
        text.replace('# address = "ip:192.168.2.1"', f'address = "driver=plutosdr,uri={ADDRESS}"')
    )


def stream(radio, chunks=10):
    return np.concatenate([radio.read().samples for _ in range(chunks)])


def silenced(pluto):
    return pluto.get(TX_OFF) == "1" and {pluto.get(gain) for gain in GAINS} == {"-89.75"}


def await_the_end_of_playing(pluto):
    """iiod closes a buffer in a thread of its own. The collector must not close one that the driver has kept."""
    gc.disable()
    try:
        until(lambda: pluto.get("buffer/enable", DAC) == "0", 60)
    finally:
        gc.enable()


def test_it_is_set_up_over_anothers_leftovers_and_left_as_it_was_found_with_nothing_playing(pluto):
    left = {RX_OFF: "1", "ensm_mode": "alert", "loopback": "1", "in_voltage_quadrature_tracking_en": "0"}
    for name, value in left.items():
        pluto.put(name, value)
    pluto.put(tone := "out_altvoltage5_TX2_I_F2_scale", 0.5, DAC)
    found = pluto.settings()
    with open_radio(SETTINGS, PERMIT) as radio:
        assert [pluto.get(name) for name in left] == ["0", "fdd", "0", "1"]
        assert [pluto.get(name) for name in (TX_HZ, TX_OFF, *GAINS)] == ["915000000", "0", "-30.0", "-89.75"]
        assert pluto.get("calib_mode") == "tx_quad" and pluto.get(tone, DAC) == "0"
        assert radio.readback["serial"] == "f11e5" and len(stream(radio))
    tones = {name: "0" for name in found if name.endswith("_scale")}
    assert pluto.settings() == found | tones | dict.fromkeys(GAINS, "-89.75")
    await_the_end_of_playing(pluto)


def test_a_listener_wakes_its_receiver(pluto):
    pluto.put(RX_OFF, 1)
    found = pluto.settings()
    with open_radio(SETTINGS) as radio:
        assert pluto.get(RX_OFF) == "0"
        assert stream(radio).std() == pytest.approx(2 * np.sqrt(2) / 2048, rel=0.05)
    assert pluto.settings() == found


def test_a_second_command_is_refused_by_name_and_the_first_goes_on(pluto, tmp_path):
    lab_file(tmp_path)
    with open_radio(replace(SETTINGS, plan=replace(PLAN, carrier_hz=905e6)), PERMIT) as radio:
        stream(radio)
        tuned = pluto.settings()
        second = subprocess.run([*RELAYLAB, "doctor", "lab.toml"], cwd=tmp_path, capture_output=True, text=True)
        assert second.returncode == 1 and f"process {os.getpid()}, as its radio a" in " ".join(second.stdout.split())
        assert pluto.settings() == tuned and len(stream(radio))


@pytest.mark.parametrize("side", ["rx", "tx"])
def test_a_pluto_that_another_program_streams_through_is_left_alone(pluto, side):
    import adi

    other = adi.Pluto(ADDRESS)
    other.rx() if side == "rx" else other._tx_init_channels()
    found = pluto.settings()
    for permit in (None, PERMIT):
        with pytest.raises(RadioError, match="a is busy"):
            open_radio(SETTINGS, permit)
    assert pluto.settings() == found
    other.rx_destroy_buffer(), other.tx_destroy_buffer()


def test_it_stops_when_another_program_retunes_it(pluto):
    import adi

    with pytest.raises(RadioError, match="another program has changed its tx_frequency_hz from 915000000 to 433000000"):  # noqa: SIM117
        with open_radio(SETTINGS, PERMIT) as radio:
            stream(radio)
            adi.Pluto(ADDRESS).tx_lo = 433_000_000
            until(lambda: radio.read() and False)
    assert silenced(pluto) and pluto.get(TX_HZ) == "433000000"
    await_the_end_of_playing(pluto)


def test_after_a_stall_it_is_known_to_be_silent(pluto, monkeypatch):
    with open_radio(SETTINGS, PERMIT) as radio:
        stream(radio)
        radio._sdr.ctx.set_timeout(1000)
        with pluto.stalled(), pytest.raises(RadioError, match="a stopped answering"):
            until(lambda: radio.read() and False)
        assert radio.faults()["underflows"] == 0
    assert silenced(pluto)


@pytest.mark.realtime
def test_after_a_stall_of_two_and_a_half_seconds_that_takes_under_five(pluto):
    def stall():
        with pluto.stalled():
            time.sleep(2.5)

    with ThreadPoolExecutor(1) as pool, pytest.raises(RadioError, match="a stopped answering"):  # noqa: SIM117
        with open_radio(SETTINGS, PERMIT) as radio:
            settle(radio)
            began = time.monotonic()
            pool.submit(stall)
            until(lambda: radio.read() and False, 10)
    print(f"silent {time.monotonic() - began:.1f} s after the stall began")
    assert silenced(pluto) and time.monotonic() - began < 5


@pytest.mark.realtime
def test_a_whole_lease(pluto, tmp_path):
    lab_file(tmp_path)
    command = [*RELAYLAB, "run", "small", "--lab", "lab.toml", "--transmit", "--epochs", "6", "--out", "run"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.DEVNULL) as first:
        until(lambda: (tmp_path / "run/epochs.jsonl").exists() and (tmp_path / "run/epochs.jsonl").stat().st_size, 60)
        began = time.monotonic()
        second = subprocess.run([*RELAYLAB, "doctor", "lab.toml"], cwd=tmp_path, capture_output=True, text=True)
        print(f"refused after {time.monotonic() - began:.1f} s:", second.stdout)
    result = load_run(tmp_path / "run")
    assert second.returncode == 1 and "run small --lab lab.toml" in " ".join(second.stdout.split())
    assert first.returncode == 0 and result.leased_share >= 5 / 6 and result.primary_loss < 0.2
