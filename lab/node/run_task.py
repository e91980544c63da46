"""A radio's part in a run: it hosts its roles, and tells the controller what they report and send."""

from collections import OrderedDict, defaultdict
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Self

import numpy as np

from ...channels.emulation import EmulatedLinks
from ...control_channel.wire import Mailbox
from ...nodes.events import Arrived, Event, RoleEvent
from ...nodes.host.emulation import Emulator, emulated_length
from ...nodes.host.epoch_ends import EpochEnds
from ...nodes.host.gateway import Gateway
from ...nodes.host.host import Host, make_role
from ...nodes.host.recorder import Recorder
from ...nodes.plan import Plan
from ...nodes.receiver import SharedReceiver
from ...nodes.requests import Request, Send, Steps, intercept
from ...results.epoch_events import Burst
from ...sdr import Channeliser, Chunk
from ...sdr.drivers.streaming import Driver
from ...traffic.flow import Flow
from ...traffic.items import Stamped
from ..files.sharing import loops
from ..messages.commands import Command, Go, TakeData, TakePacket, TakeReply
from ..messages.jobs import Assignment, RunTask
from ..messages.reports import Emit, Going, Over, Posted, Radiated, Replied, Told
from .deadlines import Deadlines, TimedAlgorithm
from .health import Health

# A radio that has not finished an epoch this long after its end is not waited for.
_OVERDUE_S = 1.0
# Longer than any burst.
_FORGOTTEN_S = 600.0


