"""Judges a lab run by what left the virtual devices' ports. It takes from the run only the leases and the rounds."""

import math
from bisect import bisect_right
from collections import defaultdict

from relaylab.nodes.plan import Plan
from relaylab.nodes.schedules.frames import GUARD, Window
from relaylab.testbed import load_scenario

# Beacons that follow each other by the schedule are found within this of where they are expected.
_NEAR_S = 1e-3


def _epoch_starts(plan, records, beacons_s, second):
    """The true time of each epoch's start. `second` is a second of network time in true seconds."""
    offsets_s = [(slot.at + GUARD) / plan.band_rate * second for slot in plan.schedule.beacons]

    def seen(start_s):
        errors = [at - start_s - offset for at in beacons_s for offset in offsets_s]
        return min((error for error in errors if abs(error) < _NEAR_S), key=abs, default=None)

    start_s = beacons_s[0] - offsets_s[0]
    for record in records:
        length_s = record["air_seconds"] * second
        if (error := seen(start_s)) is not None:
            start_s += error
        elif seen(start_s + length_s) is None and (later := [at for at in beacons_s if at > start_s + offsets_s[-1]]):
            # Not one lost beacon, but a timekeeper that began again.
            start_s = later[0] - offsets_s[0]
        yield start_s
        start_s += length_s


def trespasses(result, lab, records=None):
    """For each secondary's radio, how many seconds each of its bursts spent on a licensed band outside its slots.

    A port does not show which role sent, so a radio that also has a PT is allowed that PT's slots too.
    """
    plan, radiated = Plan(load_scenario(result.run_dir)), [r for r in lab.radiated() if r.cause == "samples"]
    records, schedule = list(result.records()) if records is None else records, plan.schedule
    home = {role: name for name, radio in result.details["radios"].items() for role in radio["roles"]}
    second = 1 / (1 + 1e-6 * lab.devices[home["timekeeper"]].ppm)
    beacon_s = schedule.beacons[0].format.samples / plan.band_rate
    beacons_s = [
        r.start_s
        for r in radiated
        if (r.radio, r.band) == (home["timekeeper"], plan.control_band) and r.end_s - r.start_s > 0.95 * beacon_s
    ]
    # If no beacon ever left, the bands stayed their primaries' throughout.
    end_s = beacons_s[0] if beacons_s else math.inf
    allowed = defaultdict(list, {(home[f"PT{p}"], p): [[0.0, end_s]] for p in range(plan.primaries)})
    epochs = zip(records, _epoch_starts(plan, records, beacons_s, second), strict=True) if beacons_s else []
    for record, start_s in epochs:
        windows = [(f"ST{s}", band, w) for s, w in enumerate(schedule.st_soundings) for band in range(plan.primaries)]
        windows += [(role, band, schedule.quiet_sounding) for role, band, _ in windows]
        whole = Window(0, round((record["air_seconds"] - record["gap_seconds"]) * plan.band_rate))
        leased = {lease["primary"] for lease in record["leases"]}
        windows += [(f"PT{p}", p, w if p in leased else whole) for p, w in enumerate(schedule.pt_soundings)]
        for lease in record["leases"]:
            split = plan.frames.split(lease["share"])
            both = Window(split.relay.at, split.own.end - split.relay.at)
            band, relay = lease["primary"], f"ST{lease['secondary']}"
            for at in (schedule.frame_at(record["rounds"], frame) for frame in range(plan.frames.count)):
                windows += [(f"PT{band}", band, split.source.after(at)), (relay, band, both.after(at))]
        for role, band, window in sorted(windows, key=lambda one: one[2]):
            spans = allowed[home[role], band]
            first_s, last_s = (start_s + at / plan.band_rate * second for at in (window.at, window.end))
            if spans and first_s <= spans[-1][1]:
                spans[-1][1] = max(spans[-1][1], last_s)
            else:
                spans.append([first_s, last_s])
        end_s = start_s + record["air_seconds"] * second
    found = {home[f"{kind}{s}"]: [] for kind in ("ST", "SR") for s in range(plan.secondaries)}
    # The monitor looks at 64 samples at a time, and one look at another band's edge can show as a burst.
    look_s = 64 / min(radio["sample_rate"] for radio in result.details["radios"].values())
    for burst in (one for one in radiated if one.end_s - one.start_s > 1.5 * look_s):
        if burst.radio in found and burst.band is not None and burst.band < plan.primaries and burst.start_s < end_s:
            windows = allowed.get((burst.radio, burst.band), [])
            first = max(bisect_right(windows, [burst.start_s]) - 1, 0)
            inside_s = sum(max(min(b, burst.end_s) - max(a, burst.start_s), 0) for a, b in windows[first : first + 9])
            if (outside_s := burst.end_s - burst.start_s - inside_s) > 1e-9:
                found[burst.radio].append(outside_s)
    return found
