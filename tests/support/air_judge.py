"""Judges a lab run by what left the virtual devices' ports. It takes from the run only the scenario and who was where.

It decodes the beacons and the commits for itself. Each names its epoch, so none is taken for another that is missing.
"""

from bisect import bisect_right
from collections import defaultdict
from fractions import Fraction
from itertools import product, takewhile
from typing import NamedTuple

import numpy as np
from scipy.signal import resample_poly

from relaylab.control_channel.codec import Beacon, Commit
from relaylab.control_channel.seal import ENVELOPE_BYTES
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
                yield Packet(radio, at_s, kind.unpack(found.payload[1 : 1 - ENVELOPE_BYTES]), slot)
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


def _rounds(schedule, end):
    return min(range(schedule.max_rounds + 1), key=lambda rounds: abs(schedule.end(rounds) - end))


def _epochs(schedule, packets, sample_s, bands):
    """By incarnation and epoch: the true starts, and the rounds.

    A start is known by a beacon, or else by a last commit, or else by the end of the epoch before. A stall can only
    make a packet late, so the earliest word counts.
    """
    by_beacon, by_commit, rounds = defaultdict(list), defaultdict(list), {}
    for radio, at_s, body, slot in packets:
        key = body.incarnation, body.epoch
        if isinstance(body, Beacon):
            by_beacon[key].append(at_s - schedule.beacons[body.copy].at * sample_s)
            continue
        rounds[key] = _rounds(schedule, body.end)
        if slot == schedule.commits(0, 0)[-1] and len(bands[radio]) == 1:
            by_commit[key].append(at_s - schedule.commits(bands[radio][0], rounds[key])[-1].at * sample_s)
    starts = {key: min(found) for key, found in (by_commit | by_beacon).items()}
    for life, epoch in sorted(starts | rounds):
        if (life, epoch) in starts and (life, epoch) in rounds:
            starts.setdefault((life, epoch + 1), starts[life, epoch] + schedule.end(rounds[life, epoch]) * sample_s)
        elif (life, epoch) in starts and (life, epoch + 1) in starts:
            rounds[life, epoch] = _rounds(schedule, (starts[life, epoch + 1] - starts[life, epoch]) / sample_s)
    return starts, rounds


def _overlap_s(spans, burst):
    """``spans`` are sorted, and may overlap."""
    total_s, reached_s = 0.0, burst.start_s
    for first_s, last_s in spans[
        max(bisect_right(spans, (burst.start_s,)) - 4, 0) : bisect_right(spans, (burst.end_s,))
    ]:
        total_s += max(min(last_s, burst.end_s) - max(first_s, reached_s), 0)
        reached_s = max(reached_s, last_s)
    return total_s


class Verdict(NamedTuple):
    """By radio, the seconds that each burst spent on a licensed band without a right; and what is counted apart."""

    data: dict
    soundings: int
    """Whole pilots of an ST, outside any epoch that could be placed: those of a node that coasts."""
    unplaced: int
    """Epochs whose commit was heard, and whose start is not known. Their PT is not judged; their ST has no right."""


def judge(result, lab, packets=None):
    """A band is its primary's, but for the slots that a commit gives away. The control band is not judged.

    A port does not show which role sent, so a radio has the rights of all its roles.
    """
    plan, home = Plan(load_scenario(result.run_dir)), _homes(result)
    schedule, packets = plan.schedule, control_packets(result, lab) if packets is None else packets
    sample_s = 1 / (1 + 1e-6 * lab.devices[home["timekeeper"]].ppm) / plan.band_rate
    bands = {radio: [p for p in range(plan.primaries) if home[f"PT{p}"] == radio] for radio in home.values()}
    (starts, rounds), given, leased = _epochs(schedule, packets, sample_s, bands), defaultdict(set), defaultdict(set)

    def span(start_s, window):
        return start_s + window.at * sample_s, start_s + window.end * sample_s

    for st, band in product((f"ST{s}" for s in range(plan.secondaries)), range(plan.primaries)):
        windows = schedule.sounding(st), schedule.quiet_sounding
        given[home[st], band] |= {span(at_s, window) for at_s in starts.values() for window in windows}
    commits = {(one.radio, one.body) for one in packets if isinstance(one.body, Commit)}
    for radio, commit in commits:
        life, epoch, split = commit.incarnation, commit.epoch, plan.phy.split(commit, plan.frames)
        if commit.secondary is None or (start_s := starts.get((life, epoch))) is None:
            continue
        stretch = schedule.stretch(epoch, rounds[life, epoch], following := rounds.get((life, epoch + 1)))
        # Where the next negotiation broke off, an ST may go on until the next timekeeper, and so may its PT.
        sure = following is not None or not schedule.lag or epoch + 1 == schedule.epochs
        until_s = min((at_s for (other, _), at_s in starts.items() if other > life), default=lab.seconds)
        slots = (
            span(start_s + stretch.at(n) * sample_s, Window(split.relay.at, split.own.end - split.relay.at))
            for n in range(stretch.frames)
        )
        slots = set(takewhile(lambda slot, until_s=until_s: slot[0] < until_s, slots))
        for band in bands[radio]:
            given[(relay := home[f"ST{commit.secondary}"]), band] |= slots
            leased[band] |= slots if sure and bands[radio] == [band] and relay != radio else set()
    given, leased = ({key: sorted(spans) for key, spans in table.items()} for table in (given, leased))
    found, soundings = {radio: [] for radio in result.details["radios"]}, 0
    # One look at another band's edge can show as a burst.
    look_s = LOOK / min(radio["sample_rate"] for radio in result.details["radios"].values())
    pilot_s = len(plan.phy.pilot("PT0").samples) * sample_s
    for burst in lab.radiated():
        length_s = burst.end_s - burst.start_s
        if burst.cause != "samples" or burst.band not in range(plan.primaries) or length_s <= 1.5 * look_s:
            continue
        if burst.radio == home[f"PT{burst.band}"]:
            wrong_s = _overlap_s(leased.get(burst.band, []), burst)
        else:
            wrong_s = length_s - _overlap_s(given.get((burst.radio, burst.band), []), burst)
        if abs(wrong_s - pilot_s) < 2 * look_s and wrong_s == length_s and burst.radio != home[f"PT{burst.band}"]:
            soundings += 1
        elif wrong_s > 1e-9:
            found[burst.radio].append(wrong_s)
    return Verdict(found, soundings, len({(one.incarnation, one.epoch) for _, one in commits} - starts.keys()))


def trespasses(result, lab, packets=None):
    verdict = judge(result, lab, packets)
    assert not verdict.unplaced, "some epochs cannot be judged"
    return verdict.data
