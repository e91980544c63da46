"""A role does several things at once: it negotiates, and it sends or receives under a commit. Each is a strand."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..events import Event, Skipped, Spent
from ..journal import WindowFormat
from ..requests import Listen, Request, Samples, Send, Steps, Wait
from ..schedules.frames import GUARD
from ..schedules.schedule import Schedule


class Actor:
    """Makes a strand's requests. Its times count from the start of its ``epoch``, ``elapsed`` after the role's own."""

    name: str
    schedule: Schedule
    epoch: int
    incarnation: int
    now: float
    elapsed: float
    power_db: float = 0.0
    """On the licensed bands."""

    def listen(
        self,
        band: int,
        at: float,
        count: int,
        slot: str,
        source: str | None = None,
        shift: float = 0.0,
        holds: WindowFormat | None = None,
    ) -> Listen:
        return Listen(band, at, count, self.epoch, slot, source, shift, holds)

    def wait(self, until: float) -> Wait:
        return Wait(until)

    def wait_to_send(self, at: float) -> Wait:
        """Holds a sender back, so that it queues little more than a frame and stops promptly."""
        return self.wait(at - self.schedule.turnaround - self.schedule.frames.length)

    def tell(self, event: Event) -> Event:
        """The event as this role's, to be yielded."""
        return replace(event, node=self.name, epoch=self.epoch, incarnation=self.incarnation)

    def in_time(self, at: float) -> bool:
        return at + GUARD >= self.now + self.schedule.turnaround

    def send(
        self, band: int, at: float, samples: Samples, slot: str, payload_bytes: int = 0, digests: Sequence[str] = ()
    ) -> Steps[bool]:
        """Sends in the window at ``at``. False if the node joined too late for it, or its radio did not take it."""
        if not self.in_time(at):
            yield self.tell(Skipped(slot))
            return False
        if (licensed := band != self.schedule.control_band) and self.power_db:
            samples = samples * np.float32(10 ** (self.power_db / 20))
        use = "relaying" if slot == "relay" else "data" if licensed and slot != "sounding" else "control"
        energy = float(np.square(samples.view(np.float32)).sum()) / self.schedule.band_rate
        spends = Spent(use, energy, licensed, node=self.name, epoch=self.epoch)
        return (yield Send(band, at + GUARD, samples, self.epoch, slot, payload_bytes, digests, spends=spends))


class Strand:
    """Steps, and the request for which they wait. Their zero of time lies ``shift`` before the role's."""

    def __init__(self, steps: Steps[None]) -> None:
        self.steps, self.shift = steps, 0
        self.request: Request | None = None

    @property
    def due(self) -> float:
        """When it can go on, in the role's time."""
        request = self.request
        if type(request) is Listen:
            return request.at + request.count - self.shift
        return request.until - self.shift if type(request) is Wait else -math.inf

    def asked(self) -> Request | None:
        """Its request, in the role's time."""
        request, shift = self.request, self.shift
        if shift and isinstance(request, Listen | Send):
            return request._replace(at=request.at - shift, since=shift)
        return Wait(request.until - shift) if shift and isinstance(request, Wait) else request
