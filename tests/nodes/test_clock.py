"""Network time on a radio's counter, and when epochs end there."""

import math

import pytest
from support.network import PAPER

from relaylab.nodes.events import Began, Closed, Done
from relaylab.nodes.host.epoch_ends import SETTLE, EpochEnds
from relaylab.nodes.host.host import NetworkClock
from relaylab.nodes.plan import Plan
from relaylab.nodes.requests import Align
from relaylab.sdr import BandPlan
from relaylab.testbed import load_scenario

# A million samples a second, and bands at 999 and 1000 MHz: 0.001 cycles a sample on the control band are 1 ppm.
BANDS = BandPlan(2, 500e3, 1e6, 998.5e6)


def aligned(*requests):
    clock = NetworkClock(BANDS, 100.0)
    for request in requests:
        clock.align(request)
    return clock


def test_a_new_clock_counts_from_its_origin_and_is_not_retuned():
    clock = aligned()
    assert (clock.position(50), clock.time(150), clock.cfo_hz(0), clock.cfo_hz(1)) == (150, 50, 0, 0)


def test_origins_add_up():
    clock = aligned(Align(1000.5), Align(-0.25))
    assert (clock.position(0), clock.step, clock.cfo_hz(1)) == (1100.25, 1, 0)


@pytest.mark.parametrize("ppm", [20, -20])
def test_a_carrier_offset_gives_the_rate_and_every_bands_offset(ppm):
    clock = aligned(Align(0, cfo=ppm / 1000))
    assert [clock.cfo_hz(0), clock.cfo_hz(1)] == pytest.approx([999 * ppm, 1000 * ppm])
    assert clock.position(1e6) == pytest.approx(100 + 1e6 - ppm, abs=1e-3)
    assert clock.time(clock.position(12345.5)) == pytest.approx(12345.5, abs=1e-9)


def test_a_second_beacon_corrects_what_is_left_and_its_origin_is_at_the_old_rate():
    clock = aligned(Align(0, cfo=0.02), Align(1e6, cfo=-0.005))
    assert clock.cfo_hz(1) == pytest.approx(15_000)
    assert [clock.position(0), clock.position(1e6)] == pytest.approx([1e6 + 80, 2e6 + 65], abs=1e-3)


def test_drift_overrides_the_rate_but_not_the_carrier():
    clock = aligned(Align(0, cfo=0.02, drift=5e-6))
    assert clock.position(1e6) == pytest.approx(1e6 + 105, abs=1e-3) and clock.cfo_hz(1) == pytest.approx(20_000)


def test_a_search_shifts_the_carrier_only_for_its_own_window():
    clock = aligned(Align(0, cfo=0.001))
    assert [clock.cfo_hz(1, shift=-0.125), clock.cfo_hz(1)] == pytest.approx([-124_000, 1000])


@pytest.mark.parametrize(
    ("wild", "ppm"), [(Align(0, drift=0.1), 200), (Align(0, drift=-0.1), -200), (Align(0, cfo=0.5), -200)]
)
def test_a_wild_reading_moves_the_rate_by_200_ppm_at_most(wild, ppm):
    assert (aligned(wild).step - 1) * 1e6 == pytest.approx(ppm)


@pytest.fixture(scope="module")
def schedule():
    return Plan(load_scenario("small", PAPER)).schedule


def following(schedule, *events):
    ends = EpochEnds(schedule)
    for event in events:
        ends.follow(event)
    return ends


def test_an_epoch_ends_by_its_longest_schedule_until_it_is_closed(schedule):
    ends = following(schedule, Done(0, epoch=4))
    assert ends.first() == math.inf
    ends.follow(Began(epoch=4, origin=500))
    assert ends.first() == 500 + schedule.end(schedule.max_rounds) + SETTLE
    ends.follow(Closed(3, 0, epoch=4, origin=500))
    assert (ends.first(), ends.pop(), ends.first()) == (500 + schedule.end(3) + SETTLE, 4, math.inf)


def test_an_abandoned_epoch_ends_when_the_next_begins(schedule):
    ends = following(schedule, Began(), Began(epoch=1, origin=7000), Closed(2, 0, epoch=1, origin=7000))
    assert (ends.first(), ends.pop()) == (7000 + SETTLE, 0)
    assert (ends.first(), ends.pop()) == (7000 + schedule.end(2) + SETTLE, 1)


def test_neither_a_lost_timekeeper_nor_a_late_next_epoch_moves_a_closed_epochs_end(schedule):
    ends = following(schedule, Began(), Closed(3, 0))
    ends.lose_timekeeper(9000)
    ends.follow(Began(epoch=1, origin=1e9))
    assert ends.first() == schedule.end(3) + SETTLE


def test_a_timekeeper_lost_in_a_negotiation_leaves_the_others_time_to_finish(schedule):
    ends = following(schedule, Began())
    for position in (9000, 20_000):
        ends.lose_timekeeper(position)
        assert ends.first() == 9000 + schedule.end(schedule.countdown + 1)
