"""A follower keeps time by scripted beacons. No samples are made: a window is the list of what decodes in it."""

from dataclasses import replace
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pytest
from support.network import BRIEF, PAPER

from relaylab.control_channel.codec import Beacon, Report
from relaylab.control_channel.seal import ANYWHERE, Place, Seal
from relaylab.modem import Reception
from relaylab.nodes.events import Done, Event, Missed, Rejected, Skipped, Spent, Synced
from relaylab.nodes.host.host import Host, NetworkClock, band_plan
from relaylab.nodes.plan import Plan
from relaylab.nodes.receiver import ControlReceiver
from relaylab.nodes.requests import Align, Listen, Send
from relaylab.nodes.roles.follower import Follower
from relaylab.nodes.schedules.frames import GUARD
from relaylab.testbed import load_scenario

START, ROUNDS, INCARNATION = 12_345.25, 3, 7


class Decoded:
    """Stands in for the beacon's format."""

    def search(self, receptions, width):
        return [reception for reception in receptions if abs(reception.cfo) <= width]

    def receive(self, receptions, width):
        return next(iter(self.search(receptions, width)), None)


class ListReceiver(ControlReceiver):
    def centred_power(self, receptions):
        return sum(np.cos(2 * np.pi * reception.cfo) for reception in receptions)


class Idler(Follower):
    """Does nothing in an epoch, and loses track of those in `confusing`."""

    confusing = ()

    def __init__(self, name, plan, first_epoch=0):
        super().__init__(name, plan.schedule, plan.control, first_epoch, plan.phy)

    def take_part(self):
        yield self.wait(self.schedule.negotiation(0).at)
        return None if self.epoch in self.confusing else ROUNDS


class OnAir(NamedTuple):
    position: float
    packet: bytes


class Bench:
    """A timekeeper whose carrier is `cfo` cycles a sample above the radio's, and whose samples last `step` of its."""

    def __init__(self, epochs, cfo=0.0, step=1.0, first_epoch=0, settings=BRIEF):
        scenario = load_scenario("small", PAPER | settings, epochs=epochs)
        self.plan, self.cfo, self.step = Plan(scenario), cfo, step
        self.schedule = schedule = self.plan.schedule
        schedule.beacons = [slot._replace(format=Decoded()) for slot in schedule.beacons]
        self.role, self.clock = Idler("PR0", self.plan, first_epoch), NetworkClock(band_plan(scenario), 0.0)
        self.role.receiver = ListReceiver()
        self.air, self.events, self.aligns = [], [], []

    def origin(self, epoch):
        return START + epoch * self.schedule.end(ROUNDS) * self.step

    def beacons(self, *epochs, copies=(0, 1), late=0.0, says=None, seal=None):
        for epoch in epochs:
            for copy in copies:
                slot, body = self.schedule.beacons[copy], Beacon(INCARNATION, epoch if says is None else says, copy)
                packet = (seal or self.plan.control.seal).close(Beacon.KIND, body.pack(), ANYWHERE, slot.size)
                self.air.append(OnAir(self.origin(epoch) + (slot.at + GUARD) * self.step + late, packet))
        return self

    def window(self, listen):
        assert listen.band == self.plan.control_band
        assert self.clock.position(listen.at) < self.origin(self.plan.epochs + 1), "it never found the beacon"
        cfo = self.cfo - self.clock.cfo_hz(listen.band, listen.shift) / self.plan.band_rate
        last = listen.count - (self.schedule.beacons[0].end - 2 * GUARD)
        heard = (Reception(packet, self.clock.time(at) - listen.at, cfo, 12.34) for at, packet in self.air)
        return [reception for reception in heard if 0 <= reception.start <= last]

    def run(self):
        steps, answer = self.role.steps(), None
        while True:
            try:
                request = steps.send(answer)
            except StopIteration:
                return self
            answer = self.window(request) if isinstance(request, Listen) else None
            if isinstance(request, Align):
                self.clock.align(request)
                self.aligns.append(request)
            elif isinstance(request, Event):
                self.events.append(replace(request, origin=self.clock.origin))

    def told(self, kind):
        return [event for event in self.events if isinstance(event, kind)]

    def states(self):
        return ", ".join(f"{event.state} {event.epoch}" for event in self.told(Synced))

    def errors(self):
        """How late its idea of each epoch's start was, in samples."""
        return [event.origin - self.origin(event.epoch) for event in self.told(Done)]


def on_time(epochs):
    return pytest.approx([0] * epochs, abs=1e-3)


@pytest.mark.parametrize("copies", [(0, 1), (0,), (1,)])
def test_either_copy_of_the_beacon_gives_the_epochs_start(copies):
    bench = Bench(3).beacons(0, 1, 2, copies=copies).run()
    assert bench.states() == "searching 0, locked 0, locked 1, locked 2" and not bench.told(Missed)
    assert bench.errors() == on_time(3)
    assert {(e.node, e.incarnation, e.snr_db) for e in bench.told(Synced)[1:]} == {("PR0", INCARNATION, 12.3)}


