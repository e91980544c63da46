"""Steps every radio's front end in order of true time, and tells the scorer what really happened."""

import heapq
import math
from collections import defaultdict
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack
from functools import partial

from ...channels.geometry import timekeeper_node
from ...channels.scenario_events import Course, Source
from ...control_channel.wire import LocalWire
from ...estimation.snr import to_db
from ...nodes.events import Began, Event
from ...nodes.host.epoch_ends import SETTLE, EpochEnds
from ...nodes.host.host import Host, Wrap, band_plan, impairments, make_role, unwrapped
from ...nodes.plan import Plan
from ...nodes.requests import Request, Send, Steps, intercept
from ...results.epoch_events import Burst
from ...results.events import FaultsCounted
from ...results.experiment import Experiment
from ...scenario.keys import Scenario
from ...scenario.network import roles_at
from ...sdr import Air, Channel
from ...sdr.air.air import AirPort, Interferer, add_interferer

Switch = tuple[float, str, float]
"""A true time, a radio, and for how long it goes off; 0 switches it on."""


class Staging:
    def __init__(self, course: Course, plan: Plan, air: Air) -> None:
        self._course, self._air = course, air
        self._zero_s, self._settle_s = plan.schedule.first_beacon / plan.band_rate, SETTLE / plan.band_rate
        self.absent_at_first = [node for node, periods in course.away.items() if periods[0].start == -math.inf]
        self.timed_switches: list[Switch] = []
        self._by_epoch = defaultdict[float, list[tuple[str, float]]](list)
        for node, periods in course.away.items():
            for start, end, in_epochs in periods:
                for at, off_s in ((start, math.inf), (end, 0.0)):
                    if in_epochs:
                        self._by_epoch[at].append((node, off_s))
                    elif math.isfinite(at):
                        self.timed_switches.append((self._zero_s + at, node, off_s))
        for source in course.sources:
            add_interferer(air, source.band, self._interferer(source))

    def _interferer(self, source: Source) -> Interferer:
        course, zero_s = self._course, self._zero_s
        return Interferer(
            source.waveform.loop,
            source.event.offset_hz or 0.0,
            lambda: zero_s + source.start_s - source.waveform.lead / self._air.plan.band_rate,
            lambda from_s, to_s: [(zero_s + a, zero_s + b) for a, b in source.spells(from_s - zero_s, to_s - zero_s)],
            lambda radio, seconds: course.strength(source, radio, course.epoch_at(seconds - zero_s)),
        )

    def begin(self, epoch: int, start_s: float, now_s: float) -> list[Switch]:
        """Starts an epoch's fading block, with the nodes at their places, and returns who comes and goes with it.

        One that comes is on before the beacon. One that goes finishes the last epoch, and is off before the soundings.
        """
        self._course.begin(epoch, start_s - self._zero_s)
        self._air.channel.next_block(start_s, self._course.mean_snr(epoch))
        changes = self._by_epoch.get(epoch, ())
        return [(start_s + self._settle_s if off_s else now_s, node, off_s) for node, off_s in changes]


