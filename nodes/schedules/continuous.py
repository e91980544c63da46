"""The continuous schedule: data frames fill the pauses of the control slots, so a turnaround passes while data flows.

The frames among an epoch's slots are governed by the commits of the epoch before. So the leases of two epochs never
share a frame, whatever is lost. The last epoch's are carried out after it, in frames that follow each other.
"""

from functools import partial

from ...scenario.keys import Scenario
from .frames import GUARD, Frames, Window
from .phases import BEACON, Cursor, Phases
from .schedule import Needs, Stretch

_USUAL_ROUNDS = 6


class _AmongFrames(Cursor):
    """A window is no longer than a frame or a beacon, unless one slot is. Its first rest has ``spare`` more."""

    def __init__(self, at: int, turnaround: int, frames: Frames, acks: int, spare: int = 0) -> None:
        super().__init__(at, turnaround)
        self.frames_at: list[int] = []
        self._frames, self._opened, self._acks, self._spare = frames, at, acks, spare
        self._longest = max(frames.length - acks, BEACON.samples + 2 * GUARD)

    def take(self, length: int) -> Window:
        if self.at > self._opened and self.at + length - self._opened > self._longest:
            self.rest()
        return super().take(length)

    def pause(self, since: int) -> None:
        """One that a frame would wait out within itself is waited out within the window."""
        if not self._frames.delay:
            super().pause(since)
        elif since + self._turnaround > self.at:
            self.rest()

    def rest(self) -> None:
        for _ in range(1 + self._spare):
            super().take(self._acks if self.start or self.frames_at else 0)
            for _ in range(max(self._frames.delay, 1)):
                self.frames_at.append(super().take(self._frames.length).at)
        self._opened, self._spare = self.at, 0


class ContinuousSchedule(Phases):
    lag = 1
    # A lease stands meanwhile, and its primary had better send by itself.
    patience = 6

    def __init__(self, scenario: Scenario, needs: Needs) -> None:
        super().__init__(scenario, needs)
        self._place(0)
        # What a usual epoch lacks comes before its soundings, which are then as fresh as they can be.
        self._place(self._repeats_of_parts(_USUAL_ROUNDS)[-1])

    def _place(self, early: int) -> None:
        acks = self.acks.length if self.acks else 0
        cursor_at = partial(_AmongFrames, turnaround=self.turnaround, frames=self.frames, acks=acks)
        round_, tail = self._lay_out(head := cursor_at(0, spare=early), cursor_at)
        (spare := cursor_at(tail.at)).rest()
        self._parts = head, round_, tail, spare

    def _repeats_of_parts(self, rounds: int) -> tuple[int, ...]:
        """The frames that an epoch still lacks follow its commits."""
        head, round_, tail, spare = (len(part.frames_at) for part in self._parts)
        return 1, rounds, 1, max(-((head + rounds * round_ + tail - self.frames.count) // spare), 0)

    def frame_count(self, rounds: int) -> int:
        return sum(len(part.frames_at) * n for part, n in zip(self._parts, self._repeats_of_parts(rounds), strict=True))

    def frame_at(self, rounds: int, frame: int = 0) -> int:
        if frame < 0:
            return self.frame_at(rounds) + frame * self.frames.length
        at = 0
        for part, repeats in zip(self._parts, self._repeats_of_parts(rounds), strict=True):
            repeat, place = divmod(frame, len(part.frames_at))
            if repeat < repeats:
                return at + repeat * (part.at - part.start) + part.frames_at[place] - part.start
            at, frame = at + repeats * (part.at - part.start), frame - repeats * len(part.frames_at)
        return at + frame * self.frames.length

    def end(self, rounds: int) -> int:
        return self.frame_at(rounds, self.frame_count(rounds))

    def stretch(self, epoch: int, rounds: int, following: int | None) -> Stretch:
        start, before, frames = self.end(rounds), self.frame_count(rounds), self.frames
        last = Stretch(lambda frame: frame * frames.length, frames.count, frames.samples)
        own = self.own_frames(following) if epoch + 1 < self.epochs else last

        def at(frame: int) -> int:
            return self.frame_at(rounds, before + frame) if frame < 0 else start + own.at(frame)

        return Stretch(at, own.frames, start + own.end)
