"""Lab files, the limits on transmitting, and who may command a node."""

import json
import re
import tomllib

import pytest
import tomli_w
import zmq
import zmq.auth
from hypothesis import given
from hypothesis import strategies as st
from support.labs import BRIEF, bench, node
from support.network import assert_refused
from support.ports import free_ports

from relaylab.lab.files.lab import load_lab
from relaylab.lab.files.schema import Profile
from relaylab.scenario.loading import shipped
from relaylab.testbed import InputError, init, load_scenario, make_keys, run, serve_node
from relaylab.testbed.on_radios import LabWorld


def edit(path, change):
    data = tomllib.loads(path.read_text(encoding="utf-8"))
    change(data)
    path.write_text(tomli_w.dumps(data), encoding="utf-8")


@pytest.mark.parametrize("name", shipped("profiles"))
def test_profiles_agree_with_themselves(name):
    profile = Profile.model_validate(tomllib.loads(shipped("profiles")[name].read_text(encoding="utf-8")))
    assert profile.tx_gain_db[0] <= profile.usual_tx_gain_db <= profile.tx_gain_db[1]
    assert profile.rx_gain_db[0] <= profile.usual_rx_gain_db <= profile.rx_gain_db[1]
    assert profile.frequency_hz[0] < 915e6 < (1.7e9 if name == "rtl-sdr" else 2.48e9) < profile.frequency_hz[1]


@pytest.mark.parametrize("name", shipped("labs"))
def test_a_shipped_lab_names_no_device_until_it_is_filled_in(tmp_path, name):
    path = init(tmp_path / name)
    lab = load_lab(path)
    if lab.radiates:
        with pytest.raises(InputError, match="never searches"):
            LabWorld(lab.fit(load_scenario()), lab)
    # Making the world checks everything and opens nothing.
    path.write_text(re.sub(r"(?m)^# (address|serial|allowed_hz) =", r"\1 =", path.read_text(encoding="utf-8")), "utf-8")
    if lab.file.hosts:
        make_keys(path)
    lab = load_lab(path)
    assert len(LabWorld(lab.fit(load_scenario()), lab).roles) == len(lab.file.radios)


@pytest.mark.parametrize(
    ("profile", "arguments", "rate"),
    [("n210", "type=usrp2", 100e6 / 12), ("x310", "type=x300", 200e6 / 26), ("b200", "type=b200", 7.4e6)],
)
def test_usrps_are_chosen_without_a_search_at_the_lowest_rate_that_they_have(tmp_path, profile, arguments, rate):
    from relaylab.sdr import BandPlan

    def prepared(entry):
        (tmp_path / "lab.toml").write_text(f'[radios.a]\nprofile = "{profile.upper()}"\nserial = 31415\n{entry}')
        lab = load_lab(tmp_path / "lab.toml")
        return lab.prepare("a", lab.tuning("a", BandPlan(3, 500e3, 1e6, 2.4e9), 20), False)[0]

    if networked := profile != "b200":
        with pytest.raises(InputError, match="needs its IP address"):
            prepared("")
    settings = prepared('address = "127.0.0.1"' * networked)
    assert settings.address == f"driver=uhd,{arguments},{'addr=127.0.0.1,' * networked}serial=31415"
    assert settings.sample_rate == pytest.approx(rate)


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (lambda lab: None, (), "add --transmit"),
        (lambda lab: lab["air"].update(carrier_hz=927.9e6), ("--transmit",), "outside transmit.allowed_hz"),
        (lambda lab: lab["transmit"].pop("allowed_hz"), ("--transmit",), "outside transmit.allowed_hz"),
        (lambda lab: lab["radios"]["three"].update(tx_gain_db=-5), ("--transmit",), "over the cap"),
        (lambda lab: lab["transmit"].pop("max_gain_db"), ("--transmit",), "state a gain cap"),
        (lambda lab: None, ("--transmit", "--set", "air.carrier_hz=2.4e9"), "outside transmit.allowed_hz"),
        (lambda lab: None, ("--transmit", "--set", "air.band_spacing_hz=3e6"), "sample rate"),
        (lambda lab: None, ("--transmit", "--set", "network.secondaries=2"), "no radio with the role SR1"),
        (lambda lab: lab["radios"]["one"].update(roles=["PT0", "SR1"]), ("--transmit",), "SR1 has no partner"),
        (lambda lab: lab["radios"]["one"].update(roles=["ST0"]), ("--transmit",), "repeats the role ST0"),
        (lambda lab: lab["radios"]["one"].update(adress=""), ("--transmit",), "did you mean radios.one.address"),
        (lambda lab: lab["radios"]["one"].update(profile="airspy"), ("--transmit",), "pluto"),
    ],
)
def test_a_refused_run_never_reaches_a_device(cli, tmp_path, change, options, cause):
    with bench(tmp_path / "lab.toml", usrps=["two"]) as lab:
        edit(tmp_path / "lab.toml", change)
        assert_refused(cli("run", "--lab", "lab.toml", *options), cause)
        assert not any(device.log or device.samples_sent for device in lab.devices.values())
    assert not (tmp_path / "runs").exists()


