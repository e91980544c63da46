"""The continuous schedule: data frames fill the pauses of the control slots, so a turnaround passes while data flows.

The frames among an epoch's slots are governed by the commits of the epoch before. So the leases of two epochs never
share a frame, whatever is lost. The last epoch's are carried out after it, in frames that follow each other.
"""

from ...scenario.keys import Scenario
from .frames import GUARD, Frames, Window
from .phases import BEACON, Cursor, Phases
from .schedule import Needs, Stretch


class _AmongFrames(Cursor):
    """A window is no longer than a frame or a beacon, unless one slot is. ``spare`` frames join the first pause."""

    def __init__(self, at: int, turnaround: int, frames: Frames, spare: int = 0) -> None:
        super().__init__(at, turnaround)
        self.frames_at: list[int] = []
        self._frames, self._spare, self._opened = frames, spare, at
        self._longest = max(frames.length, BEACON.samples + 2 * GUARD)

    def take(self, length: int) -> Window:
        if self.at > self._opened and self.at + length - self._opened > self._longest:
            self._send(0)
        return super().take(length)

    def pause(self, since: int) -> None:
        """One that a frame would wait out within itself is waited out within the window."""
        if not self._frames.delay:
            super().pause(since)
        elif since + self._turnaround > self.at:
            self.rest()

    def rest(self) -> None:
        self._send(self._spare)
        self._spare = 0

    def _send(self, more: int) -> None:
        for _ in range(max(self._frames.delay, 1) + more):
            self.frames_at.append(super().take(self._frames.length).at)
        self._opened = self.at


class ContinuousSchedule(Phases):
    lag = 1
    # A lease is not served for long without that news, so its primary had better send by itself.
    patience = 6

    def __init__(self, scenario: Scenario, needs: Needs) -> None:
        super().__init__(scenario, needs)
        self._place(0)
        fewest_rounds = min(self.countdown + 1, self.max_rounds) if self.secondaries else 0
        # Those that an epoch lacks come before its soundings, which are then as fresh as they can be.
        self._place(max(self.frames.count - self.frame_count(fewest_rounds), 0))

    def _place(self, spare: int) -> None:
        head = _AmongFrames(0, self.turnaround, self.frames, spare)
        round_, tail = self._lay_out(head, lambda at: _AmongFrames(at, self.turnaround, self.frames))
        self._head, self._round, self._tail, self._end = head.frames_at, round_.frames_at, tail.frames_at, tail.at

    def frame_count(self, rounds: int) -> int:
        return len(self._head) + rounds * len(self._round) + len(self._tail)

    def frame_at(self, rounds: int, frame: int = 0) -> int:
        if frame < len(self._head):
            return self._head[max(frame, 0)] + min(frame, 0) * self.frames.length
        round_, place = divmod(frame - len(self._head), len(self._round))
        if round_ < rounds:
            return self._round[place] + round_ * self._round_length
        return self._tail[frame - len(self._head) - rounds * len(self._round)] + rounds * self._round_length

    def end(self, rounds: int) -> int:
        return self._end + rounds * self._round_length

    def stretch(self, epoch: int, rounds: int, following: int | None) -> Stretch:
        start, before, frames = self.end(rounds), self.frame_count(rounds), self.frames
        last = Stretch(lambda frame: frame * frames.length, frames.count, frames.samples)
        own = self.own_frames(following) if epoch + 1 < self.epochs else last

        def at(frame: int) -> int:
            return self.frame_at(rounds, before + frame) if frame < 0 else start + own.at(frame)

        return Stretch(at, own.frames, start + own.end)
