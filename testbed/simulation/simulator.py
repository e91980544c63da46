"""Steps every radio's front end in order of true time, and tells the scorer what really happened."""

import heapq
import math
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from ...sdr import Air
from ..config.names import TIMEKEEPER
from ..config.scenario import Scenario
from ..frontend.host import Event, Host, Wrap
from ..protocol.frames import SETTLE
from ..protocol.plan import Plan
from ..protocol.rates import to_db
from ..results.notes import Burst
from ..roles.cast import make_role
from . import world

MeanSnrs = Callable[[int], NDArray[np.float64]]
"""An epoch's linear mean SNRs, [band, tx, rx], in place of the scenario's."""


class Audience(Protocol):
    """Whoever a simulation reports to; usually an Experiment."""

    epoch: int
    faults: dict[str, dict[str, int]]

    def note(self, event: dict[str, Any]) -> None: ...

    def burst(self, burst: Burst) -> None: ...

    def close_epoch(self) -> None: ...


class Simulator:
    """``air`` may be tampered with, and outages arranged, before ``run`` or by an observer during it."""

    def __init__(self, scenario: Scenario, plan: Plan, mean_snrs: MeanSnrs | None = None) -> None:
        self.plan = plan
        self.timekeeper = world.timekeeper_node(scenario)
        self.air = Air(world.band_plan(scenario), world.make_channel(scenario), world.impairments(scenario), plan.seed)
        self.hosts: dict[str, Host] = {}
        self.now_s = 0.0
        self._mean_snrs = mean_snrs
        self._clock = self.air.clock(self.timekeeper)
        self._origins: dict[int, float] = {}
        self._ends_s: dict[int, float] = {}
        self._begun = -1
        self._switches: list[tuple[float, str, float]] = []

    def outage(self, name: str, start_s: float, duration_s: float) -> None:
        """Switches a radio off at a true time. Its roles start again later, having forgotten everything."""
        heapq.heappush(self._switches, (start_s, name, duration_s))
        heapq.heappush(self._switches, (start_s + duration_s, name, 0.0))

    def truth(self, tx: str, rx: str, band: int, epoch: int, at: float) -> float | None:
        if epoch not in self._origins:
            return None
        return to_db(self.air.channel.snr(band, tx, rx, self.seconds(epoch, at)))

    def seconds(self, epoch: int, at: float) -> float:
        """The true time of a moment in an epoch that has begun and is not yet scored."""
        return self._clock.seconds(self._origins[epoch] + at)

    def run(
        self,
        audience: Audience,
        wrap: Wrap = lambda name, steps: steps,
        intake: Callable[[str], list[bytes]] = lambda name: [],
    ) -> None:
        def emit(event: Event) -> None:
            if event["node"] == TIMEKEEPER:
                self._follow(event)
            audience.note(event)

        with ExitStack() as stack:
            wire = None
            if self.plan.wired:
                from ...control_channel.wire import LocalWire

                wire = LocalWire()
                stack.callback(wire.close)

            def switch_on(name: str) -> None:
                roles = [name] + [TIMEKEEPER] * (name == self.timekeeper)
                cast = [make_role(role, self.plan, self._begun + 1) for role in roles]
                port = self.air.port(name)
                self.hosts[name] = Host(port, self.air.plan, cast, emit, wire=wire, intake=intake, wrap=wrap)

            for name in self.air.channel.radios:
                switch_on(name)
                stack.callback(lambda name=name: self.hosts[name].stop())
            self._step(audience, switch_on)

    def _step(self, audience: Audience, switch_on: Callable[[str], None]) -> None:
        radios = {name: (self.air.port(name), self.air.clock(name)) for name in self.hosts}
        queue: list[tuple[float, str]] = []
        while audience.epoch < self.plan.epochs:
            if not queue:
                queue = sorted((radios[name][1].seconds(host.due), name) for name, host in self.hosts.items())
            now_s, name = queue[0]
            switch_s = self._switches[0][0] if self._switches else math.inf
            if audience.epoch in self._ends_s and min(now_s, switch_s) >= self._ends_s[audience.epoch]:
                self._close(audience)
            elif switch_s < now_s:
                self._switch(*heapq.heappop(self._switches), switch_on)
                queue = []
            elif now_s == math.inf:
                return
            else:
                self.now_s, host, (port, clock) = now_s, self.hosts[name], radios[name]
                port.advance(min(host.due, clock.position(now_s) + 1e-3))
                host.run()
                heapq.heapreplace(queue, (clock.seconds(host.due), name))

    def _switch(self, at_s: float, name: str, off_s: float, switch_on: Callable[[str], None]) -> None:
        self.air.port(name).advance(self.air.clock(name).position(at_s))
        self.hosts[name].stop()
        if not off_s:
            switch_on(name)
        elif name == self.timekeeper and self._begun in self._origins:
            schedule = self.plan.schedule
            self._ends_s.setdefault(self._begun, at_s + schedule.end(schedule.countdown + 1) / self.plan.band_rate)

    def _follow(self, event: Event) -> None:
        epoch = event["epoch"]
        if event["kind"] == "begin":
            self._origins[epoch], self._begun = event["origin"], epoch
            self.air.channel.next_block(self.seconds(epoch, 0), self._mean_snrs and self._mean_snrs(epoch))
            if epoch - 1 in self._origins:
                # An epoch that a restarted timekeeper abandoned ends when the next begins.
                self._ends_s.setdefault(epoch - 1, self.seconds(epoch, SETTLE))
        elif event["kind"] == "closed":
            self._ends_s[epoch] = self.seconds(epoch, self.plan.schedule.end(event["rounds"]) + SETTLE)

    def _close(self, audience: Audience) -> None:
        epoch = audience.epoch
        for emission in self.air.take_log():
            if emission.band != self.plan.control_band:
                start, end = self._clock.position(emission.start_s), self._clock.position(emission.end_s)
                during = epoch + (start >= self._origins.get(epoch + 1, math.inf))
                origin = self._origins[during]
                audience.burst(Burst(emission.radio, emission.band, during, start - origin, end - origin))
        for name in self.hosts:
            if faults := {fault: count for fault, count in self.air.port(name).faults().items() if count}:
                audience.faults[name] = faults
        audience.close_epoch()
        # A searching node looks back by two of its longest packets, and a relay by its delay.
        history = 4 * self.plan.lone.samples + (self.plan.frames.delay + 1) * self.plan.frames.length
        self.air.forget(self._ends_s.pop(epoch) - history / self.plan.band_rate)
        del self._origins[epoch]
