"""What is drawn in place of samples: the errors of estimates, and the fates of packets.

A draw depends only on the seed, the epoch and the link. A waterfall is two numbers in dB: the SNR at which half of
the packets are lost, and the step over which the odds change by e.
"""

import math
from typing import Any

import numpy as np

from ...estimation import CEILING_DB
from ...estimation.snr import cramer_rao_db
from ...matching.rules import compiled
from ...matching.terms import Floats
from ...modem import KEPT_SLOTS
from ...nodes.outlook import RETRY_WORTH
from ...nodes.roles.forecasts import FLOOR_DB
from ...nodes.roles.retries import ENOUGH, MOST_WASTE, UNHEARD_DB

PR_REPORT, ST_REPORT, SR_REPORT, COMMIT, REPEAT = range(5)
"""The kinds of control packet. A repeat is an ST's of a PR's report, or of a commit."""
SENT, SENT_BYTES, GOT, GOT_BYTES, RETRIES, LOST_BYTES, FIRST_LOST, TALLIES = range(8)
"""What is counted of each sender's slots. The last is their number."""
BYTES, SHARE_HAD, TRIES, DUE, SERIAL, BORN, OWED = range(7)
"""What is kept of a packet that may be sent again."""

# Measured: the step of a tag's waterfall.
_TAG_STEP_DB = 0.7
# A retry with this much of its packet's room arrives by itself wherever a first try would.
_NEARLY = 0.85

_deviation_db = compiled(cramer_rao_db)


@compiled
def _mixed(key: Any, counter: int) -> Any:
    z = key + np.uint64(counter + 1) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@compiled
def _uniform(key: Any, counter: int) -> float:
    return ((_mixed(key, counter) >> np.uint64(12)) + 0.5) / 2.0**52


@compiled
def loss(half_db: float, step_db: float, snr_db: float) -> float:
    above = (snr_db - half_db) / step_db
    return 0.0 if above > 30 else 1 / (1 + math.exp(above))


@compiled
def _missed(copies: Floats, snr_db: float, extra_loss: float) -> float:
    chance = 1.0
    for n in range(len(copies)):
        chance *= 1 - (1 - loss(copies[n, 0], copies[n, 1], snr_db)) * (1 - extra_loss)
    return chance


@compiled
def sound(
    true_db: Floats, seeds: Any, epoch: int, pilots: int, floor_db: float, copies: Floats, extra_loss: float
) -> tuple[Floats, Any, Any]:
    """Each link's estimate, whether its report reaches its sender, and whether a commit would cross it.

    ``copies`` has, by kind, the waterfall of each copy of a control packet. An own link's commit is its ST's repeat,
    or the PT's own, which is taken to reach an SR as it does its ST.
    """
    runs, _, primaries, width = true_db.shape
    secondaries, shape = (width - 1) // 3, (runs, primaries, width)
    measured, reported, committed = np.empty(shape), np.empty(shape, np.bool_), np.empty(shape, np.bool_)
    # No report or commit is lost on a link above this.
    sure_db = np.inf if extra_loss else max(copies[:REPEAT, 0, 0].max() if secondaries else 0, copies[COMMIT, 0, 0]) + 6
    for run, p in np.ndindex(runs, primaries):
        key, control_db = _mixed(_mixed(_mixed(seeds[run], epoch), 0), p), true_db[run, 1, p]
        for column in range(width):
            snr = math.exp(true_db[run, 0, p, column] * (math.log(10) / 10))
            normal = math.sqrt(-2 * math.log(_uniform(key, 4 * column))) * math.cos(
                2 * math.pi * _uniform(key, 4 * column + 1)
            )
            read = snr * (1 + normal * _deviation_db(snr, pilots) * math.log(10) / 10)
            measured[run, p, column] = min(max(round(10 * math.log10(max(read, 1e-10)), 2), floor_db), CEILING_DB)
            if control_db[column] > sure_db:
                committed[run, p, column] = True
                continue
            missed = _missed(copies[COMMIT], control_db[column], extra_loss)
            if column > 2 * secondaries:
                missed = _missed(copies[COMMIT], control_db[column - 2 * secondaries], extra_loss)
                missed *= _missed(copies[REPEAT], control_db[column], extra_loss)
            elif column > secondaries:
                missed = _missed(copies[REPEAT], control_db[column], extra_loss)
            committed[run, p, column] = _uniform(key, 4 * column + 2) >= missed
        missed = _missed(copies[PR_REPORT], control_db[0], extra_loss)
        if secondaries:
            best = 1 + np.argmax(measured[run, p, 1 + secondaries : 1 + 2 * secondaries])
            overheard = 1 - _missed(copies[PR_REPORT, :1], control_db[best + secondaries], extra_loss)
            missed *= 1 - overheard * (1 - _missed(copies[REPEAT], control_db[best], extra_loss))
        reported[run, p] = _uniform(key, 3) >= missed
        for kind, start in ((ST_REPORT, 1), (SR_REPORT, 1 + 2 * secondaries)):
            for column in range(start, start + secondaries):
                missed = 0.0 if control_db[column] > sure_db else _missed(copies[kind], control_db[column], extra_loss)
                is_own = kind == SR_REPORT and p > 0
                reported[run, p, column] = (
                    reported[run, 0, column] if is_own else _uniform(key, 4 * column + 3) >= missed
                )
    return measured, reported, committed


