"""What a controller tells a node."""

from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Field

from .commands import Command
from .jobs import Job
from .wire import Wire


@dataclass(frozen=True)
class Alive:
    """Said several times a second. The first takes a free node."""

    op: Literal["alive"] = "alive"


@dataclass(frozen=True)
class Open:
    """Start a process for this radio. ``life`` counts its processes."""

    radio: str
    life: int
    job: Job
    op: Literal["open"] = "open"


@dataclass(frozen=True)
class Tell:
    """A command for one radio, or with None for all."""

    to: str | None
    command: Command
    op: Literal["tell"] = "tell"


@dataclass(frozen=True)
class Stop:
    op: Literal["stop"] = "stop"


@dataclass(frozen=True)
class ListFiles:
    """What was recorded of a run. ``ask`` comes back in the answer's tag."""

    run: int
    ask: str = ""
    op: Literal["list"] = "list"


@dataclass(frozen=True)
class ReadFile:
    run: int
    name: str
    offset: int
    ask: str = ""
    op: Literal["read"] = "read"


@dataclass(frozen=True)
class Leave:
    op: Literal["leave"] = "leave"


Order = Annotated[Alive | Open | Tell | Stop | ListFiles | ReadFile | Leave, Field(discriminator="op")]
ORDERS = Wire[Order](Order)


@dataclass(frozen=True)
class _Versioned:
    version: str


@dataclass(frozen=True)
class Envelope:
    """What the orders of every release have in common, so that a node can refuse another release's by name."""

    radio: str | None = None
    life: int | None = None
    ask: str | None = None
    job: _Versioned | None = None


ENVELOPES = Wire[Envelope](Envelope)
