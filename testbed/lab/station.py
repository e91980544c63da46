"""A radio's part in a run: it hosts its roles, and tells the controller what they note and send."""

from base64 import b64decode
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from typing import Self

import numpy as np

from ...control_channel.wire import Mailbox
from ...sdr import Channeliser, Chunk
from ...sdr.streaming import StreamedRadio
from ..config.names import TIMEKEEPER
from ..config.scenario import Scenario
from ..frontend.host import Event, Host
from ..protocol.frames import SETTLE
from ..protocol.plan import Plan
from ..replays.recorder import Recorder
from ..roles.cast import make_role
from ..roles.requests import Request, Send, Steps, intercept
from .deadlines import Deadlines, TimedAlgorithm
from .emulation import EmulatedLinks, Emulator
from .health import Health
from .line import Message

# A radio that has not finished an epoch this long after its end is not waited for.
_OVERDUE_S = 1.0


class Station:
    def __init__(self, job: Message, scenario: Scenario, emit: Callable[[Message], None], stack: ExitStack) -> None:
        self._job, self._scenario, self._emit, self._stack = job, scenario, emit, stack
        self._plan = plan = Plan(scenario, bytes.fromhex(job["key"]))
        # A relay looks back by its delay, and a searching node by its longest packets.
        looks_back = (plan.frames.delay + 2) * plan.frames.length + 4 * plan.lone.samples + 2 * plan.schedule.turnaround
        self.history_s = looks_back / plan.band_rate
        self._links = EmulatedLinks(scenario, plan, job["capture_db"]) if job["emulated"] else None
        self._backoff = np.float32(10 ** (-job["tuning"]["backoff_db"] / 20))
        self._host: Host | None = None
        self._recorder: Recorder | None = None
        self._mailbox = Mailbox()
        self._intake: defaultdict[str, list[bytes]] = defaultdict(list)
        # Each role's epoch, origin and step when it last sent; and where the timekeeper's epochs end.
        self._timebases: dict[str, tuple[int, float, float]] = {}
        self._ends: dict[int, float] = {}
        self._overdue: dict[int, float] = {}

    def attach(self, port: Channeliser, radio: StreamedRadio, health: Health) -> Self:
        self._port, self._timed_generation, plan = port, port.generation, self._plan
        self._deadlines = Deadlines(radio, self._job["algorithm"], self._job["algorithm_s"], health.missed)
        plan.algorithm = TimedAlgorithm(plan.algorithm, self._deadlines)
        return self

    def obey(self, command: Message) -> None:
        if command["do"] == "go":
            self._begin(command["first_epoch"])
        elif command["do"] == "wire":
            self._mailbox.put(bytes.fromhex(command["key"]), bytes.fromhex(command["packet"]))
        elif command["do"] == "data":
            self._intake[command["role"]].append(b64decode(command["data"]))

    def _begin(self, first_epoch: int) -> None:
        job, plan, port = self._job, self._plan, self._port
        if job["record"]:
            self._recorder = self._stack.enter_context(Recorder(job["iq_folder"], self._scenario, plan, first_epoch))
        roles = [make_role(name, plan, first_epoch) for name in job["roles"]]
        self._host = Host(
            port,
            port.plan,
            roles,
            self._note,
            wire=self,
            intake=lambda name: self._intake.pop(name, []),
            wrap=self._wrap,
            unsent=lambda name, send: self._deadlines.miss(f"{name}'s {send.slot} burst in epoch {send.epoch}"),
        )
        self._emit({"kind": "going"})

    def post(self, key: bytes, packet: bytes) -> None:
        if self._deadlines.overdue:
            self._deadlines.miss("a control packet on the wire")
        self._mailbox.put(key, packet)
        self._emit({"kind": "wire", "key": key.hex(), "packet": packet.hex()})

    def collect(self, key: bytes) -> bytes | None:
        return self._mailbox.get(key)

    def step(self, chunk: Chunk) -> None:
        port = self._port
        self._deadlines.begin_step()
        for burst in port.take_log():
            if burst.band != self._plan.control_band:
                node = burst.label.partition(" ")[0]
                epoch, origin, step = self._timebases[node]
                times = ((at - origin) / step for at in (burst.start, burst.end))
                self._emit({"kind": "burst", "burst": [node, burst.band, epoch, *times]})
        # A radio that only has to time its transmitter again still knows the network's time, so its roles go on.
        self._timed_generation = port.generation if port.ready else self._timed_generation
        if self._host and self._timed_generation == port.generation:
            self._host.run()
        for epoch in [epoch for epoch, end in self._ends.items() if port.now >= end]:
            self._overdue[epoch] = self._ends.pop(epoch) + _OVERDUE_S * port.plan.band_rate
            self._emit({"kind": "over", "epoch": epoch})
        for epoch in [epoch for epoch, end in self._overdue.items() if port.now >= end]:
            del self._overdue[epoch]
            self._emit({"kind": "overdue", "epoch": epoch})

    def _note(self, event: Event) -> None:
        self._emit({"kind": "note", "event": event})
        if event["node"] == TIMEKEEPER and event["kind"] in ("begin", "closed"):
            # An epoch that a resynchronisation abandons would have ended by its longest schedule.
            schedule, epoch = self._plan.schedule, event["epoch"]
            self._ends[epoch] = event["origin"] + schedule.end(event.get("rounds", schedule.max_rounds)) + SETTLE
            self._ends[epoch - 1] = min(self._ends.get(epoch - 1, np.inf), event["origin"] + SETTLE)

    def _wrap(self, name: str, steps: Steps[None]) -> Steps[None]:
        def asked(request: Request) -> Request:
            if type(request) is not Send or request.band == self._plan.control_band:
                return request
            assert self._host
            clock = self._host.clock(name)
            self._timebases[name] = request.epoch, clock.origin, clock.step
            return request if self._backoff == 1 else request._replace(samples=request.samples * self._backoff)

        # The recording holds what the role was given, so emulation comes before it.
        steps = self._recorder.wrap(name, steps) if self._recorder else steps
        heard = Emulator(name, self._plan, self._links).heard if self._links else lambda request, answer: answer
        return intercept(steps, asked, heard)
