"""Paced devices, their links, and what a driver measures of them, with a virtual clock in place of the wall's."""

import math
from dataclasses import replace

import pytest
from support.clock import VirtualClock
from support.radios import IMPAIRMENTS, PLAN, RATE, add_device, settings_for

from relaylab.sdr import Channel, RadioError, open_radio
from relaylab.sdr.drivers.pace import Pace
from relaylab.sdr.virtual import VirtualLab, Warts
from relaylab.sdr.virtual.barrier import Pacer
from relaylab.sdr.virtual.device import Cable

TIMED = (
    "virtual.barrier",
    "virtual.device",
    "drivers.pace",
    "drivers.pluto_streams",
    "drivers.soapy",
    "drivers.soapy_streams",
)


@pytest.fixture
def clock(monkeypatch):
    return VirtualClock(monkeypatch, *(f"sdr.{name}" for name in TIMED))


@pytest.fixture
def lab(clock, monkeypatch):
    """Time passes only while somebody sleeps, or waits for the air."""

    def wait(pacer, device, ready, patience_s=None):
        pacer.catch_up()
        while not ready():
            clock.now += pacer.medium.seconds - pacer.now() + 1e-9
            pacer.catch_up()
        return True

    monkeypatch.setattr(Pacer, "_tick", lambda pacer: None)
    monkeypatch.setattr(Pacer, "wait", wait)
    with VirtualLab(PLAN, Channel(["a"], PLAN.bands, 0.0, "none"), IMPAIRMENTS, 1, RATE, paced=True) as lab:
        yield lab


def test_a_paced_air_follows_the_clock_and_gives_up_what_it_cannot_catch_up(clock, lab, caplog):
    clock.sleep(0.4)
    lab._barrier.catch_up()
    assert lab.seconds == pytest.approx(0.4, abs=0.003) and not caplog.text
    clock.sleep(2)
    lab._barrier.catch_up()
    assert lab.seconds == pytest.approx(0.4, abs=0.006) and "fell 2.0 s behind" in caplog.text


def test_both_directions_queue_for_one_cable():
    cable = Cable(lambda: 0.0, mib_s=2, round_trip_ms=1)
    assert [cable.book(2**20, at) for at in (0, 0.1, 3)] == [0.5, 1.0, 3.5] and cable.backlog_s(3.25) == 0.25


def test_a_plutos_link_is_measured_without_sending(lab, pluto_library):
    lab.add_pluto("a", Warts(link_mib_s=12, round_trip_ms=2))
    before = lab.radiated()
    with open_radio(settings_for(lab)) as radio:
        # Opening it has only ended the leak that it had from power-up.
        assert not radio.lockstep and [replace(one, end_s=math.inf) for one in lab.radiated()] == before
        assert (radio.readback["link_mib_s"], radio.readback["round_trip_ms"]) == (12, 2)


def test_a_pluto_whose_link_is_too_slow_is_refused_with_the_figures(lab, pluto_library):
    lab.add_pluto("a", Warts(link_mib_s=3))
    with pytest.raises(RadioError, match=r"2 MS/s, which is 7\.6 MiB/s, and its link was measured at 3"):
        open_radio(settings_for(lab))


@pytest.mark.parametrize(("mib_s", "key", "found"), [(10, "link_mib_s", 10), (None, "link_at_least_mib_s", 30.5)])
def test_a_usrps_link_is_tried_at_a_higher_rate(lab, soapy_module, mib_s, key, found):
    lab.add_usrp("a", Warts(link_mib_s=mib_s))
    with open_radio(settings_for(lab, try_link=True)) as radio:
        assert radio.readback[key] == pytest.approx(found, rel=0.05) and radio.sample_rate == RATE


@pytest.mark.parametrize("kind", ["limesdr", "bladerf2"])
def test_a_round_trip_is_timed_on_opening(lab, soapy_module, kind):
    add_device(lab, kind, "a", Warts(round_trip_ms=2))
    with open_radio(settings_for(lab)) as radio:
        assert (radio.readback["round_trip_ms"], radio.sample_rate) == (2, RATE)


def test_a_stall_is_told_from_when_samples_arrive_and_the_device_goes_on_meanwhile(clock):
    pace = Pace(1e6)
    for at_s, index in ((0.011, 10_000), (0.020, 20_000), (0.230, 30_000)):
        clock.now = at_s
        pace.arrived(index)
    assert pace.worst_stall_s == pytest.approx(0.2) and pace.position() == pytest.approx(230_000, abs=1)
