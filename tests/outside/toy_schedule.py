"""A second schedule: a pause follows every frame, as for radios that must cool."""

from relaylab.nodes.schedules.paper import PaperSchedule

PAUSE = 5000


class WithPauses(PaperSchedule):
    def frame_at(self, rounds, frame=0):
        return super().frame_at(rounds, frame) + frame * PAUSE
