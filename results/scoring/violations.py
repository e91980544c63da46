"""Counts the secondaries' bursts on licensed bands that no lease covers."""

import logging
from collections import Counter
from collections.abc import Iterable, Sequence

from ...matching import Lease
from ...nodes.events import Began, Closed, Committed, Event, Negotiated
from ...nodes.plan import Plan
from ...nodes.schedules.frames import Window
from ..epoch_events import Burst, EpochEvents
from .negotiation import announced_rounds, judge

KEPT_EPOCHS = 64

_LOG = logging.getLogger(__name__)


def count_violations(
    plan: Plan, rounds: int | None, leases: Sequence[Lease], bursts: Iterable[Burst]
) -> dict[str, int]:
    """Goes by time, band and length alone: what a sender says that a burst is counts for nothing.

    A node that coasts after the timekeeper has gone sends its soundings once more, when no epoch is running.
    That is no data, and is counted apart.
    """
    schedule = plan.schedule
    quiet = [schedule.quiet_sounding] if schedule.quiet_sounding else []
    allowed: dict[tuple[str, int], list[Window]] = {
        (f"ST{secondary}", band): [schedule.sounding(f"ST{secondary}"), *quiet]
        for secondary in range(plan.secondaries)
        for band in range(plan.primaries)
    }
    for lease in leases if rounds is not None else ():
        frames = schedule.leased_frames(rounds or 0, lease.share)
        allowed[f"ST{lease.secondary}", lease.primary] += [
            slot for frame in frames for slot in (frame.relay, frame.own)
        ]
    uncovered = [
        burst
        for burst in bursts
        if burst.node.startswith("S")
        and burst.band != plan.control_band
        and not any(w.at <= burst.start and burst.end <= w.end for w in allowed.get((burst.node, burst.band), ()))
    ]
    pilots = Counter(
        (burst.node, burst.band, burst.end <= 0)
        for burst in uncovered
        if abs(burst.end - burst.start - len(plan.phy.pilot(burst.node).samples)) < 1
        and (burst.end <= 0 or burst.start >= schedule.end(rounds or 0))
    )
    stray = sum(min(count, 1 + len(quiet)) for count in pilots.values())
    return {"lease_violations": len(uncovered) - stray, "stray_soundings": stray}


class LateBursts:
    """Judges a burst that is reported after its epoch was closed. Nothing covers one older than ``KEPT_EPOCHS``.

    A radio that stalled tells of its lease as late as of its bursts, so late events count here too.
    """

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._closed: dict[int, EpochEvents] = {}
        self._counts = Counter[str]()

    def close(self, epoch: int, events: EpochEvents) -> Counter[str]:
        """Returns the counts of the bursts that came late while this epoch was open."""
        self._closed[epoch] = events.only(Began, Closed, Negotiated, Committed)
        self._closed.pop(epoch - KEPT_EPOCHS, None)
        counts, self._counts = self._counts, Counter()
        return counts

    def hear(self, event: Event) -> None:
        if events := self._closed.get(event.epoch):
            events.add(event)

    def burst(self, burst: Burst) -> None:
        plan, events = self._plan, self._closed.get(burst.epoch, EpochEvents())
        events.drop_other_incarnations()
        counts = count_violations(plan, announced_rounds(plan, events), judge(plan, events).leases, [burst])
        self._counts.update(counts)
        if counts["lease_violations"]:
            text = "epoch %d: no lease covers a burst on band %d, which was reported after the epoch had closed"
            _LOG.info(text, burst.epoch, burst.band, extra={"source": burst.node})
