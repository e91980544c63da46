"""Where an epoch lies in a run's air time, and how much of that is its own."""

from collections.abc import Iterable
from statistics import median
from typing import NamedTuple

from ...nodes.events import Synced
from ...nodes.plan import Plan
from ...nodes.schedules.schedule import Schedule
from ...scenario.network import node_names
from ..epoch_events import Burst, EpochEvents
from ..record import Overlap

_KEPT_EPOCHS, _MOST_WINDOWS = 64, 200


class Span(NamedTuple):
    """An epoch's beacon comes at ``time_s``. Its ``air_seconds`` include the ``gap_seconds`` before that.

    They are those of its control slots, and of the ``frames`` that its commits govern, wherever those lie. The first
    epoch also has the frames before those.
    """

    frames: int
    time_s: float
    air_seconds: float
    gap_seconds: float


def governed(schedule: Schedule, epoch: int, rounds: int, following: int) -> tuple[int, int]:
    """The frames that an epoch's commits govern, and by how many samples they outlast those that it leaves out."""
    frames = schedule.stretch(epoch, rounds, following).frames
    others = schedule.frame_count(rounds) if epoch or not schedule.lag else 0
    return frames, (frames - others) * schedule.frames.length


class AirTime:
    """One timekeeper's epochs follow each other at once. The wait for the next is timed by the nodes that stayed."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._nodes = plan, node_names(plan.primaries, plan.secondaries)
        self._starts: dict[int, float] = {}
        self._now_s = 0.0
        self._sent_until_s: dict[str, float] = {}

    def close(self, epoch: int, rounds: int | None, following: int | None, events: EpochEvents) -> Span:
        schedule, rate = self._plan.schedule, self._plan.band_rate
        samples, (frames, more) = (
            float(schedule.end(rounds or 0)),
            governed(schedule, epoch, rounds or 0, following or 0),
        )
        if rounds is None:
            # It was abandoned, and lasted while lone primaries' packets were counted in it.
            samples = max([samples, *(burst.end for burst in events.bursts if burst.node.startswith("PT"))])
        waits = (synced.waited for node in self._nodes for synced in events.all(Synced, node) if synced.waited)
        starts = [self._starts[since] + waited / rate for since, waited in waits if since in self._starts]
        gap_s = max(median(starts) - self._now_s, 0.0) if starts else 0.0
        self._starts[epoch] = start_s = self._now_s + gap_s
        self._starts.pop(epoch - _KEPT_EPOCHS, None)
        self._now_s = start_s + samples / rate
        return Span(frames, start_s, gap_s + (samples + more) / rate, gap_s)

    def longest_gap_s(self, sender: str, bursts: Iterable[Burst], time_s: float, end: int) -> float:
        """Before any of its data bursts in the epoch that began at ``time_s``, or up to that epoch's last frames."""
        plan, pilot = self._plan, len(self._plan.phy.pilot(sender).samples)
        spans = [(one.start, one.end) for one in bursts if one.node == sender and abs(one.end - one.start - pilot) >= 1]
        last = end - (plan.frames.delay + 1) * plan.frames.length
        until_s = self._sent_until_s.get(sender, time_s + min(spans, default=[0])[0] / plan.band_rate)
        longest_s = 0.0
        for start, stop in sorted(spans):
            longest_s = max(longest_s, time_s + start / plan.band_rate - until_s)
            until_s = max(until_s, time_s + stop / plan.band_rate)
        self._sent_until_s[sender] = until_s
        return round(max(longest_s, time_s + last / plan.band_rate - until_s), 4)


def overlap_of(plan: Plan, rounds: int, end: int) -> Overlap:
    """Its control windows are what the frames leave of an epoch. ``end`` is that of the frames which it governs."""
    own, length, rate = plan.schedule.own_frames(rounds), plan.frames.length, plan.band_rate
    edges = [0, *(edge for n in range(own.frames) for edge in (own.at(n), own.at(n) + length)), own.end]
    windows = [(first, last - first) for first, last in zip(edges[::2], edges[1::2], strict=True) if last > first]
    return {
        "windows": [[round(at / rate, 4), round(samples / rate, 4)] for at, samples in windows[:_MOST_WINDOWS]],
        "frames_from_s": round(own.end / rate, 6),
        "frames_until_s": round(end / rate, 6),
    }