def test_a_latecomer_takes_the_epoch_from_the_beacon():
    bench = Bench(4).beacons(2, 3).run()
    assert bench.states() == "searching 0, locked 2, locked 3" and bench.errors() == on_time(2)


@pytest.mark.parametrize("cfo", [0.03, -0.03, 0.2, -0.2])
def test_a_distant_oscillator_is_found_and_its_carrier_gives_its_rate(cfo):
    settings = BRIEF | {"channel.oscillator_ppm": 25, "air.carrier_hz": 2.4e9, "air.symbol_rate": 125e3}
    bands = band_plan(load_scenario("small", settings))
    faster = cfo * bands.band_rate / (bands.carrier_hz + bands.offsets_hz[-1])
    bench = Bench(3, cfo, 1 / (1 + faster), settings=settings).beacons(0, 1, 2).run()
    assert len(bench.plan.phy.searches) > 1 and bench.states() == "searching 0, locked 0, locked 1, locked 2"
    assert bench.clock.cfo_hz(bench.plan.control_band) == pytest.approx(cfo * bands.band_rate)
    assert bench.errors() == pytest.approx([0] * 3, abs=0.01) and not any(align.drift for align in bench.aligns)


class Counting(ControlReceiver):
    searches = 0

    def search(self, packet, samples, max_cfo):
        self.searches += 1
        return super().search(packet, samples, max_cfo)


@pytest.mark.parametrize(
    ("symbol_rate", "cfo", "searches"), [(125e3, 0.18, 1), (125e3, -0.02, 1), (50e3, 0.4, 2), (50e3, -0.3, 2)]
)
def test_only_the_beacons_own_shift_is_searched_and_those_a_symbol_rate_from_it(symbol_rate, cfo, searches):
    settings = {"channel.oscillator_ppm": 25, "air.carrier_hz": 915e6, "air.symbol_rate": symbol_rate}
    plan = Plan(load_scenario("small", settings))
    slot, role = plan.schedule.beacons[0], Idler("PR0", plan)
    role.receiver = Counting()
    burst = slot.format.modulate(
        plan.control.seal.close(Beacon.KIND, Beacon(INCARNATION, 0, 0).pack(), ANYWHERE, slot.size)
    )
    heard = 0.01 * np.random.default_rng(0).standard_normal(4 * slot.end, np.float32).view(np.complex64)
    heard[1000 : 1000 + len(burst)] += burst
    steps = role.search(0, slot.end)
    request = next(steps)
    while isinstance(request, Listen):
        # What the band's filter leaves at this shift.
        spectrum = np.fft.fft(heard) * (np.abs(np.fft.fftfreq(len(heard)) + cfo - request.shift) < 0.45)
        turns = np.exp(2j * np.pi * (cfo - request.shift) * np.arange(len(heard)))
        request = steps.send((np.fft.ifft(spectrum) * turns).astype(np.complex64))
    assert request.cfo == pytest.approx(cfo, abs=1e-4)
    assert role.receiver.searches == searches < len(plan.phy.searches)


def test_it_coasts_on_time_through_three_missed_beacons_again_and_again():
    bench = Bench(9).beacons(0, 4, 8).run()
    assert [event.state for event in bench.told(Synced)[1:]] == 2 * ["locked", *["coasting"] * 3] + ["locked"]
    assert [(event.what, event.epoch) for event in bench.told(Missed)] == [("beacon", n) for n in (1, 2, 3, 5, 6, 7)]
    assert bench.errors() == on_time(9)


def test_after_a_fourth_it_takes_no_part_until_it_finds_the_beacon_wherever_that_is():
    bench = Bench(7).beacons(0).beacons(6, late=5000).run()
    assert bench.states() == "searching 0, locked 0, coasting 1, coasting 2, coasting 3, searching 4, locked 6"
    assert [event.epoch for event in bench.told(Done)] == [0, 1, 2, 3, 6]
    assert bench.errors() == pytest.approx([0, 0, 0, 0, 5000], abs=1e-3)


def test_it_does_not_coast_so_long_that_it_might_wander_out_of_the_guard():
    # Half a ppm fills half the guard in GUARD million samples: more than two of these epochs, and less than four.
    bench = Bench(4, settings={"frame.symbols": 100_000, "frame.per_epoch": round(GUARD * 1e6 / 3 / 200_000)})
    assert bench.beacons(0, 3).run().states() == "searching 0, locked 0, coasting 1, searching 2, locked 3"