class RoleRunner:
    def __init__(self, assignment: Assignment, task: RunTask, emit: Emit, stack: ExitStack) -> None:
        self._assignment, self._task, self._emit, self._stack = assignment, task, emit, stack
        self._scenario = scenario = assignment.job.scenario
        self._plan = plan = Plan(scenario, task.key)
        self.history_s = plan.look_back / plan.band_rate
        capture_db = None if task.capture_db is None else np.array(task.capture_db, float)
        self._links = EmulatedLinks(scenario, emulated_length(plan.schedule), capture_db) if task.emulated else None
        self._backoff = np.float32(10 ** (-assignment.job.tuning.backoff_db / 20))
        self._host: Host | None = None
        self._recorder: Recorder | None = None
        self._late = 0
        self._mailbox = Mailbox()
        self._gateway = stack.enter_context(Gateway(scenario, self._flow_ends, assignment.held, self._reply))
        if self._gateway.sinks:
            (folder := Path(assignment.iq_folder).parent).mkdir(parents=True, exist_ok=True)
            self._gateway.open_sinks(folder)
        self._unsupplied = set(self._gateway.sources)
        self._from_controller: defaultdict[str, list[bytes]] = defaultdict(list)
        # By sender, band and position: the epoch of each burst that has not ended, its origin, and the clock's step.
        self._timebases: OrderedDict[tuple[str, int, float], tuple[int, float, float]] = OrderedDict()
        self._ends = EpochEnds(plan.schedule)
        self._overdue: dict[int, float] = {}

    def _flow_ends(self, flow: Flow) -> tuple[bool, bool]:
        here = () if flow.at_controller else self._task.roles
        return flow.sender in here, flow.receiver in here

    def _reply(self, sender: str, item: bytes) -> None:
        self._emit(Replied(sender, item))

    def attach(self, port: Channeliser, radio: Driver, health: Health) -> Self:
        self._port, self._timed_generation, plan = port, port.generation, self._plan
        port.hears_itself = loops(self._task.roles)
        self._deadlines = Deadlines(radio, self._scenario.market.algorithm, self._assignment.algorithm_s, health.missed)
        plan.market.algorithm = TimedAlgorithm(plan.market.algorithm, self._deadlines)
        return self

    def obey(self, command: Command) -> None:
        match command:
            case Go(first_epoch):
                self._begin(first_epoch)
            case TakePacket(key, packet):
                self._mailbox.put(key, packet)
            case TakeData(role, data):
                self._from_controller[role].append(Stamped(data))
            case TakeReply(sender, data):
                self._gateway.take_reply(sender, data)

    def _begin(self, first_epoch: int) -> None:
        plan, port = self._plan, self._port
        if self._task.record:
            recorder = Recorder(Path(self._assignment.iq_folder), self._scenario, first_epoch)
            self._recorder = self._stack.enter_context(recorder)
        roles = [make_role(name, plan, first_epoch) for name in self._task.roles]
        if len(roles) > 1:
            receiver = SharedReceiver()
            for role in roles:
                role.receiver = receiver
        self._host = Host(
            port,
            port.plan,
            roles,
            self._hear,
            wire=self,
            intake=self._intake,
            wrap=self._wrap,
            unsent=self._refused,
            hears_itself=port.hears_itself,
        )
        self._late = port.faults()["late_bursts"]
        self._emit(Going())

    def _refused(self, name: str, send: Send) -> None:
        self._late = self._port.faults()["late_bursts"]
        self._deadlines.miss(f"{name}'s {send.slot} burst in epoch {send.epoch}")

    def _tell_dropped(self, host: Host) -> None:
        """Bursts that the driver or the device found late after it had taken them. It says how many, not which."""
        before, self._late = self._late, self._port.faults()["late_bursts"]
        if self._late > before:
            host.lose_bursts(self._late - before, self._port.now)

    def _intake(self, sender: str) -> list[bytes]:
        if sender not in self._gateway.sources:
            return self._from_controller.pop(sender, [])
        fresh = sender in self._unsupplied
        self._unsupplied.discard(sender)
        return self._gateway.intake(sender, fresh)

    def post(self, key: bytes, packet: bytes) -> None:
        if self._deadlines.overdue:
            self._deadlines.miss("a control packet on the wire")
        self._mailbox.put(key, packet)
        self._emit(Posted(key, packet))

    def collect(self, key: bytes) -> bytes | None:
        return self._mailbox.get(key)

    def step(self, chunk: Chunk) -> None:
        port = self._port
        self._deadlines.begin_step()
        for burst in port.take_log():
            if burst.band != self._plan.control_band:
                node = burst.label.partition(" ")[0]
                epoch, origin, step = self._timebases.pop((node, burst.band, burst.start))
                times = ((at - origin) / step for at in (burst.start, burst.end))
                self._emit(Radiated(Burst(node, burst.band, epoch, *times)))
        while self._timebases and next(iter(self._timebases))[2] < port.now - _FORGOTTEN_S * port.plan.band_rate:
            # The radio refused or dropped that burst.
            self._timebases.popitem(last=False)
        # A radio that only has to time its transmitter again still knows the network's time, so its roles go on.
        self._timed_generation = port.generation if port.ready else self._timed_generation
        if self._host:
            self._tell_dropped(self._host)
        if self._host and self._timed_generation == port.generation:
            self._host.run()
        while port.now >= (end := self._ends.first()):
            self._overdue[epoch := self._ends.pop()] = end + _OVERDUE_S * port.plan.band_rate
            self._emit(Over(epoch))
        for epoch in [epoch for epoch, end in self._overdue.items() if port.now >= end]:
            del self._overdue[epoch]
            self._emit(Over(epoch, overdue=True))

    def _hear(self, event: Event) -> None:
        self._ends.follow(event)
        self._gateway.hear(event)
        if isinstance(event, Arrived) and event.sender in self._gateway.sinks:
            # The controller only counts what was delivered here.
            event = replace(event, fragments=[(position, b"") for position, _ in event.fragments])
        assert isinstance(event, RoleEvent)
        self._emit(Told(event))

    def _wrap(self, name: str, steps: Steps[None]) -> Steps[None]:
        def asked(request: Request) -> Request:
            if type(request) is not Send or request.band == self._plan.control_band:
                return request
            assert self._host
            clock = self._host.clock(name)
            place = name, request.band, clock.position(request.at)
            self._timebases[place] = request.epoch, clock.position(-request.since), clock.step
            return request if self._backoff == 1 else request._replace(samples=request.samples * self._backoff)

        # The recording holds what the role was given, so emulation comes before it.
        steps = self._recorder.wrap(name, steps) if self._recorder else steps
        heard = (
            Emulator(name, self._plan.phy, self._plan.seed, self._links).heard
            if self._links
            else lambda request, answer: answer
        )
        return intercept(steps, asked, heard)