class Simulator:
    """``air`` may be tampered with, and outages arranged, before it runs or by a listener meanwhile."""

    def __init__(self, scenario: Scenario, plan: Plan, channel: Channel, course: Course | None = None) -> None:
        self.plan = plan
        self.timekeeper = timekeeper_node(scenario)
        self.air = Air(band_plan(scenario), channel, impairments(scenario), plan.seed)
        self.hosts: dict[str, Host] = {}
        self.now_s, self.pause_s = 0.0, math.inf
        """``epochs`` also yields once before any radio goes past the second."""
        self._clock = self.air.clock(self.timekeeper)
        self._origins: dict[int, float] = {}
        self._ends = EpochEnds(plan.schedule)
        self._begun = -1
        self._joining: set[str] = set()
        self._switches: list[tuple[float, str, float]] = []
        self._course, self._staging = course, Staging(course, plan, self.air) if course else None

    def outage(self, name: str, start_s: float, duration_s: float) -> None:
        """Switches a radio off at a true time. Its roles start again later, having forgotten everything."""
        heapq.heappush(self._switches, (start_s, name, duration_s))
        heapq.heappush(self._switches, (start_s + duration_s, name, 0.0))

    def truth(self, tx: str, rx: str, band: int, epoch: int, at: float) -> float | None:
        if epoch not in self._origins:
            return None
        loss_db = self._course.loss_db(tx, rx, band, epoch, at) if self._course else 0.0
        loss_db -= self.plan.powers_db.get(tx, 0.0) * (band != self.plan.control_band)
        return (
            to_db(self.air.channel.snr(band, tx, rx, self.seconds(epoch, at if self.air.channel.moves else 1)))
            - loss_db
        )

    def has_begun(self, epoch: int) -> bool:
        """And is not yet scored."""
        return epoch in self._origins

    def seconds(self, epoch: int, at: float) -> float:
        """The true time of a moment in an epoch that has begun and is not yet scored."""
        return self._clock.seconds(self._origins[epoch] + at)

    def epochs(
        self,
        experiment: Experiment,
        wrap: Wrap = unwrapped,
        intake: Callable[[str], list[bytes]] = lambda name: [],
        made: Callable[[str, int], None] = lambda role, first_epoch: None,
    ) -> Generator[None, None, None]:
        """Runs, and yields after each epoch. ``made`` is told of each new role before it is wrapped."""

        def emit(event: Event) -> None:
            if isinstance(event, Began):
                self._begin(event.epoch, event.origin)
            self._ends.follow(event)
            experiment.hear(event)

        with ExitStack() as stack:
            wire = None
            if self.plan.control.wired:
                wire = LocalWire()
                stack.callback(wire.close)

            def switch_on(name: str) -> None:
                # A node that joins with an epoch comes on after that has begun, and before its beacon.
                first = self._begun + (name not in self._joining)
                self._joining.discard(name)
                roles = [make_role(role, self.plan, first) for role in roles_at(name, self.timekeeper)]
                for role in roles:
                    made(role.name, first)
                port = self.air.port(name)
                wrapped = partial(self._in_its_block, port, wrap) if self.plan.schedule.lag else wrap
                self.hosts[name] = Host(port, self.air.plan, roles, emit, wire=wire, intake=intake, wrap=wrapped)

            for name in self.air.channel.radios:
                switch_on(name)
                stack.callback(lambda name=name: self.hosts[name].stop())
            for name in self._staging.absent_at_first if self._staging else ():
                self.hosts[name].stop()
            for switch in self._staging.timed_switches if self._staging else ():
                heapq.heappush(self._switches, switch)
            yield from self._step(experiment, switch_on)

    def _in_its_block(self, port: AirPort, wrap: Wrap, role: str, steps: Steps[None]) -> Steps[None]:
        """A fading block is an epoch's, from its soundings to its last frame, also where epochs overlap in time."""

        def asked(request: Request) -> Request:
            if type(request) is Send:
                port.block_s = self.seconds(request.epoch, 1) if request.epoch in self._origins else None
            return request

        return intercept(wrap(role, steps), asked, lambda request, answer: answer)

    def _begin(self, epoch: int, origin: float) -> None:
        """The timekeeper tells of an epoch a turnaround ahead."""
        self._origins[epoch], self._begun = origin, epoch
        start_s = self.seconds(epoch, 0)
        if self._staging is None:
            self.air.channel.next_block(start_s)
            return
        for at_s, name, off_s in self._staging.begin(epoch, start_s, self.now_s):
            heapq.heappush(self._switches, (at_s, name, off_s))
            if not off_s:
                self._joining.add(name)

    def _step(self, experiment: Experiment, switch_on: Callable[[str], None]) -> Iterator[None]:
        radios = {name: (self.air.port(name), self.air.clock(name)) for name in self.hosts}
        queue: list[tuple[float, str]] = []
        # A role looks back over data frames, or over one window of the control slots, which may be the longer.
        kept_s = (self.plan.look_back + self.plan.schedule.control_samples(1)) / self.plan.band_rate
        frame_s, forgot_s = self.plan.frames.length / self.plan.band_rate, 0.0
        while experiment.epoch < self.plan.epochs:
            if not queue:
                queue = sorted((radios[name][1].seconds(host.due), name) for name, host in self.hosts.items())
            now_s, name = queue[0]
            switch_s = self._switches[0][0] if self._switches else math.inf
            if min(now_s, switch_s) >= (end_s := self._clock.seconds(self._ends.first())) and end_s < math.inf:
                self._close(experiment, end_s)
                yield
            elif switch_s < now_s:
                self._switch(*heapq.heappop(self._switches), switch_on)
                queue = []
            elif now_s == math.inf:
                return
            elif now_s > self.pause_s:
                self.pause_s = math.inf
                yield
            else:
                self.now_s, host, (port, clock) = now_s, self.hosts[name], radios[name]
                port.advance(min(host.due, clock.position(now_s) + 1e-3))
                host.run()
                heapq.heapreplace(queue, (clock.seconds(host.due), name))
                if now_s >= forgot_s + frame_s:
                    self.air.forget((forgot_s := now_s) - kept_s)

    def _switch(self, at_s: float, name: str, off_s: float, switch_on: Callable[[str], None]) -> None:
        self.air.port(name).advance(self.air.clock(name).position(at_s))
        self.hosts[name].stop()
        if not off_s:
            switch_on(name)
        elif name == self.timekeeper:
            self._ends.lose_timekeeper(self._clock.position(at_s))

    def _close(self, experiment: Experiment, end_s: float) -> None:
        epoch = self._ends.pop()
        for emission in self.air.take_log():
            if emission.band != self.plan.control_band:
                start, end = self._clock.position(emission.start_s), self._clock.position(emission.end_s)
                during = max((one for one, origin in self._origins.items() if origin <= start), default=epoch)
                origin = self._origins[during]
                experiment.burst(Burst(emission.radio, emission.band, during, start - origin, end - origin))
        for name in self.hosts:
            if faults := {fault: count for fault, count in self.air.port(name).faults().items() if count}:
                experiment.hear(FaultsCounted(faults, node=name, epoch=epoch))
        experiment.close_epoch()
        self.air.forget(end_s - self.plan.look_back / self.plan.band_rate)
        del self._origins[epoch]
