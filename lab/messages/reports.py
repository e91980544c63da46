"""What a radio's process tells its node, and a node its controller."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Annotated, Literal

from pydantic import Field

from ...common.errors import InputError, RunError
from ...nodes.events import RoleEvent
from ...results.epoch_events import Burst
from ...sdr.device import Readback
from ...sdr.drivers.pace import Timing
from .link import Tally
from .wire import Wire

StartStep = Literal["loading", "loaded", "opening", "settling"]


@dataclass(frozen=True)
class Tag:
    """Goes before each of a node's reports: the process that it comes from, or the order that it answers."""

    radio: str | None = None
    life: int | None = None
    ask: str | None = None


@dataclass(frozen=True)
class Logged:
    level: int
    text: str
    logger: str = "relaylab.node"
    time: float = field(default_factory=time.time)
    kind: Literal["log"] = "log"


@dataclass(frozen=True)
class Reached:
    step: StartStep
    kind: Literal["step"] = "step"


@dataclass(frozen=True)
class Ready:
    pid: int
    readback: Readback
    kind: Literal["ready"] = "ready"


@dataclass(frozen=True)
class Failed:
    """``fatal``: a new process would fail too. ``refused``: none was started."""

    message: str
    exit_code: int = 1
    fatal: bool = True
    refused: bool = False
    kind: Literal["failed"] = "failed"

    def error(self) -> Exception:
        return (InputError if self.exit_code == InputError.exit_code else RunError)(self.message)


@dataclass(frozen=True)
class Figures(Timing):
    cpu_share: float


@dataclass(frozen=True)
class HealthReport:
    """Since the process was ready. ``missed`` counts missed deadlines by cause."""

    faults: dict[str, int]
    figures: Figures
    missed: dict[str, int]
    kind: Literal["health"] = "health"


@dataclass(frozen=True)
class Spectrum:
    hz: list[float]
    dbfs: list[float]
    kind: Literal["spectrum"] = "spectrum"


@dataclass(frozen=True)
class Going:
    """Its roles have begun."""

    kind: Literal["going"] = "going"


@dataclass(frozen=True)
class Told:
    event: Annotated[RoleEvent, Field(discriminator="kind")]
    kind: Literal["event"] = "event"


@dataclass(frozen=True)
class Radiated:
    """A burst went to the device, on a licensed band."""

    burst: Burst
    kind: Literal["burst"] = "burst"


@dataclass(frozen=True)
class Posted:
    """A packet for a wired control channel."""

    key: bytes
    packet: bytes
    kind: Literal["wire"] = "wire"


@dataclass(frozen=True)
class Replied:
    """From the sink of this sender's flow, for its source."""

    sender: str
    data: bytes
    kind: Literal["reply"] = "reply"


@dataclass(frozen=True)
class Over:
    """By the timekeeper's radio. Once the epoch is ``overdue``, nobody is waited for."""

    epoch: int
    overdue: bool = False
    kind: Literal["over"] = "over"


@dataclass(frozen=True, kw_only=True)
class Noise:
    """Levels by band, and what listening and a frame's signal processing take of the host."""

    floor_dbfs: list[float]
    peak_dbfs: list[float]
    seconds: float
    cpu_share: float
    cores: int
    work_ms: float
    work_share: float
    kind: Literal["noise"] = "noise"


@dataclass(frozen=True)
class OwnEcho:
    """How much later than it meant to a radio heard its own burst, beyond the delay that it allows for."""

    error_us: float | None
    set_us: float
    kind: Literal["echo"] = "echo"


@dataclass(frozen=True, kw_only=True)
class LinkHeard:
    snr_db: float | None = None
    uncapped_snr_db: float | None = None
    std_db: float | None = None
    level_dbfs: float | None = None
    offset_hz: float | None = None
    clipped: int = 0
    paths: tuple[tuple[float, float, float], ...] = ()
    """Each one's delay in seconds, and the two parts of its gain."""
    kind: Literal["link"] = "link"


@dataclass(frozen=True)
class Obeyed:
    kind: Literal["obeyed"] = "obeyed"


@dataclass(frozen=True)
class Tallied:
    """A batch of a link test, by node."""

    tallies: dict[str, Tally]
    kind: Literal["tallied"] = "tallied"


Found = Noise | OwnEcho | LinkHeard | Obeyed | Tallied


@dataclass(frozen=True)
class Answer:
    """To a command of a survey or a link test, with the radio's faults and figures so far."""

    found: Annotated[Found, Field(discriminator="kind")]
    faults: dict[str, int]
    figures: Figures
    kind: Literal["answer"] = "answer"


@dataclass(frozen=True)
class Waiting:
    """A lock-step radio holds its air until the controller has taken all that came before this."""

    number: int
    kind: Literal["waiting"] = "waiting"


@dataclass(frozen=True)
class Pulse:
    """For the node alone: the process runs, and is stuck if it says nothing more for ``patience_s``."""

    patience_s: float
    kind: Literal["pulse"] = "pulse"


@dataclass(frozen=True)
class Vital:
    """For the node alone: the process has missed the controller, is closing its radio, or has left it silent."""

    sign: Literal["abandoned", "closing", "silent"]
    kind: Literal["vital"] = "vital"


@dataclass(frozen=True)
class Stuck:
    """For the node alone."""

    how: str
    kind: Literal["stuck"] = "stuck"


@dataclass(frozen=True)
class Exited:
    """The last word on a process. ``abandoned``: it ended because the controller was silent."""

    cause: str
    clean: bool
    abandoned: bool
    kind: Literal["exited"] = "exited"


@dataclass(frozen=True)
class Unsilenced:
    """The radio may still be transmitting."""

    message: str
    kind: Literal["unsilenced"] = "unsilenced"


@dataclass(frozen=True)
class Session:
    """A node serves this controller. The name changes when it has stopped its radios meanwhile."""

    session: str
    kind: Literal["alive"] = "alive"


@dataclass(frozen=True)
class Busy:
    """A node serves another controller."""

    kind: Literal["busy"] = "busy"


@dataclass(frozen=True)
class Files:
    sizes: dict[str, int]
    kind: Literal["files"] = "files"


@dataclass(frozen=True)
class Piece:
    data: bytes
    kind: Literal["piece"] = "piece"


_OfAProcess = Logged | Reached | Ready | Failed | HealthReport | Waiting | Pulse | Vital | Stuck
_OfATask = Spectrum | Going | Told | Radiated | Posted | Replied | Over | Answer
_OfANode = Exited | Unsilenced | Session | Busy | Files | Piece
NodeReport = Annotated[_OfAProcess | _OfATask | _OfANode, Field(discriminator="kind")]
Emit = Callable[[NodeReport], None]
REPORTS, TAGS = Wire[NodeReport](NodeReport), Wire[Tag](Tag)
