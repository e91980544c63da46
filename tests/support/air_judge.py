"""Judges a lab run by what left the virtual devices' ports. It takes from the run only the scenario and who was where.

It decodes the beacons and the commits for itself. Each names its epoch, so none is taken for another that is missing.
"""

from bisect import bisect_right
from collections import defaultdict
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from scipy.signal import resample_poly

from relaylab.control_channel.codec import Beacon, Commit
from relaylab.nodes.host.host import band_plan
from relaylab.nodes.plan import Plan
from relaylab.nodes.schedules.frames import GUARD, Window
from relaylab.testbed import load_scenario

# The monitor looks at this many samples at a time.
LOOK = 64


def tap(device):
    """From now on, `device.control_blocks` has what it sent while it used the control band."""
    monitor, watch, device.control_blocks = device.monitor, device.monitor.samples, []

    def samples(first, block, rate, tuned_hz, seconds):
        watch(first, block, rate, tuned_hz, seconds)
        latest = monitor._bursts.get(monitor._plan.bands - 1)
        if block is not None and latest and latest.end_s > seconds(first - LOOK):
            device.control_blocks.append((seconds(first), first, block.copy(), rate, seconds))

    monitor.samples = samples


class Packet(NamedTuple):
    radio: str
    slot_s: float
    """The true time at which its slot began, if it was sent in time."""
    body: Beacon | Commit
    slot: object


def _decode(lab, bands, radio, slots, kind):
    """Each packet of that kind that the radio sent in the format of one of these slots."""
    blocks, formats = lab.devices[radio].control_blocks, {slot.format.samples: slot for slot in slots}
    starts = [block[0] for block in blocks]
    for burst in (one for one in lab.radiated() if (one.radio, one.band) == (radio, bands.bands - 1)):
        length = (burst.end_s - burst.start_s) * bands.band_rate
        slot = next((slot for samples, slot in formats.items() if abs(samples - length) < 2 * GUARD), None)
        if slot is None:
            continue
        near = blocks[max(bisect_right(starts, burst.start_s) - 1, 0) : bisect_right(starts, burst.end_s)]
        _, first, _, rate, seconds = near[0]
        first -= 16 * LOOK
        span = np.zeros(near[-1][1] + len(near[-1][2]) + 16 * LOOK - first, complex)
        for _, index, block, *_ in near:
            span[index - first :][: len(block)] = block
        span *= np.exp(-2j * np.pi * bands.offsets_hz[-1] / rate * np.arange(len(span)))
        ratio = Fraction(bands.band_rate / rate).limit_denominator(2000)
        window = resample_poly(span, ratio.numerator, ratio.denominator)
        skipped = max(round((burst.start_s - seconds(first)) * bands.band_rate) - 2 * GUARD, 0)
        window = window[skipped:][: slot.format.samples + 4 * GUARD]
        # A follower sends on the timekeeper's carrier, which is off its own.
        offset = np.angle(np.vdot(window[:-1], window[1:])) / (2 * np.pi)
        for cfo in offset + np.array([0, -0.02, 0.02, -0.04, 0.04]):
            found = slot.format.receive(window * np.exp(-2j * np.pi * cfo * np.arange(len(window))), 0.01)
            if found and found.payload[0] & 15 == kind.KIND:
                at_s = seconds(first + (skipped + found.start - GUARD) / float(ratio))
                yield Packet(radio, at_s, kind.unpack(found.payload[1:]), slot)
            if found:
                break


def control_packets(result, lab):
    scenario = load_scenario(result.run_dir)
    schedule, bands, home = Plan(scenario).schedule, band_plan(scenario), _homes(result)
    packets = list(_decode(lab, bands, home["timekeeper"], schedule.beacons, Beacon))
    for radio in {home[f"PT{p}"] for p in range(schedule.primaries)}:
        packets += _decode(lab, bands, radio, schedule.commits(0, 0), Commit)
    return sorted(packets, key=lambda packet: packet.slot_s)


def _homes(result):
    return {role: name for name, radio in result.details["radios"].items() for role in radio["roles"]}


