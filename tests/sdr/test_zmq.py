"""The ZeroMQ convention, and flowgraphs that break it."""

import socket
import time

import numpy as np
import pytest
from support.flowgraphs import Echo, address_at, zmq_settings
from support.ports import free_ports
from support.radios import PERMIT, newest, noise_burst, record

from relaylab.sdr import RadioError, SettingsError, find_driver, open_radio
from relaylab.sdr.drivers import zmq as zmq_radio
from relaylab.sdr.drivers.opening import check_settings, silence_radio
from relaylab.sdr.errors import AirError


@pytest.fixture
def impatient(monkeypatch):
    for name, seconds in {"NAMED_S": 0.5, "NEVER_ASKED_S": 1.0, "STALLED_S": 1.0}.items():
        monkeypatch.setattr(zmq_radio, name, seconds)


def read_on(radio):
    for _ in range(1000):
        radio.read()


@pytest.mark.parametrize(
    "style",
    [
        {"request": b"\xff"},
        {"request": 777},
        {"request": 2**32 - 1, "lengths": (0, 1, 10**6, 13)},
        {"held_back": 50_000},
    ],
    ids=str,
)
def test_samples_return_exactly_and_at_their_index_however_they_are_cut(style):
    with Echo(noise=0, **style) as echo, open_radio(zmq_settings(echo.port), PERMIT) as radio:
        now, burst = newest(radio), noise_burst(30_000)
        assert radio.send(now + radio.lead, burst)
        heard = record(radio, now, now + 2 * radio.lead)
        assert np.array_equal(heard, np.pad(burst, (radio.lead, len(heard) - radio.lead - len(burst))))
        assert not any(radio.faults().values())
    assert style.get("request") != 777 or max(echo.fetched) == 777


def test_gains_scale_the_samples():
    with Echo(noise=0) as echo, open_radio(zmq_settings(echo.port, tx_gain_db=-26, rx_gain_db=6), PERMIT) as radio:
        now, burst = newest(radio), noise_burst()
        radio.send(now + radio.lead, burst)
        heard = record(radio, now, now + 2 * radio.lead)[radio.lead :][: len(burst)]
        assert np.allclose(heard, burst / 10, atol=1e-6)


def test_the_air_waits_for_a_slow_user():
    with Echo(noise=0) as echo, open_radio(zmq_settings(echo.port), PERMIT) as radio:
        now, burst = newest(radio), noise_burst()
        time.sleep(5 * radio.settings.turnaround_s)
        assert sum(echo.fetched) <= now + radio.lead and radio.send(now + radio.lead, burst)
        assert np.array_equal(record(radio, now, now + 2 * radio.lead)[radio.lead :][: len(burst)], burst)


def test_a_listening_radio_sends_zeros_so_that_the_air_goes_on():
    with Echo(noise=0) as echo, open_radio(zmq_settings(echo.port)) as radio:
        now = newest(radio)
        assert not radio.send(now + radio.lead, noise_burst())
        assert not record(radio, now, now + 2 * radio.lead).any()


@pytest.mark.parametrize(
    "end",
    [
        "tcp://*:2000",
        "tcp://0.0.0.0:2000",
        "tcp://192.0.2.1:2000",
        "tcp://[::]:2000",
        "tcp://127.0.0.1.example:2000",
        "tcp://lo:2000",
        "ipc://air",
        "udp://127.0.0.1:2000",
        "tcp://127.0.0.1",
        "tcp://127.0.0.1:*",
        "",
    ],
)
@pytest.mark.parametrize("form", ["tx={},rx=tcp://127.0.0.1:2001", "tx=tcp://127.0.0.1:2001,rx={}"])
def test_only_loopback_is_allowed(form, end):
    """Checking opens no socket."""
    with pytest.raises(SettingsError, match=r"^a: .x=.* is not a TCP port on loopback"):
        check_settings(zmq_settings(0, address=form.format(end)), None)


@pytest.mark.parametrize(
    ("address", "words"),
    [
        (" ", "never searches"),
        ("tx=tcp://127.0.0.1:2000", "tx and rx once each"),
        (address_at(2000) + ",rx=tcp://127.0.0.1:2003", "tx and rx once each"),
        (address_at(65535), "from 1 to 65535"),
        (address_at(0), "from 1 to 65535"),
    ],
)
def test_a_malformed_address_is_refused(address, words):
    with pytest.raises(SettingsError, match=words):
        check_settings(zmq_settings(0, address=address), None)


