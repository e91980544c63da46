"""Labs of LimeSDRs, bladeRFs and RTL-SDRs, and a B210's second channel."""

import numpy as np
import pytest
from support.labs import BRIEF, LEASING, THREE, assert_no_losses, bench, estimation_errors_db
from support.network import assert_leases_are_the_in_memory_ones, assert_sound
from support.radios import PLAN

from relaylab.lab.files.lab import load_lab
from relaylab.scenario.loading import shipped
from relaylab.sdr import BandPlan
from relaylab.testbed import InputError, doctor, load_scenario, run, sound
from relaylab.testbed.on_radios import LabWorld

pytestmark = pytest.mark.usefixtures("soapy_module", "no_charts")
CAPS = {
    "allowed_hz": [[902e6, 928e6]],
    "max_gain_db": dict.fromkeys(set(shipped("profiles")) - {"rtl-sdr", "hackrf"}, 60),
}
DELAY = {"tx_delay_us": 30}


def lease(tmp_path, settings=BRIEF, **options):
    with bench(tmp_path / "lab.toml", transmit=CAPS, **options) as lab:
        result = run(None, settings, epochs=2, lab=tmp_path / "lab.toml", transmit=True, out=tmp_path / "run")
        assert all(device.silent for device in lab.devices.values())
    assert_sound(result)
    assert_no_losses(result)
    assert_leases_are_the_in_memory_ones(result)
    assert result.leased_share == 1 and np.median(estimation_errors_db(result, lab, THREE)) < 1
    return result, lab


@pytest.mark.long
@pytest.mark.parametrize("models", [("limesdr", "bladerf2", "limesdr-mini"), ("bladerf1", "limesdr-mini", "bladerf2")])
def test_limesdrs_and_bladerfs_lease(tmp_path, models):
    result, lab = lease(tmp_path, models=dict(zip(THREE, models, strict=True)), radio=dict.fromkeys(THREE, DELAY))
    assert all(one.low_hz >= 902e6 and one.high_hz <= 928e6 for one in lab.radiated())
    assert not any("over the wire" in remark for remark in result.notes)


@pytest.mark.long
@pytest.mark.parametrize("model", ["b210", "limesdr", "bladerf2"])
def test_one_radio_that_stamps_its_bursts_leases_only_through_its_cable(tmp_path, model):
    path, roles = tmp_path / "lab.toml", {"one": ["PT0", "PR0", "ST0", "SR0"]}
    options = {"models": {"one": model}, "radio": {"one": DELAY}, "emulation": {"source": "scenario"}}
    with bench(path, roles, {}, warts={"one": {"own_snr_db": 40}}, transmit=CAPS, **options) as lab:
        cabled = run("small", {"frame": BRIEF["frame"]}, epochs=1, lab=path, transmit=True, out=tmp_path / "cabled")
        lab.devices["one"].script(0, "unplug")
        pulled = run("small", {"frame": BRIEF["frame"]}, epochs=1, lab=path, transmit=True, out=tmp_path / "pulled")
    assert_sound(cabled)
    assert_no_losses(cabled)
    assert cabled.leased_share == 1 and cabled.estimation_rms_db < 0.5
    assert pulled.primary_bits == pulled.secondary_bits == pulled.leased_share == 0


@pytest.mark.long
def test_a_hackrf_receives_a_lease(tmp_path):
    settings = BRIEF | {"frame": {"symbols": 20_000, "per_epoch": 4}}
    result, lab = lease(tmp_path, settings, usrps=["one", "two"], models={"three": "hackrf"})
    assert load_scenario(result.run_dir).air.turnaround_ms == 150
    assert {one.radio for one in lab.radiated()} == {"one", "two"}


@pytest.mark.long
def test_an_rtl_sdr_receives_a_lease_from_b210s_on_their_second_channel(tmp_path):
    second = {"one": {"cabled_channel": 1}, "two": {"cabled_channel": 1}}
    radio = {"one": {"channel": 1}, "two": {"channel": 1}, "three": {"correction_ppm": 60}}
    options = {"usrps": ["one", "two"], "models": {"three": "rtl-sdr"}, "radio": radio}
    result, lab = lease(tmp_path, warts=second | {"three": {"ppm": 80}}, **options)
    assert any("PR0, SR0 went over the wire, because three" in remark for remark in result.notes)
    assert load_scenario(tmp_path / "run/scenario.toml").control.transport == "zmq"
    assert [result.details["radios"][name]["channel"] for name in THREE] == [1, 1, 0]
    assert {one.radio for one in lab.radiated()} == {"one", "two"}