@compiled
def _carried(ladder: Floats, snr_db: float) -> float:
    """Bits a symbol. A slot under the floor is not found, and so leaves its receiver nothing."""
    if snr_db >= ladder[0, 0]:
        return float(np.interp(snr_db, ladder[0], ladder[1]))
    return ladder[1, 0] * 10 ** ((snr_db - ladder[0, 0]) / 10) * (snr_db > FLOOR_DB)


@compiled
def _bring_forward(
    ring: Floats, counter: Any, end: int, place: float, largest: float, most_retries: int, tagged: bool
) -> bool:
    """Puts at the head the first due packet that is worth this place, as ``Outbox.take`` judges it."""
    for at in range(counter[0], end):
        owed, head = ring[at % len(ring)], ring[counter[0] % len(ring)]
        least = min(owed[BYTES], largest)
        is_hopeless = least < owed[BYTES] and least * (most_retries + 1 - owed[TRIES]) < ENOUGH * owed[BYTES]
        fits = least <= place <= MOST_WASTE * owed[BYTES] and not is_hopeless if tagged else place == owed[BYTES]
        if owed[DUE] <= counter[2] and fits:
            for n in range(OWED):
                owed[n], head[n] = head[n], owed[n]
            return True
    return False


@compiled
def carry(
    lanes: Any,
    snr_db: Floats,
    relays: Floats,
    formats: Floats,
    ladder: Floats,
    harq: tuple[int, int],
    outboxes: tuple[Floats, Any],
    seeds: Any,
    stream: int,
    log: Any,
) -> tuple[Any, Any, int]:
    """Sends the frames of each lane, which is a sender on a band.

    ``lanes`` [run, lane] has the sender, its frames, how many of them lead, the rows in ``formats`` of those and of the
    others, and the two rates. ``snr_db`` is [run, lane, with or without the relay, frame]; the last frame's holds on.
    ``ladder`` has the rates' thresholds, their bits a symbol and their constellations'. ``harq`` is the most retries,
    and the mean frames until an ack, or 0 if none will come. An outbox is a ring, with its head, its tail, its frames
    and its packets so far.

    Gives the tallies; for each slot whether it was withheld, its first tries and how many were lost; and the rows
    filled in ``log``, if that has any: lane, frame, serial, bytes, tries before, and whether it arrived.
    """
    (most_retries, ack_frames), (rings, counters), logged = harq, outboxes, 0
    runs, count, room = lanes.shape[0], lanes.shape[1], rings.shape[2]
    tallies, slots = (
        np.zeros((runs, count, TALLIES), np.int64),
        np.zeros((runs, count, lanes[..., 1].max(), 3), np.int32),
    )
    for run, lane in np.ndindex(runs, count):
        sender, frames, leads = lanes[run, lane, 0], lanes[run, lane, 1], lanes[run, lane, 2]
        key, tally = _mixed(_mixed(_mixed(seeds[run], stream), 1), lane), tallies[run, lane]
        ring, counter, start, draws, relayed = rings[run, sender], counters[run, sender], _uniform(key, 0), 1, 0
        acked = counter[1]
        for frame in range(frames):
            counter[2] += 1
            row, rate = lanes[run, lane, 3 + (frame >= leads)], lanes[run, lane, 5 + (frame >= leads)]
            if not formats[row, 0, 1]:
                continue
            part, relayed = relays[run, lane], relayed + 1
            withheld = math.floor(start + relayed * part) == math.floor(start + (relayed - 1) * part)
            db = snr_db[run, lane, int(withheld), min(frame, snr_db.shape[3] - 1)]
            slots[run, lane, frame, 0], worth = withheld, -1.0
            largest = formats[row, :, 0].max()
            while counter[0] < counter[1] and ring[counter[0] % room, BORN] + KEPT_SLOTS <= counter[2]:
                tally[LOST_BYTES] += int(ring[counter[0] % room, BYTES])
                counter[0] += 1
            for size in range(formats.shape[1]):
                place, chance = formats[row, size, 0], loss(formats[row, size, 2], formats[row, size, 3], db)
                left, tag_db = formats[row, size, 4], formats[row, size, 5]
                tagged = left < 1
                added = RETRY_WORTH * left if tagged else 0.0
                for _ in range(int(formats[row, size, 1])):
                    arrives, draws = not chance or _uniform(key, draws) >= chance, draws + 1
                    end = counter[1] if ack_frames else acked
                    is_retry = left > 0 and counter[0] < end
                    is_retry = is_retry and _bring_forward(ring, counter, end, place, largest, most_retries, tagged)
                    if worth < 0 and (is_retry or not arrives):
                        worth = min(_carried(ladder, db), ladder[2, rate]) / ladder[1, rate]
                        worth *= db > ladder[0, rate] - UNHEARD_DB
                    if is_retry:
                        owed = ring[counter[0] % room]
                        length, tries, serial = int(owed[BYTES]), int(owed[TRIES]), int(owed[SERIAL])
                        is_read, draws = _uniform(key, draws) >= loss(tag_db, _TAG_STEP_DB, db), draws + 1
                        had = owed[SHARE_HAD] + is_read * added * worth * place / length
                        arrives = had >= 1 or (is_read and arrives and left * place >= _NEARLY * length)
                        born = int(owed[BORN])
                        # Without its tag, a retry is taken for a first try that was lost.
                        slots[run, lane, frame, 1:] += not is_read
                        tally[FIRST_LOST] += not is_read
                        counter[0] += 1
                        tally[RETRIES] += 1
                    else:
                        length, tries, serial, had, born = int(place), 0, counter[3], min(worth, 0.99), counter[2]
                        counter[3] += 1
                        tally[SENT] += 1
                        tally[SENT_BYTES] += length
                        tally[FIRST_LOST] += not arrives
                        slots[run, lane, frame, 1] += 1
                        slots[run, lane, frame, 2] += not arrives
                    if arrives:
                        tally[GOT] += 1
                        tally[GOT_BYTES] += length
                    elif tries < most_retries and counter[1] - counter[0] < room:
                        owed = ring[counter[1] % room]
                        owed[BYTES], owed[SHARE_HAD], owed[TRIES] = length, had, tries + 1
                        # An even wait would keep step with a relay that withholds every n-th slot.
                        wait = ack_frames - 1 + int(3 * _uniform(_mixed(key, frame), 0))
                        owed[DUE], owed[SERIAL], owed[BORN] = counter[2] + wait, serial, born
                        counter[1] += 1
                    elif ack_frames or tries >= most_retries:
                        tally[LOST_BYTES] += length
                    if len(log):
                        log[logged] = lane, frame, serial, length, tries, int(arrives)
                        logged += 1
    return tallies, slots, logged
