"""Puts a scenario's events on the simulated air, whose true time runs ahead of air time by the start-up."""

import math
from collections import defaultdict

from ....sdr import Air
from ....sdr.air import add_interferer
from ....sdr.interferer import Interferer
from ...channels.course import Course, Source
from ...frontend.epochs import SETTLE
from ...protocol.plan import Plan

Switch = tuple[float, str, float]
"""A true time, a radio, and for how long it goes off; 0 switches it on."""


class Staging:
    def __init__(self, course: Course, plan: Plan, air: Air) -> None:
        self._course, self._air = course, air
        self._zero_s, self._settle_s = plan.first_beacon / plan.band_rate, SETTLE / plan.band_rate
        self.absent_at_first = [node for node, periods in course.away.items() if periods[0].start == -math.inf]
        self.timed_switches: list[Switch] = []
        self._by_epoch = defaultdict[float, list[tuple[str, float]]](list)
        for node, periods in course.away.items():
            for start, end, in_epochs in periods:
                for at, off_s in ((start, math.inf), (end, 0.0)):
                    if in_epochs:
                        self._by_epoch[at].append((node, off_s))
                    elif math.isfinite(at):
                        self.timed_switches.append((self._zero_s + at, node, off_s))
        for source in course.sources:
            add_interferer(air, source.band, self._interferer(source))

    def _interferer(self, source: Source) -> Interferer:
        course, zero_s = self._course, self._zero_s
        return Interferer(
            source.waveform.loop,
            source.event.offset_hz or 0.0,
            lambda: zero_s + source.start_s - source.waveform.lead / self._air.plan.band_rate,
            lambda from_s, to_s: [(zero_s + a, zero_s + b) for a, b in source.spells(from_s - zero_s, to_s - zero_s)],
            lambda radio, seconds: course.strength(source, radio, course.epoch_at(seconds - zero_s)),
        )

    def begin(self, epoch: int, start_s: float, now_s: float) -> list[Switch]:
        """Starts an epoch's fading block, with the nodes at their places, and returns who comes and goes with it.

        One that comes is on before the beacon. One that goes finishes the last epoch, and is off before the soundings.
        """
        self._course.begin(epoch, start_s - self._zero_s)
        self._air.channel.next_block(start_s, self._course.mean_snr(epoch))
        changes = self._by_epoch.get(epoch, ())
        return [(start_s + self._settle_s if off_s else now_s, node, off_s) for node, off_s in changes]