@pytest.mark.parametrize("late", [6.0, -6.0])
@pytest.mark.parametrize("coasts", [0, 1])
def test_drift_that_the_carrier_does_not_show_is_learned_from_the_beacons_timing(late, coasts):
    bench = Bench(5)
    bench.step = 1 + late / ((1 + coasts) * bench.schedule.end(ROUNDS))
    bench.beacons(0, 1 + coasts).run()
    assert [align.drift for align in bench.aligns if align.drift] == pytest.approx([bench.step - 1], rel=1e-3)
    assert bench.errors() == pytest.approx([0, -late / 2 * coasts, 0, 0, 0], abs=0.02)


def test_a_beacons_jitter_moves_the_origin_and_not_the_rate():
    bench = Bench(3).beacons(0).beacons(1, late=1.5).run()
    assert bench.clock.step == 1 and bench.errors() == pytest.approx([0, 1.5, 1.5], abs=1e-3)


def test_an_old_beacon_is_not_followed():
    bench = Bench(3).beacons(0, 2).beacons(1, says=0, late=5).run()
    assert bench.states() == "searching 0, locked 0, coasting 1, locked 2" and bench.errors() == on_time(3)


def test_a_restarted_node_follows_no_beacon_from_before_its_first_epoch():
    assert Bench(3, first_epoch=2).beacons(0, 1, 2).run().states() == "searching 2, locked 2"


def test_another_labs_beacon_is_rejected():
    bench = Bench(2).beacons(0).beacons(1, seal=Seal(b"the lab next door"), late=5).run()
    assert bench.states() == "searching 0, locked 0, coasting 1" and bench.errors() == on_time(2)
    assert [(event.slot, event.epoch) for event in bench.told(Rejected)] == [("beacon", 1)] * 2


def test_a_node_that_lost_track_of_a_negotiation_searches_for_the_next_beacon():
    bench = Bench(3).beacons(0, 1, 2)
    bench.role.confusing = (1,)
    assert bench.run().states() == "searching 0, locked 0, locked 1, searching 1, locked 2"
    assert [(event.what, event.epoch) for event in bench.told(Missed)] == [("end of the negotiation", 1)]
    assert bench.errors() == on_time(3)


def only_request(steps, answer):
    """The one thing that these steps ask for, and what they return after this answer."""
    request = next(steps)
    with pytest.raises(StopIteration) as end:
        steps.send(answer)
    return request, end.value.value


@pytest.mark.parametrize("taken", [True, False])
def test_a_role_learns_whether_its_burst_left(taken):
    role, burst = Bench(1).role, np.ones(8, np.complex64)
    slot = role.schedule.reports("PR0")[0]
    request, left = only_request(role.send(0, slot.at, burst, "own"), taken)
    spent = Spent("data", 8 / role.schedule.band_rate, True, node="PR0")
    assert request == Send(0, slot.at + GUARD, burst, 0, "own", spends=spent) and left is taken
    request, left = only_request(role.say(Report.KIND, Report((1.0, 2.0)).pack(), slot, "report"), taken)
    assert (request.band, request.at, request.slot) == (role.schedule.control_band, slot.at + GUARD, "report")
    assert left is taken


def test_a_burst_that_is_less_than_a_turnaround_ahead_is_skipped():
    role, burst = Bench(1).role, np.ones(8, np.complex64)
    role.now = 1000
    at = 1000 + role.schedule.turnaround - GUARD
    assert only_request(role.send(0, at - 1, burst, "own"), None) == (Skipped("own", node="PR0"), False)
    assert isinstance(next(role.send(0, at, burst, "own")), Send)


def test_the_front_end_tells_a_role_what_its_radio_said_of_each_burst():
    left, unsent, answers = [], [], iter([True, False, True])

    class Sender(Idler):
        def live(self, interrupted):
            for slot in ("first", "second", "third"):
                left.append((yield from self.send(0, self.schedule.turnaround, np.ones(8, np.complex64), slot)))

    scenario = load_scenario("small")
    port = SimpleNamespace(now=0.0, generation=0, write=lambda *burst: next(answers))
    roles, told = [Sender("PT0", Plan(scenario))], []
    Host(
        port, band_plan(scenario), roles, told.append, unsent=lambda name, send: unsent.append((name, send.slot))
    ).run()
    assert left == [True, False, True] and unsent == [("PT0", "second")]
    assert [event.energy for event in told] == [8 / 250e3] * 2


def test_packets_dropped_on_purpose_are_the_same_whatever_the_last_bit_of_their_numbers():
    plan = Plan(load_scenario("small", {"control.extra_loss": 0.3}))

    def kept(body, place):
        with pytest.raises(StopIteration) as opened:
            next(
                Idler("PR0", plan).open(
                    Report.KIND, plan.control.seal.close(Report.KIND, body, place, 16), place, "report"
                )
            )
        return opened.value.value is not None

    one, other = ([kept(body, Place(0, 0, slot)) for slot in range(1, 401)] for body in (b"\0", b"\1"))
    assert one == other and np.mean(one) == pytest.approx(0.7, abs=0.06)
