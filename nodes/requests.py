"""What a role may ask of its front end. It yields a request and is sent the answer, or yields an event.

Times are samples of network time, counted from the start of the role's current epoch.
"""

from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from .events import Event, Spent
from .journal import WindowFormat

Samples = NDArray[np.complex64]


class Listen(NamedTuple):
    """Answered with the samples, once they have all arrived. They may lie in the recent past.

    ``slot`` and ``source`` say what the schedule puts there. ``shift`` retunes by that many cycles a sample.
    ``holds`` is for a recording, in which any receiver can then read the window. ``epoch`` began ``since`` samples
    before the role's present one: the frames of a commit may go on during the next epoch.
    """

    band: int
    at: float
    count: int  # pyright: ignore[reportIncompatibleMethodOverride]
    epoch: int
    slot: str
    source: str | None = None
    shift: float = 0.0
    holds: WindowFormat | None = None
    since: int = 0


class Send(NamedTuple):
    """Queues a burst, at least a turnaround ahead of the last sample heard. Answered with whether the radio took it."""

    band: int
    at: float
    samples: Samples
    epoch: int
    slot: str
    payload_bytes: int = 0
    digests: Sequence[str] = ()
    since: int = 0
    spends: Spent | None = None


class Wait(NamedTuple):
    until: float


class Align(NamedTuple):
    """Makes the time ``origin`` zero. A beacon also shows a carrier error, and perhaps a clock-rate error."""

    origin: float
    cfo: float = 0.0
    drift: float = 0.0


class Post(NamedTuple):
    """Sends a control packet over the wire."""

    key: bytes
    packet: bytes


class Collect(NamedTuple):
    """Answered with the packet that came over the wire for a slot, or None."""

    key: bytes


class Intake(NamedTuple):
    """Answered with a list of the user's data that has come since the last time, as bytes."""


Request = Listen | Send | Wait | Align | Post | Collect | Intake | Event

_Result = TypeVar("_Result")
Steps = Generator[Request, Any, _Result]


def intercept(
    steps: Steps[None], asked: Callable[[Request], Request], answered: Callable[[Request, Any], Any]
) -> Steps[None]:
    """The same role, with each request and each answer passed through a function."""
    answer = None
    with closing(steps):
        while True:
            try:
                request = steps.send(answer)
            except StopIteration:
                return
            answer = answered(request, (yield asked(request)))
