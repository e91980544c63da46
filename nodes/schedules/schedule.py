"""What roles ask of a schedule: when to send, and when to listen. Times are in samples from the epoch's start."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import partial
from typing import ClassVar, Literal, NamedTuple

from ...control_channel.links import PATIENCE
from ...modem import SAMPLES_PER_SYMBOL, PacketFormat
from ...scenario.keys import Scenario
from ...scenario.network import node_names
from .acks import AckWindows
from .frames import Frames, Window, turnaround_samples

Side = Literal["hub", "primary", "secondary"]
# Radios that were started together are all listening after this long.
_START_UP_S = 0.02


class Slot(NamedTuple):
    """A window on the control band, and the packet that goes in it."""

    at: int
    end: int
    format: PacketFormat
    size: int

    def after(self, samples: int) -> "Slot":
        return Slot(self.at + samples, self.end + samples, self.format, self.size)


class Speakers(NamedTuple):
    """The slots of one kind of node in one round; each packet has ``peers`` acks and ``room`` for pieces."""

    slots: list[Slot]
    peers: int
    room: int


class Needs(NamedTuple):
    """What a schedule must make room for. ``feedback_bytes`` is, by sender, what its receiver adds to a report."""

    sounding_samples: int
    message_bytes: int = 1
    hub: bool = False
    feedback_bytes: Mapping[str, int] = {}
    spreads: bool = False


class Stretch(NamedTuple):
    """The data frames under one commit: where each begins, by its number, how many there are, and where they end.

    Those before the first have negative numbers.
    """

    at: Callable[[int], int]
    frames: int
    end: int


class Schedule(ABC):
    """An epoch has beacons, soundings, reports, ``rounds`` of negotiation and commits, and data frames."""

    lag: ClassVar[int] = 0
    """0 if a commit governs the frames of its own epoch, and 1 if those that lie among the next one's control slots."""
    patience: ClassVar[int] = PATIENCE
    """The rounds without news after which a node gives up a peer, or if that is the timekeeper, the epoch."""
    beacons: list[Slot]
    quiet_sounding: Window | None
    """For the STs that back off. They share it, since each is then heard by little but its own SR."""
    reported: int
    """By when all reports have been sent."""
    max_rounds: int
    countdown: int
    """For how many rounds the last one is announced."""

    def __init__(self, scenario: Scenario, needs: Needs) -> None:
        self.primaries, self.secondaries = scenario.network.primaries, scenario.network.secondaries
        self.epochs, self.control_band = scenario.epochs, self.primaries
        self.band_rate = SAMPLES_PER_SYMBOL * scenario.air.symbol_rate
        self.frames, self.turnaround = Frames.of(scenario), turnaround_samples(scenario)
        receivers = [name for name in node_names(self.primaries, self.secondaries) if "R" in name]
        wired = scenario.control.transport == "zmq"
        self.acks = AckWindows(receivers, self.frames, wired) if scenario.retransmissions else None
        """A subclass leaves room for these."""
        self.first_beacon = _START_UP_S * self.band_rate + 2 * self.turnaround
        """How long a timekeeper waits after it has started."""

    @abstractmethod
    def sounding(self, sender: str) -> Window:
        """A PT's is on its own band, and an ST's on all."""

    @abstractmethod
    def reports(self, node: str) -> list[Slot]:
        """A PR, an ST or an SR sends its report in each."""

    @abstractmethod
    def report_repeats(self, primary: int) -> list[Slot]:
        """In which an ST passes on that PR's report, for the PT and its PR share the weakest link."""

    @abstractmethod
    def turns(self, side: Side, round_: int) -> Speakers:
        """The timekeeper speaks as the hub."""

    @abstractmethod
    def negotiation(self, rounds: int) -> Window:
        """The time that so many rounds take."""

    @abstractmethod
    def commits(self, primary: int, rounds: int) -> list[Slot]: ...

    @abstractmethod
    def commit_repeats(self, primary: int, rounds: int) -> list[Slot]:
        """In which the ST that a commit names passes it on."""

    @abstractmethod
    def frame_at(self, rounds: int, frame: int = 0) -> int:
        """Of the frames that lie within the epoch, whichever commit governs them."""

    @abstractmethod
    def end(self, rounds: int) -> int:
        """Where the next epoch starts."""

    def ack(self, receiver: str, frame: int, at: int) -> Slot | None:
        """That receiver's slot before one of the epoch's own frames, which begins ``at``."""
        if not self.acks or (ahead := self.acks.ahead_of(frame, receiver)) is None:
            return None
        return Slot(at - ahead, at - ahead + self.acks.slot_length, self.acks.format, self.acks.format.payload_bytes)

    def frame_count(self, rounds: int) -> int:
        return self.frames.count

    def control_samples(self, rounds: int) -> int:
        return self.end(rounds) - self.frame_count(rounds) * self.frames.length

    def own_frames(self, rounds: int | None) -> Stretch:
        """Those that lie within the epoch. Until its ``rounds`` are known, they are taken to go on."""
        rounds = self.max_rounds if rounds is None else rounds
        return Stretch(partial(self.frame_at, rounds), self.frame_count(rounds), self.end(rounds))

    def stretch(self, epoch: int, rounds: int, following: int | None) -> Stretch:
        """The frames that this epoch's commits govern. ``following`` are the next epoch's rounds, if known."""
        return self.own_frames(rounds)
