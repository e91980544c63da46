"""What a kind of users' data must provide: a source and a sink, and a way into packets and out of them."""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import ClassVar, Protocol, runtime_checkable

from ..common.stored import Json
from .fragments import Fragment, unpack

# What is passed on in one turn of a loop, in well under a millisecond.
STEP_BYTES = 1 << 16

Options = Mapping[str, str | int | float | bool]


class Packer(Protocol):
    """The sending role's half."""

    def offer(self, items: list[bytes]) -> None:
        """Takes the source's next items."""
        ...

    def hear(self, feedback: bytes) -> None:
        """Takes the unpacker's feedback, once an epoch if its report came."""
        ...

    def take(self, room: int) -> Fragment | None:
        """The next fragment, of 1 to ``room`` bytes, with a position of 32 bits."""
        ...

    def news(self) -> tuple[int, int]:
        """How many items it has sent, and dropped, since the last call."""
        ...


@runtime_checkable
class Timed(Protocol):
    """What a packer may have as well. Without it, its items are taken to leave in the order in which they came."""

    def tick(self, now_s: float) -> None:
        """Takes the air time since its sender's first beacon or packet, before each ``offer``."""
        ...

    def came_s(self) -> float:
        """When, by that clock, the item of the fragment just taken came to the source."""
        ...


class Unpacker(Protocol):
    """The receiving role's half. Fragments may be lost, and those of a packet that was sent again come late.

    If it has a method ``take_late`` like ``take``, it is given those there.
    """

    def take(self, position: int, data: bytes) -> Fragment | None:
        """What this fragment gives the sink, if anything."""
        ...

    def feedback(self) -> bytes:
        """For the packer: exactly ``feedback_bytes``."""
        ...


def unpacked(unpacker: Unpacker, packet: bytes, late: bool) -> Iterator[tuple[int, Fragment]]:
    """What a packet gives the sink, each with the place of the fragment that brought it."""
    take = getattr(unpacker, "take_late", unpacker.take) if late else unpacker.take
    return ((place, piece) for place, part in enumerate(unpack(packet)) if (piece := take(*part)))


class Flow(ABC):
    """Users' data from one transmitter to its receiver. Each process makes its own, and opens only its own ends.

    ``counts`` has the items "sent", "dropped", "delivered" and "replies", also where no end is open.
    """

    feedback_bytes: ClassVar[int] = 0
    at_controller: ClassVar[bool] = False
    """Whether a lab has both ends where the run was started. Otherwise each is in the process of its role's radio."""
    real_time: ClassVar[bool] = False
    """Whether a simulation must be held back to the wall clock for it."""
    in_bytes: ClassVar[bool] = False
    """Whether it is one run of bytes, as a file is: a position is a byte's, and its packer counts bytes as sent."""
    run_seed: int = 0
    """The scenario's seed, from before ``packer`` is called."""
    refused: int = 0
    """How many items the source itself has dropped, before any ``intake``."""

    def __init__(self, sender: str, receiver: str, options: Options) -> None:
        self.sender, self.receiver, self.options = sender, receiver, options
        self.counts = Counter[str]()
        self.size: int | None = None
        """The bytes that there are to send, if that is known beforehand."""
        self.reply: Callable[[bytes], None] = lambda item: None
        """For an open sink, from any thread: sends an item back to the source. It goes over the wire, not the air."""

    @property
    def oldest_s(self) -> float:
        """The age past which an item is not sent again."""
        ages_ms = [float(self.options[key]) for key in ("deadline_ms", "max_age_ms") if key in self.options]
        return min(ages_ms, default=math.inf) / 1e3

    @abstractmethod
    def packer(self) -> Packer:
        """A new one, for a sender that starts."""

    @abstractmethod
    def unpacker(self) -> Unpacker:
        """A new one, for a receiver that starts."""

    def open_source(self) -> None:  # noqa: B027
        """Raises InputError for what the user must mend. A replay of IQ opens no source."""

    @abstractmethod
    def intake(self, fresh: bool, most_bytes: int) -> list[bytes]:
        """The source's next items, at once. ``fresh``: the sender has started again, and has none of the earlier."""

    def open_sink(self, folder: Path) -> None:  # noqa: B027
        """Files go into ``folder``. A radio's process that starts again opens its sinks again, so append.

        A replay of IQ opens the sink only of a flow that is ``at_controller``.
        """

    @abstractmethod
    def deliver(self, fragments: list[Fragment], epoch: int) -> None:
        """Hands the sink what the unpacker gave."""

    def take_reply(self, item: bytes) -> None:  # noqa: B027
        """Hands the source what the sink gave to ``reply``, perhaps on the sink's thread. A restart may lose some."""

    def result(self) -> tuple[Mapping[str, Json], str]:
        """Its figures, and a sentence. In a lab, a flow that is not ``at_controller`` has only ``counts`` for it."""
        sent, delivered, dropped = (self.counts[key] for key in ("sent", "delivered", "dropped"))
        figures = {"kind": type(self).__name__, "sent": sent, "delivered": delivered, "dropped": dropped}
        return figures, f"{delivered:,} of {sent:,} items were delivered, and {dropped:,} more dropped unsent."

    def close(self) -> None:  # noqa: B027
        """Closes whichever ends are open. Closing twice is harmless."""


class HeldFlow(Flow):
    """Each end is a file descriptor. In a lab the node holds it for the run, and lends it to the radio's processes.

    Only built-in kinds can be such, because a node itself runs no code of a user's.
    """

    def __init__(self, sender: str, receiver: str, options: Options) -> None:
        super().__init__(sender, receiver, options)
        self.held: dict[str, int] = {}
        """By role, before that end is opened. Whoever put them here closes them."""

    @abstractmethod
    def hold(self, role: str) -> int:
        """Makes the sender's or the receiver's end. Raises InputError for what the user must mend."""

    @abstractmethod
    def advice(self, role: str) -> str:
        """What the user can do, now that this end exists."""