@pytest.mark.long
def test_an_rtl_sdr_is_surveyed_and_levelled_and_blamed_only_for_its_crystal(tmp_path):
    path, roles = tmp_path / "lab.toml", {"two": [], "three": []}
    options = {"models": {"two": "limesdr", "three": "rtl-sdr"}, "radio": {"two": DELAY}}
    warts = {"two": {"ppm": 0}, "three": {"ppm": 70}}
    with bench(path, roles, {("two", "three"): 22}, warts=warts, transmit=CAPS, **options):
        rows = sound(path, tmp_path / "links.csv", transmit=True)
        checkup = doctor(path, transmit=True, level=True, want_db=16)
    assert [(row.tx, row.rx) for row in rows] == [("two", "three")]
    assert rows[0].snr_db == pytest.approx(LEASING["two", "three"], abs=1)
    assert [link.snr_db for link in checkup.links if link.band == 0] == [pytest.approx(16, abs=1.5)]
    troubles = {one.topic: one.text for one in checkup.findings if one.level != "ok" and one.topic != "advice"}
    assert list(troubles) == ["offset"]
    assert "three is furthest out, at +70.0 ppm" in troubles["offset"] and "correction_ppm" in troubles["offset"]
    assert sum("is untested" in one.text for one in checkup.findings) == 2


def written(tmp_path, profile="rtl-sdr", entry='roles = "PR0 SR0"'):
    """A lab that is checked, and never opened."""
    (tmp_path / "lab.toml").write_text(
        "[air]\ncarrier_hz = 915e6\nsymbol_rate = 125e3\nband_spacing_hz = 250e3\n"
        "[transmit]\nallowed_hz = [902e6, 928e6]\nmax_gain_db = { b210 = 60 }\n"
        '[radios.a]\nprofile = "b210"\nserial = "A"\nroles = "PT0"\n'
        '[radios.b]\nprofile = "b210"\nserial = "B"\nroles = "ST0"\n'
        f'[radios.c]\nprofile = "{profile}"\nserial = "00000001"\n{entry}\n'
    )
    return load_lab(tmp_path / "lab.toml")


def test_the_timekeeper_and_the_reports_keep_off_a_radio_that_only_receives(tmp_path):
    lab = written(tmp_path)
    places = {"PT0": [0, 0], "PR0": [1, 0], "ST0": [1.5, 0], "SR0": [2, 0]}
    scenario = load_scenario(lab.fit(load_scenario()), {"network.positions": places})
    assert LabWorld(scenario, lab).roles == {"a": ["PT0"], "b": ["ST0", "timekeeper"], "c": ["PR0", "SR0"]}
    with pytest.raises(InputError, match="its radio, c, cannot send the beacon"):
        LabWorld(load_scenario(scenario, {"network.timekeeper": "sr0"}), lab)
    with pytest.raises(InputError, match=r"set control\.transport=zmq"):
        LabWorld(load_scenario(scenario, {"control.transport": "radio"}), lab)
    with pytest.raises(InputError, match="the role PT1, which transmits, and a rtl-sdr can only receive"):
        written(tmp_path, entry='roles = "PR0 PT1"')


def prepared(lab):
    return lab.prepare("c", lab.tuning("c", BandPlan(2, 50e3, 100e3, 915e6), 60), False)[0]


@pytest.mark.parametrize(
    ("profile", "address", "rate"),
    [
        ("rtl-sdr", "driver=rtlsdr", 0.96e6),
        ("limesdr", "driver=lime,module=FX3", 0.65e6),
        ("limesdr-mini", "driver=lime,module=FT601", 0.65e6),
        ("bladerf1", "driver=bladerf", 1.5e6),
    ],
)
def test_each_is_chosen_by_its_serial_at_a_rate_that_it_has(tmp_path, profile, address, rate):
    settings = prepared(written(tmp_path, profile))
    assert (settings.address, settings.sample_rate) == (f"{address},serial=00000001", rate)


@pytest.mark.parametrize(
    ("profile", "entry", "words"),
    [
        ("b200", "channel = 1", "a b200 has only channel 0"),
        ("b210", "channel = 2", "a b210 has channels 0 to 1"),
        ("limesdr-mini", 'clock = "external"', "a limesdr-mini takes internal"),
        ("own.toml", "", "usual_tx_gain_db is missing"),
    ],
)
def test_what_a_model_lacks_is_refused_before_it_is_opened(tmp_path, profile, entry, words):
    (tmp_path / "own.toml").write_text(shipped("profiles")["b210"].read_text().replace("usual_tx_gain_db", "#"))
    with pytest.raises(InputError, match=words):
        prepared(written(tmp_path, profile, entry))


@pytest.mark.parametrize("address", ["driver=plutosdr,uri=ip:127.0.0.1", "driver = plutosdr, hostname = 127.0.0.1"])
@pytest.mark.parametrize("profile", ['profile = "pluto"', ""])
def test_a_pluto_may_be_named_as_soapysdr_does(tmp_path, address, profile):
    (tmp_path / "lab.toml").write_text(f'[radios.a]\n{profile}\naddress = "{address}"')
    lab = load_lab(tmp_path / "lab.toml")
    settings, _ = lab.prepare("a", lab.tuning("a", PLAN, 100), False)
    assert (settings.driver, settings.address) == ("pluto", "ip:127.0.0.1")


def test_a_pluto_that_soapysdr_would_search_for_is_refused(tmp_path):
    (tmp_path / "lab.toml").write_text('[radios.a]\naddress = "driver=plutosdr"')
    lab = load_lab(tmp_path / "lab.toml")
    with pytest.raises(InputError, match="never searches"):
        lab.prepare("a", lab.tuning("a", PLAN, 100), False)
