"""What roles ask of a schedule: when to send, and when to listen. Times are in samples from the epoch's start."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import Literal, NamedTuple

from ...modem import SAMPLES_PER_SYMBOL, PacketFormat
from ...scenario.keys import Scenario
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


class LeasedFrame(NamedTuple):
    """Its ``relay`` slot forwards what was sent in ``relayed``, perhaps in an earlier frame.

    With such a late relay, the first frames have nothing to forward and the last ones no ``source``.
    """

    source: Window | None
    relayed: Window | None
    relay: Window
    own: Window
    due: int
    """A sender that fills its slot by then is in time, even while it waits for what it is to forward."""


class Schedule(ABC):
    """An epoch has beacons, soundings, reports, ``rounds`` of negotiation, commits and data frames."""

    beacons: list[Slot]
    quiet_sounding: Window | None
    """For the STs that back off. They share it, since each is then heard by little but its own SR."""
    max_rounds: int
    countdown: int
    """For how many rounds the last one is announced."""

    def __init__(self, scenario: Scenario, needs: Needs) -> None:
        self.primaries, self.secondaries = scenario.network.primaries, scenario.network.secondaries
        self.epochs, self.control_band = scenario.epochs, self.primaries
        self.band_rate = SAMPLES_PER_SYMBOL * scenario.air.symbol_rate
        self.frames, self.turnaround = Frames.of(scenario), turnaround_samples(scenario)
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
        """The slots of a side adjoin. The timekeeper speaks as the hub."""

    @abstractmethod
    def negotiation(self, rounds: int) -> Window:
        """The time that so many rounds take."""

    @abstractmethod
    def commits(self, primary: int, rounds: int) -> list[Slot]: ...

    @abstractmethod
    def commit_repeats(self, primary: int, rounds: int) -> list[Slot]:
        """In which the ST that a commit names passes it on."""

    @abstractmethod
    def frame_at(self, rounds: int, frame: int = 0) -> int: ...

    @abstractmethod
    def end(self, rounds: int) -> int:
        """Where the next epoch starts."""

    def direct_slots(self, rounds: int) -> list[Window]:
        return [self.frames.direct.after(self.frame_at(rounds, frame)) for frame in range(self.frames.count)]

    def leased_frames(self, rounds: int, share: float) -> Iterator[LeasedFrame]:
        split, count, delay = self.frames.split(share), self.frames.count, self.frames.delay
        for frame in range(count):
            at, earlier = self.frame_at(rounds, frame), self.frame_at(rounds, frame - delay)
            source = split.source.after(at) if frame < count - delay else None
            relayed = split.source.after(earlier) if frame >= delay else None
            yield LeasedFrame(source, relayed, split.relay.after(at), split.own.after(at), earlier)