def test_an_address_may_have_other_separators_and_case():
    written = " RX = TCP://LocalHost:2001 ; tx=tcp://127.0.0.1:2000,"
    assert find_driver("zmq").address_of(written, None, "", False) == address_at(2000)


def test_an_absent_flowgraph_is_named_and_the_port_is_freed(monkeypatch):
    monkeypatch.setattr(zmq_radio, "CONNECT_S", 0.2)
    port = free_ports(2)
    for _ in range(2):
        with pytest.raises(AirError, match=f"^a: no flowgraph answers at {address_at(port)}; start it"):
            open_radio(zmq_settings(port))


def test_a_taken_port_is_named_and_does_not_hinder_silencing():
    port = free_ports(2)
    with socket.create_server(("127.0.0.1", port)):
        with pytest.raises(RadioError, match=f"^a: cannot listen on tcp://127.0.0.1:{port} .*in use"):
            open_radio(zmq_settings(port))
        silence_radio(zmq_settings(port), PERMIT)


def test_a_dead_flowgraph_is_named():
    with Echo() as echo, open_radio(zmq_settings(echo.port)) as radio:
        newest(radio)
        echo.__exit__()
        with pytest.raises(AirError, match=f"^a: the flowgraph at tcp://127.0.0.1:{echo.port + 1} has gone"):
            read_on(radio)


@pytest.mark.parametrize(
    ("style", "faults", "why"),
    [
        ({}, {"stalled": True}, "waits for another radio"),
        ({}, {"reply": [b""]}, "waits for another radio"),
        ({"held_back": 53_000}, {}, "holds back over 52,520 samples"),
        ({"request": None}, {}, "never asked"),
    ],
)
def test_a_stalled_flowgraph_is_named_and_then_given_up(impatient, caplog, style, faults, why):
    with Echo(**style) as echo, open_radio(zmq_settings(echo.port)) as radio:
        vars(echo).update(faults)
        with pytest.raises(AirError, match=f"^a: the flowgraph at tcp://127.0.0.1:{echo.port + 1} has stalled.*{why}"):
            read_on(radio)
    assert f"{echo.port + 1} has stalled: no samples for 0.5 s" in caplog.text


def test_a_pause_is_named_and_loses_nothing(monkeypatch, caplog):
    monkeypatch.setattr(zmq_radio, "NAMED_S", 0.2)
    with Echo() as echo, open_radio(zmq_settings(echo.port)) as radio:
        echo.stalled = True
        while "has stalled" not in caplog.text:
            assert not len(radio.read().samples)
        echo.stalled = False
        assert newest(radio) == radio.max_chunk and not any(radio.faults().values())


@pytest.mark.parametrize(
    ("reply", "words"),
    [
        ([bytes(19 + 80)], "99 bytes, which is not one frame of complex64.*Pass Tags"),
        ([bytes(8), bytes(16)], r"8 \+ 16 bytes"),
        ([np.array([1, np.nan], np.complex64).tobytes()], "not finite"),
    ],
)
def test_a_bad_reply_is_named(reply, words):
    with Echo() as echo, open_radio(zmq_settings(echo.port)) as radio:
        echo.reply = reply
        with pytest.raises(AirError, match=f"^a: the flowgraph at tcp://127.0.0.1:{echo.port + 1} sent .*{words}"):
            read_on(radio)


def test_a_bad_request_is_named():
    with (
        Echo(request=b"samples") as echo,
        open_radio(zmq_settings(echo.port)) as radio,
        pytest.raises(AirError, match=f"^a: a request at tcp://127.0.0.1:{echo.port} has 7 bytes"),
    ):
        read_on(radio)


def test_a_flowgraph_that_never_fetches_a_burst_is_named():
    with Echo(request=None) as echo, open_radio(zmq_settings(echo.port), PERMIT) as radio:
        echo.reply = [np.full(100_000, 3 - 0.5j, np.complex64).tobytes()]
        now = newest(radio)
        assert set(record(radio, now, now + 1)[:100]) == {1 - 0.5j}
        radio.send(newest(radio) + radio.lead, noise_burst())
        with pytest.raises(AirError, match=f"runs on without what this radio sends.*:{echo.port},"):
            read_on(radio)
