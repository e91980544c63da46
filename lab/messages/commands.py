"""What a radio's process is told."""

from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Field

from .link import Batch
from .wire import Wire


@dataclass(frozen=True)
class Beat:
    """The controller lives."""

    do: Literal["alive"] = "alive"


@dataclass(frozen=True)
class Start:
    """Open the radio."""

    do: Literal["start"] = "start"


@dataclass(frozen=True)
class Proceed:
    """The answer to the ``Waiting`` of this number."""

    number: int
    do: Literal["proceed"] = "proceed"


@dataclass(frozen=True)
class Go:
    first_epoch: int
    do: Literal["go"] = "go"


@dataclass(frozen=True)
class TakePacket:
    """A control packet of a wired control channel."""

    key: bytes
    packet: bytes
    do: Literal["wire"] = "wire"


@dataclass(frozen=True)
class TakeData:
    """An item of a flow whose source is at the controller."""

    role: str
    data: bytes
    do: Literal["data"] = "data"


@dataclass(frozen=True)
class TakeReply:
    """What the sink of this sender's flow sent back."""

    sender: str
    data: bytes
    do: Literal["reply"] = "reply"


@dataclass(frozen=True)
class HearNoise:
    do: Literal["listen"] = "listen"


@dataclass(frozen=True)
class HearItself:
    do: Literal["echo"] = "echo"


@dataclass(frozen=True)
class SendPilots:
    """Until it is told something else."""

    band: int
    do: Literal["send"] = "send"


@dataclass(frozen=True)
class BeQuiet:
    do: Literal["quiet"] = "quiet"


@dataclass(frozen=True)
class MeasureLink:
    band: int
    sender: str
    do: Literal["measure"] = "measure"


@dataclass(frozen=True)
class BeginBatch:
    """``snrs_db`` has the fades to emulate, as [hop][packet]."""

    batch: Batch
    snrs_db: list[list[float]]
    do: Literal["begin a batch"] = "begin a batch"


@dataclass(frozen=True)
class EndBatch:
    """Answered once the radio's nodes have done their parts, or can no longer hope for the beacon."""

    do: Literal["end a batch"] = "end a batch"


LinkCommand = BeginBatch | EndBatch
SurveyCommand = HearNoise | HearItself | SendPilots | BeQuiet | MeasureLink
_OfATask = Go | TakePacket | TakeData | TakeReply | SurveyCommand | LinkCommand
Command = Annotated[Beat | Start | Proceed | _OfATask, Field(discriminator="do")]
COMMANDS = Wire[Command](Command)
