"""The front end of one radio: it serves the requests of the roles that live there."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...sdr import BandPlan, BandPort
from ..protocol.events import Event, Unsent
from ..roles.requests import Align, Collect, Intake, Listen, Post, Request, Samples, Send, Steps, Wait
from ..roles.role import Role
from .clock import NetworkClock
from .inlet import Inlet

if TYPE_CHECKING:
    from ...control_channel.wire import Wire

# Far more than roles queue ahead.
_KEPT_BURSTS = 512

Wrap = Callable[[str, Steps[None]], Steps[None]]
"""Stands between a role, by name, and the front end: to record what it hears, for example."""


def unwrapped(name: str, steps: Steps[None]) -> Steps[None]:
    return steps


class _Echo(NamedTuple):
    sender: str
    start: float
    samples: Samples
    cfo_hz: float


class _Queued(NamedTuple):
    """A burst that the radio has taken, and what to tell if it is dropped after all."""

    end: float
    loss: Event | None


class _Resident:
    def __init__(self, role: Role, steps: Steps[None], clock: NetworkClock) -> None:
        self.name = role.name
        self.role, self.inlet = role, Inlet()
        self.steps = steps
        self.clock = clock
        self.request: Request | None = None
        self.due = clock.origin


class Host:
    """Call ``run`` whenever the port has new samples. What the roles do is the same however those were chunked.

    If the port ``hears_itself``, its roles hear each other through it, like anybody else.
    """

    def __init__(
        self,
        port: BandPort,
        bands: BandPlan,
        roles: Sequence[Role],
        emit: Callable[[Event], None],
        *,
        wire: "Wire | None" = None,
        intake: Callable[[str], list[bytes]] = lambda name: [],
        wrap: Wrap = unwrapped,
        unsent: Callable[[str, Send], None] = lambda name, request: None,
        hears_itself: bool = False,
    ) -> None:
        self._port, self._bands, self._roles = port, bands, roles
        self._emit, self._wire, self._intake, self._wrap = emit, wire, intake, wrap
        self._unsent, self._echoing = unsent, len(roles) > 1 and not hears_itself
        self._control_band = bands.bands - 1
        self._echoes: deque[_Echo] = deque(maxlen=64)
        self._residents: list[_Resident] = []
        self._queued: list[_Queued] = []
        self.restart()

    @property
    def due(self) -> float:
        """The position at which a role can next go on; infinite when all have ended."""
        return min([resident.due for resident in self._residents], default=math.inf)

    def clock(self, name: str) -> NetworkClock:
        return next(resident.clock for resident in self._residents if resident.name == name)

    def restart(self) -> None:
        """Drops all that is queued, and has every role find the network again."""
        self.stop()
        self._generation = self._port.generation
        self._echoes.clear()
        self._residents = [
            _Resident(role, self._wrap(role.name, role.steps()), NetworkClock(self._bands, self._port.now))
            for role in self._roles
        ]

    def stop(self) -> None:
        for resident in self._residents:
            resident.steps.close()
            resident.due = math.inf
        if self._residents:
            self._port.cancel()
        self.lose_bursts(len(self._queued), self._port.now)

    def lose_bursts(self, count: int, since: float) -> None:
        """The radio has dropped that many bursts: the first of those that had not ended at this position."""
        pending = sorted((burst for burst in self._queued if burst.end > since), key=lambda burst: burst.end)
        self._queued = pending[count:]
        for burst in pending[:count]:
            if burst.loss:
                self._emit(burst.loss)

    def run(self) -> None:
        if self._port.generation != self._generation and self.due < math.inf:
            self.restart()
        now, residents = self._port.now, self._residents
        while residents:
            resident = residents[0] if len(residents) == 1 else min(residents, key=lambda resident: resident.due)
            if resident.due > now:
                return
            self._resume(resident)

    def _resume(self, resident: _Resident) -> None:
        """Serves a role until it must wait for a later time than the one it waited for."""
        request, clock = resident.request, resident.clock
        while True:
            answer = None if request is None else self._serve(resident, request)
            try:
                request = resident.steps.send(answer)
            except StopIteration:
                resident.due = math.inf
                return
            if type(request) is Listen:
                due = clock.position(request.at + request.count)
            elif type(request) is Wait:
                due = clock.position(request.until)
            else:
                continue
            if due > resident.due:
                resident.request, resident.due = request, due
                return

    def _serve(self, resident: _Resident, request: Request) -> Any:
        clock = resident.clock
        match request:
            case Listen(band, at, count):
                start, cfo_hz = clock.position(at), clock.cfo_hz(band, request.shift)
                samples = self._port.read(band, start, clock.step, count, cfo_hz)
                if self._echoes and band == self._control_band:
                    self._add_echoes(resident.name, samples, start, cfo_hz)
                return samples
            case Send(band, at, samples):
                start, cfo_hz = clock.position(at), clock.cfo_hz(band)
                sent = self._port.write(band, start, clock.step, samples, cfo_hz, f"{resident.name} {request.slot}")
                if not sent:
                    self._unsent(resident.name, request)
                    return False
                self._remember(resident, request, start + len(samples) * clock.step)
                if band == self._control_band and self._echoing:
                    self._echoes.append(_Echo(resident.name, start, samples, cfo_hz))
                return sent
            case Event():
                self._emit(replace(request, origin=clock.origin))
            case Align():
                clock.align(request)
            case Post(key, packet) if self._wire:
                self._wire.post(key, packet)
            case Collect(key) if self._wire:
                return self._wire.collect(key)
            case Intake():
                return resident.inlet.age(self._intake(resident.name), resident.role.air_s)
        return None

    def _remember(self, resident: _Resident, request: Send, end: float) -> None:
        if len(self._queued) >= _KEPT_BURSTS:
            del self._queued[: _KEPT_BURSTS // 2]
        data = request.band != self._control_band and request.slot != "sounding"
        self._queued.append(_Queued(end, resident.role.tell(Unsent(request.payload_bytes)) if data else None))

    def _add_echoes(self, listener: str, samples: Samples, start: float, cfo_hz: float) -> None:
        """On a radio that is deaf while it sends, the timekeeper and the roles beside it hear each other from here."""
        for echo in self._echoes:
            offset = round(echo.start - start)
            if -len(echo.samples) < offset < len(samples) and echo.sender != listener:
                first, last = max(offset, 0), min(offset + len(echo.samples), len(samples))
                turn = np.exp(2j * np.pi * (echo.cfo_hz - cfo_hz) / self._bands.band_rate * np.arange(first, last))
                samples[first:last] = echo.samples[first - offset : last - offset] * turn
