"""A node's part in the data frames that one commit governs, and what it knows of where they lie."""

from collections.abc import Iterable, Iterator
from itertools import takewhile

from ...control_channel.codec import Turn
from ..requests import Steps
from ..schedules.schedule import Schedule, Stretch
from .role import Role
from .strands import Actor, Strand


class Closing:
    """Tracks one negotiation's news of the timekeeper and of the last round, which every packet passes on."""

    def __init__(self, schedule: Schedule) -> None:
        self.last_round: int | None = None if schedule.secondaries else -1
        self.deaf_rounds = self.chaired = 0
        self._schedule = schedule

    def hear(self, turns: Iterable[Turn | None]) -> None:
        self.deaf_rounds += 1
        for turn in turns:
            if turn is not None:
                self.deaf_rounds, self.chaired = 0, max(self.chaired, turn.chaired)
                if turn.last_round is not None:
                    self.last_round = turn.last_round

    def rounds(self) -> Iterator[int]:
        for round_ in range(self._schedule.max_rounds):
            if (
                round_ - self.chaired >= self._schedule.patience
                if self.last_round is None
                else round_ > self.last_round
            ):
                return
            yield round_

    @property
    def count(self) -> int | None:
        return None if self.last_round is None else self.last_round + 1

    @property
    def sure_until(self) -> int:
        """How far into its epoch the schedule is known: a round that announces no end has a countdown after it."""
        schedule = self._schedule
        if self.count is not None:
            return schedule.end(self.count)
        return schedule.negotiation(min(self.chaired + schedule.countdown + 1, schedule.max_rounds)).end


class Stint(Actor):
    """Its frames lie among the slots of the negotiation that ``closing`` tracks.

    Without ``rounds`` it is an opening: the frames of its own epoch, for a node that has no commit for them.
    """

    def __init__(self, role: Role, rounds: int | None, closing: Closing) -> None:
        self.name, self.schedule, self.epoch, self.incarnation = role.name, role.schedule, role.epoch, role.incarnation
        self.is_opening, self._role, self._rounds, self._closing = rounds is None, role, rounds, closing
        self.power_db = role.power_db
        self.last_epoch = self.epoch + (0 if rounds is None else self.schedule.lag)
        """The one with whose end it is over."""
        self.strand: Strand | None = None
        self.covered = 0
        """Once it is over: the frames that its node could be sure of."""
        self.packets = 0
        """The control packets that its node sent in its epoch."""

    @property
    def now(self) -> float:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self._role.now + (self.strand.shift if self.strand else 0)

    @property
    def elapsed(self) -> float:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self._role.elapsed - (self.strand.shift if self.strand else 0)

    @property
    def stretch(self) -> Stretch:
        """As far as is known by now. The end of a negotiation is announced several frames ahead."""
        if self._rounds is None:
            return self.schedule.own_frames(self._closing.count)
        return self.schedule.stretch(self.epoch, self._rounds, self._closing.count)

    def frames(self, first: int = 0) -> Iterator[int]:
        while first < self.stretch.frames:
            yield first
            first += 1

    def is_last(self, frame: int, within: int = 1) -> bool:
        return frame + within >= self.stretch.frames

    def is_sure(self, frame: int) -> bool:
        """Whether that frame is there and is this stint's, even if the node has missed the end of a negotiation."""
        stretch = self.stretch
        if frame >= stretch.frames or not self.schedule.lag or self.last_epoch == self.schedule.epochs:
            return frame < stretch.frames
        return (
            stretch.at(frame)
            < (0 if self._rounds is None else self.schedule.end(self._rounds)) + self._closing.sure_until
        )

    def follows_reports(self, at: int) -> bool:
        """Whether a frame of an opening is filled only after its epoch's reports."""
        return self.wait_to_send(at).until > self.schedule.reported

    def frames_so_far(self) -> int:
        return sum(1 for frame in takewhile(self.is_sure, self.frames()) if self.stretch.at(frame) < self.now)

    def await_sending(self, frame: int) -> Steps[int | None]:
        """Waits until that frame is to be filled, and gives its place; None if there has turned out to be none."""
        at = None
        while frame < self.stretch.frames and at != (at := self.stretch.at(frame)):
            yield self.wait_to_send(at)
        return at if frame < self.stretch.frames else None