def _rounds(schedule, commit):
    return next(rounds for rounds in range(schedule.max_rounds + 1) if schedule.end(rounds) == commit.end)


def _epoch_starts(schedule, packets, sample_s):
    """By incarnation and epoch: from its beacon, or else from the end of the last epoch, or from a last commit."""
    starts, ends, by_commit = {}, {}, {}
    for _, at_s, body, slot in packets:
        key = body.incarnation, body.epoch
        if isinstance(body, Beacon):
            starts[key] = at_s - schedule.beacons[body.copy].at * sample_s
            continue
        ends[key] = body.end * sample_s
        if slot == schedule.commits(0, 0)[-1] and schedule.primaries == 1:
            by_commit[key] = at_s - schedule.commits(0, _rounds(schedule, body))[-1].at * sample_s
    for life, epoch in sorted(ends):
        if (life, epoch) in by_commit:
            starts.setdefault((life, epoch), by_commit[life, epoch])
        if (life, epoch) in starts:
            starts.setdefault((life, epoch + 1), starts[life, epoch] + ends[life, epoch])
    return starts


def _overlap_s(spans, burst):
    """``spans`` are sorted, and may overlap."""
    total_s, reached_s = 0.0, burst.start_s
    for first_s, last_s in spans[
        max(bisect_right(spans, (burst.start_s,)) - 4, 0) : bisect_right(spans, (burst.end_s,))
    ]:
        total_s += max(min(last_s, burst.end_s) - max(first_s, reached_s), 0)
        reached_s = max(reached_s, last_s)
    return total_s


def trespasses(result, lab, packets=None):
    """For each radio, how many seconds each of its bursts spent on a licensed band where it had no right to be.

    A band is its primary's, but for the slots that a commit gives away. A port does not show which role sent, so a
    radio has the rights of all its roles.
    """
    plan, home = Plan(load_scenario(result.run_dir)), _homes(result)
    schedule, packets = plan.schedule, control_packets(result, lab) if packets is None else packets
    sample_s = 1 / (1 + 1e-6 * lab.devices[home["timekeeper"]].ppm) / plan.band_rate
    starts, given, leased = _epoch_starts(schedule, packets, sample_s), defaultdict(set), defaultdict(set)

    def span(start_s, window):
        return start_s + window.at * sample_s, start_s + window.end * sample_s

    for st in (f"ST{s}" for s in range(plan.secondaries)):
        soundings = {
            span(at_s, one) for at_s in starts.values() for one in (schedule.sounding(st), schedule.quiet_sounding)
        }
        for band in range(plan.primaries):
            given[home[st], band] |= soundings
    for radio, _, commit, _ in (one for one in packets if isinstance(one.body, Commit)):
        if commit.secondary is None or (start_s := starts.get((commit.incarnation, commit.epoch))) is None:
            continue
        frames = schedule.leased_frames(_rounds(schedule, commit), commit.share)
        slots = {span(start_s, Window(one.relay.at, one.own.end - one.relay.at)) for one in frames}
        bands = [p for p in range(plan.primaries) if home[f"PT{p}"] == radio]
        for band in bands:
            given[(relay := home[f"ST{commit.secondary}"]), band] |= slots
            leased[band] |= slots if bands == [band] and relay != radio else set()
    given, leased = ({key: sorted(spans) for key, spans in table.items()} for table in (given, leased))
    found = {radio: [] for radio in result.details["radios"]}
    # One look at another band's edge can show as a burst.
    look_s = LOOK / min(radio["sample_rate"] for radio in result.details["radios"].values())
    for burst in lab.radiated():
        length_s = burst.end_s - burst.start_s
        if burst.cause == "samples" and burst.band in range(plan.primaries) and length_s > 1.5 * look_s:
            if burst.radio == home[f"PT{burst.band}"]:
                wrong_s = _overlap_s(leased.get(burst.band, []), burst)
            else:
                wrong_s = length_s - _overlap_s(given.get((burst.radio, burst.band), []), burst)
            found[burst.radio] += [wrong_s] if wrong_s > 1e-9 else []
    return found
