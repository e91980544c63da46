"""The front end of one radio: it serves the requests of the roles that live there."""

import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...scenario.keys import Scenario
from ...scenario.network import TIMEKEEPER, sender_of
from ...sdr import BandPlan, BandPort, Impairments
from ...traffic.items import Stamped, aged
from ..events import Event, Unsent
from ..plan import Plan
from ..requests import Align, Collect, Intake, Listen, Post, Request, Samples, Send, Steps, Wait
from ..roles.primary_rx import PrimaryReceiver
from ..roles.primary_tx import PrimaryTransmitter
from ..roles.role import Role
from ..roles.secondary_rx import SecondaryReceiver
from ..roles.secondary_tx import SecondaryTransmitter
from ..roles.timekeeper import Timekeeper

if TYPE_CHECKING:
    from ...control_channel.wire import Wire


def make_role(name: str, plan: Plan, first_epoch: int = 0) -> Role:
    """With its parts of the plan. One that is restarted needs a ``first_epoch`` that has not yet begun."""
    role = _role(name, plan, first_epoch)
    role.power_db = plan.powers_db.get(name, 0.0)
    return role


def _role(name: str, plan: Plan, first_epoch: int) -> Role:
    basics = name, plan.schedule, plan.control, first_epoch
    if name == TIMEKEEPER:
        return Timekeeper(*basics, plan.market)
    follower = *basics, plan.phy, plan.flows.get(sender_of(name))
    match name[:2]:
        case "PT":
            return PrimaryTransmitter(*follower, plan.market)
        case "PR":
            return PrimaryReceiver(*follower, reports_means=plan.market.terms.knowledge == "partial")
        case "ST":
            return SecondaryTransmitter(*follower, plan.market, plan.behaviours.get(name))
        case _:
            return SecondaryReceiver(*follower)


def band_plan(scenario: Scenario) -> BandPlan:
    air = scenario.air
    return BandPlan(scenario.network.primaries + 1, air.symbol_rate, air.band_spacing_hz, air.carrier_hz)


def impairments(scenario: Scenario) -> Impairments:
    faults = scenario.channel.model_dump(include={field.name for field in fields(Impairments)})
    return Impairments(turnaround_s=scenario.air.turnaround_ms / 1e3, **faults)


_MAX_RATE_ERROR = 2e-4


class NetworkClock:
    """A radio's carrier and sample clock come from one oscillator, so a beacon's carrier offset also gives its rate.

    Where they do not, the beacons' timing shows it, and that overrides.
    """

    def __init__(self, bands: BandPlan, origin: float) -> None:
        self.origin = origin
        self.step = 1.0
        self._band_rate = bands.band_rate
        self._centres_hz = [bands.carrier_hz + offset for offset in bands.offsets_hz]
        self._ratio = 0.0

    def position(self, time: float) -> float:
        return self.origin + time * self.step

    def time(self, position: float) -> float:
        return (position - self.origin) / self.step

    def cfo_hz(self, band: int, shift: float = 0.0) -> float:
        return self._ratio * self._centres_hz[band] + shift * self._band_rate

    def align(self, request: Align) -> None:
        self.origin = self.position(request.origin)
        faster = request.cfo * self._band_rate / self._centres_hz[-1]
        self._ratio += faster
        step = self.step * (1 + request.drift) if request.drift else self.step / (1 + faster)
        self.step = min(max(step, 1 - _MAX_RATE_ERROR), 1 + _MAX_RATE_ERROR)


class Inlet:
    """For one sender. The wall time between two intakes is laid over the air time between them.

    So an item keeps its place in that stretch also where the air is slower than the wall clock.
    """

    def __init__(self) -> None:
        self._last: tuple[float, float] | None = None
        self._first_air_s = 0.0

    def age(self, items: list[bytes], air_s: float, wall_s: float | None = None) -> list[bytes]:
        """Nothing has waited from before the first intake."""
        wall_s = time.monotonic() if wall_s is None else wall_s
        if self._last is None:
            self._first_air_s = air_s
        (last_wall_s, last_air_s), self._last = self._last or (wall_s, air_s), (wall_s, air_s)

        def waited_s(item: Stamped) -> float:
            if item.wall_s <= last_wall_s:
                return min(air_s - last_air_s + last_wall_s - item.wall_s, air_s - self._first_air_s)
            return (air_s - last_air_s) * max(wall_s - item.wall_s, 0.0) / max(wall_s - last_wall_s, 1e-9)

        return [aged(item, round(waited_s(item), 6)) if isinstance(item, Stamped) else item for item in items]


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
    losses: list[Event]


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
            for loss in burst.losses:
                self._emit(loss)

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
        losses = [replace(resident.role.tell(Unsent(request.payload_bytes)), epoch=request.epoch)] if data else []
        if spent := request.spends:
            self._emit(spent)
            losses.append(replace(spent, energy=-spent.energy))
        self._queued.append(_Queued(end, losses))

    def _add_echoes(self, listener: str, samples: Samples, start: float, cfo_hz: float) -> None:
        """On a radio that is deaf while it sends, the timekeeper and the roles beside it hear each other from here."""
        for echo in self._echoes:
            offset = round(echo.start - start)
            if -len(echo.samples) < offset < len(samples) and echo.sender != listener:
                first, last = max(offset, 0), min(offset + len(echo.samples), len(samples))
                turn = np.exp(2j * np.pi * (echo.cfo_hz - cfo_hz) / self._bands.band_rate * np.arange(first, last))
                samples[first:last] = echo.samples[first - offset : last - offset] * turn
