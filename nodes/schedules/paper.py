"""The paper's schedule: the whole network stops sending data to negotiate, and the frames follow the commits."""

from functools import partial

from ...scenario.keys import Scenario
from .phases import Cursor, Phases
from .schedule import Needs


class PaperSchedule(Phases):
    def __init__(self, scenario: Scenario, needs: Needs) -> None:
        super().__init__(scenario, needs)
        cursor_at = partial(Cursor, turnaround=self.turnaround)
        self._data_at = self._lay_out(cursor_at(0), cursor_at)[1].at

    def frame_at(self, rounds: int, frame: int = 0) -> int:
        acks = max(min(frame, self.frames.count - 1), 0) // self.acks.group * self.acks.length if self.acks else 0
        return self._data_at + rounds * self._round_length + frame * self.frames.length + acks

    def end(self, rounds: int) -> int:
        return self.frame_at(rounds, self.frames.count)