def test_a_lab_file_as_people_save_it(tmp_path):
    text = shipped("labs")["bench"].read_text(encoding="utf-8")
    clean = load_lab(shipped("labs")["bench"]).file
    typed = (
        text.replace('["PR0", "SR0"]', '"pr0, sr0"')
        .replace("[emulation]", "[Emulation]")
        .replace("[[902e6, 928e6]]", "[902e6, 928e6]")
    )
    for data in (text.replace("\n", "\r\n").encode("utf-8-sig"), text.encode("utf-16"), typed.encode()):
        (tmp_path / "lab.toml").write_bytes(data)
        assert load_lab(tmp_path / "lab.toml").file == clean


@given(st.data())
def test_a_mangled_lab_file_is_read_or_gives_a_typed_error(tmp_path_factory, data):
    text = shipped("labs")["two-hosts"].read_bytes()
    at, path = data.draw(st.integers(300, len(text))), tmp_path_factory.getbasetemp() / "mangled.toml"
    path.write_bytes(text[:at] + data.draw(st.binary(max_size=8)) + text[at + data.draw(st.integers(0, 30)) :])
    try:
        assert load_lab(path).file.radios
    except ValueError as error:
        assert error.exit_code == 2


@pytest.mark.long
@pytest.mark.parametrize("trouble", ["no --transmit", "own cap", "other code", "no code"])
def test_a_node_keeps_to_its_own_limits_and_code(tmp_path, pluto_library, trouble):
    path, theirs = tmp_path / "lab.toml", tmp_path / "theirs.toml"
    for name in ("mine", "other"):
        (tmp_path / f"{name}.py").write_text(f"def decide(market):\n    return []  # {name}\n")
    options = ["--transmit"] * (trouble != "no --transmit")
    options += ["--code", "other.py:decide" if trouble == "other code" else "mine.py:decide"] * (trouble != "no code")
    cause = {"no --transmit": "may not transmit", "own cap": "over the cap"}.get(trouble, "does not have the same file")
    with bench(path, hosts=dict.fromkeys(("one", "two", "three"), "away")) as lab:
        theirs.write_bytes(path.read_bytes())
        edit(theirs, lambda data: data["transmit"]["max_gain_db"].update(pluto=-50 if trouble == "own cap" else -10))
        settings = BRIEF | {"market.algorithm": f"{tmp_path / 'mine.py'}:decide"}
        with node(theirs, "away", *options), pytest.raises(InputError, match=cause):
            run(None, settings, lab=path, transmit=True, out=tmp_path / "run")
        assert not any(device.log for device in lab.devices.values())


def lab_with_host(tmp_path, address):
    (tmp_path / "lab.toml").write_text(
        f'[hosts.far]\naddress = "{address}"\n[radios.a]\nprofile = "pluto"\nhost = "far"\naddress = "ip:127.0.0.1:1"'
    )
    return tmp_path / "lab.toml"


def test_a_node_does_not_listen_beyond_loopback_without_keys(tmp_path, monkeypatch):
    monkeypatch.setattr(zmq.Socket, "bind", lambda self, address: pytest.fail(f"it bound {address}"))
    with pytest.raises(InputError, match="relaylab keys"):
        serve_node(lab_with_host(tmp_path, "tcp://192.0.2.1:5600"))


def test_only_a_listed_key_gets_an_answer_and_nonsense_does_no_harm(cli, tmp_path):
    address = f"tcp://127.0.0.1:{free_ports(1)}"
    path = lab_with_host(tmp_path, address)
    assert set(json.loads(cli("keys", path, "--json").stdout)) == {"controller", "far"}
    listed = zmq.auth.load_certificate(tmp_path / "keys/controller.key_secret")
    make_keys(path)
    assert zmq.auth.load_certificate(tmp_path / "keys/controller.key_secret") == listed

    with node(path, "far"), zmq.Context() as context:

        def client(keys, *messages):
            dealer = context.socket(zmq.DEALER)
            dealer.linger = 0
            if keys:
                dealer.curve_publickey, dealer.curve_secretkey = keys
                dealer.curve_serverkey = zmq.auth.load_certificate(tmp_path / "keys/far.key")[0]
            dealer.connect(address)
            for message in messages:
                dealer.send(message)
            return dealer

        alive = b'{"op": "alive"}'
        with client(None, alive) as plain, client(zmq.curve_keypair(), alive) as stranger:
            with client(listed, b"\xff", b"[]", alive, b'{"op": "open"}', alive) as ours:
                answers = [json.loads(ours.recv_multipart()[1])["kind"] for _ in range(5) if ours.poll(30_000)]
            assert answers == ["failed", "failed", "alive", "failed", "alive"]
            assert not plain.poll(500) and not stranger.poll(500)
