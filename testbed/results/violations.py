"""Counts the secondaries' bursts on licensed bands that no lease covers."""

from collections.abc import Iterable, Sequence

from ...matching import Lease
from ..protocol.frames import Window
from ..protocol.plan import Plan
from .notes import Burst


def count_violations(
    plan: Plan, rounds: int | None, leases: Sequence[Lease], bursts: Iterable[Burst]
) -> dict[str, int]:
    """Goes by time, band and length alone: what a sender says that a burst is counts for nothing.

    A node that coasts after the timekeeper has gone sends one more pilot. That is no data, and is counted apart.
    """
    schedule = plan.schedule
    allowed: dict[tuple[str, int], list[Window]] = {
        (f"ST{secondary}", band): [window]
        for secondary, window in enumerate(schedule.st_soundings)
        for band in range(plan.primaries)
    }
    for lease in leases if rounds is not None else ():
        split = plan.frames.split(lease.share)
        starts = [schedule.frame_at(rounds or 0, frame) for frame in range(plan.frames.count)]
        allowed[f"ST{lease.secondary}", lease.primary] += [
            w.after(at) for at in starts for w in (split.relay, split.own)
        ]
    lengths = [
        burst.end - burst.start
        for burst in bursts
        if burst.node.startswith("S")
        and burst.band != plan.control_band
        and not any(w.at <= burst.start and burst.end <= w.end for w in allowed.get((burst.node, burst.band), ()))
    ]
    pilots = sum(abs(length - len(plan.pilot("PT0"))) < 1 for length in lengths)
    return {"lease_violations": len(lengths) - pilots, "stray_soundings": pilots}
