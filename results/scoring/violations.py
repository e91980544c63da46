"""Counts the secondaries' bursts on licensed bands that no lease covers."""

import logging
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from ...matching import Lease
from ...nodes.events import Began, Closed, Committed, Event, Negotiated
from ...nodes.plan import Plan
from ...nodes.schedules.frames import Window
from ...nodes.schedules.schedule import Stretch
from ...scenario.network import TIMEKEEPER
from ..epoch_events import Burst, EpochEvents
from .negotiation import announced_rounds, judge, scheme_of

KEPT_EPOCHS = 64

_LOG = logging.getLogger(__name__)


def count_violations(
    plan: Plan,
    rounds: int | None,
    leases: Sequence[Lease],
    bursts: Iterable[Burst],
    frames: Stretch | None,
    events: EpochEvents,
) -> Counter[str]:
    """Goes by time, band and length alone: what a sender says that a burst is counts for nothing.

    The ``leases`` hold in ``frames``. A node that coasts after the timekeeper has gone sends its soundings once more,
    when no epoch is running. That is no data, and is counted apart.
    """
    schedule, by_pair = plan.schedule, {(f"ST{lease.secondary}", lease.primary): lease for lease in leases}
    quiet = [schedule.quiet_sounding] if schedule.quiet_sounding else []

    def allowed(burst: Burst) -> Iterator[Window]:
        if burst.node.startswith("ST"):
            yield from (schedule.sounding(burst.node), *quiet)
        if frames and (lease := by_pair.get((burst.node, burst.band))):
            frame, split = (
                bisect_right(range(frames.frames), burst.start, key=frames.at) - 1,
                plan.frames.split(lease.share, scheme_of(plan, events, lease.primary).tau),
            )
            yield from (slot.after(frames.at(frame)) for slot in (split.relay, split.own) if frame >= 0)

    uncovered = [
        burst
        for burst in bursts
        if burst.node.startswith("S")
        and burst.band != plan.control_band
        and not any(w.at <= burst.start and burst.end <= w.end for w in allowed(burst))
    ]
    pilots = Counter(
        (burst.node, burst.band, burst.end <= 0)
        for burst in uncovered
        if abs(burst.end - burst.start - len(plan.phy.pilot(burst.node).samples)) < 1
        and (burst.end <= 0 or burst.start >= schedule.end(rounds or 0))
    )
    stray = sum(min(count, 1 + len(quiet)) for count in pilots.values())
    return Counter(lease_violations=len(uncovered) - stray, stray_soundings=stray)


def frames_of(plan: Plan, epoch: int, events: EpochEvents, following: EpochEvents) -> Stretch | None:
    """Those that an epoch's commits govern, as far as they can be placed. A new timekeeper's epoch has none of them."""
    if (rounds := announced_rounds(plan, events)) is None:
        return None
    return plan.schedule.stretch(
        epoch, rounds, announced_rounds(plan, following) if goes_on(events, following) else None
    )


def goes_on(events: EpochEvents, following: EpochEvents) -> bool:
    """Whether the next epoch began where this one ended."""
    first, second = (one.last(Began, TIMEKEEPER) for one in (events, following))
    return bool(first and second and first.incarnation == second.incarnation)


def take_over_bursts(plan: Plan, events: EpochEvents, following: EpochEvents) -> None:
    """Moves to an epoch those bursts of the next that begin in the frames which it governs."""
    schedule, rounds, next_rounds = plan.schedule, announced_rounds(plan, events), announced_rounds(plan, following)
    if not schedule.lag or rounds is None or not goes_on(events, following):
        return
    frames, shift, staying = schedule.own_frames(next_rounds), schedule.end(rounds), []
    for burst in following.bursts:
        frame = bisect_right(range(frames.frames), burst.start, key=frames.at) - 1
        if frame >= 0 and burst.start < frames.at(frame) + plan.frames.length:
            events.bursts.append(burst._replace(start=burst.start + shift, end=burst.end + shift))
        else:
            staying.append(burst)
    following.bursts = staying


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

    def burst(self, burst: Burst, open_epoch: EpochEvents) -> None:
        plan, events = self._plan, self._closed.get(burst.epoch, EpochEvents())
        events.drop_other_incarnations()
        frames = frames_of(plan, burst.epoch, events, self._closed.get(burst.epoch + 1, open_epoch))
        counts = count_violations(
            plan, announced_rounds(plan, events), judge(plan, events).leases, [burst], frames, events
        )
        self._counts.update(counts)
        if counts["lease_violations"]:
            text = "epoch %d: no lease covers a burst on band %d, which was reported after the epoch had closed"
            _LOG.info(text, burst.epoch, burst.band, extra={"source": burst.node})
