"""The packets of each kind of slot, with the modem's measured waterfalls, as the compiled draws take them."""

import math
from bisect import bisect_left
from functools import lru_cache

import numpy as np

from ...matching.terms import Floats
from ...modem import CODES, Rate, usual_tag
from ...nodes.plan import Plan
from ...nodes.rates import slot_packets
from ...nodes.schedules.frames import MIN_SLOT_SYMBOLS
from ...nodes.schedules.schedule import Slot
from .links import NO_LINK_DB

DIRECT, RELAYED, OWN = range(3)
_MOST_SIZES, _MOST_COPIES, _MOST_ROWS = 4, 4, 1 << 16
_NEVER, _WIRE, _NO_TAG = (1e3, 1.0), (NO_LINK_DB + 10, 0.1), (1.0, -math.inf)


@lru_cache(maxsize=1 << 14)
def waterfall(rate: Rate, packet_bytes: int) -> tuple[float, float]:
    def snr_db(loss: float) -> float:
        def is_above(step: int) -> bool:
            return CODES[rate.code].packet_loss(rate, packet_bytes, step / 1000 - 50) <= loss

        return bisect_left(range(100_000), True, key=is_above) / 1000 - 50

    return (half_db := snr_db(0.5)), (snr_db(1 / (1 + math.e**4)) - half_db) / 4


def control_waterfall(plan: Plan, slot: Slot) -> tuple[float, float]:
    return _WIRE if plan.control.wired else waterfall(slot.format.rate, slot.size)


def control_copies(plan: Plan) -> Floats:
    """[kind, copy, waterfall], for the kinds of ``draws``."""
    schedule = plan.schedule
    reports = [schedule.reports(node) if plan.secondaries or node == "PR0" else [] for node in ("PR0", "ST0", "SR0")]
    kinds = (*reports, schedule.commits(0, 0), schedule.commit_repeats(0, 0))
    return np.array(
        [[control_waterfall(plan, slot) for slot in kind] + [_NEVER] * (_MOST_COPIES - len(kind)) for kind in kinds]
    )


class Formats(dict[tuple[int, float, float, int], int]):
    """From a slot's kind, share, τ and rate to its row of ``table``. Row 0 is that of a slot which holds nothing.

    A row has, for each size of packet, its bytes, its count, its waterfall and its ``usual_tag``.
    """

    def __init__(self, plan: Plan) -> None:
        self._plan, self.table = plan, np.tile([0.0, 0.0, 0.0, 1.0, 0.0, 0.0], (64, _MOST_SIZES, 1))

    def __missing__(self, key: tuple[int, float, float, int]) -> int:
        (kind, share, tau, rate), frames, row = key, self._plan.frames, len(self) + 1
        split = frames.split(share, tau)
        relayed = split.source_symbols * (split.relay_symbols >= MIN_SLOT_SYMBOLS)
        if row == len(self.table):
            self.table = np.concatenate([self.table, self.table])
        self.table[row], self[key] = self.table[0], row
        if rate >= 0:
            chosen, tagged = self._plan.phy.code.rates[rate], kind != RELAYED or self._plan.phy.scheme.keeps_soft_bits
            for n, (size, count) in enumerate(
                sorted(slot_packets((frames.symbols, relayed, split.own_symbols)[kind], chosen))
            ):
                tag = usual_tag(chosen, size) if tagged else _NO_TAG
                self.table[row, n] = size, count, *waterfall(chosen, size), *tag
        return row

    def trim(self) -> None:
        """A hub's shares may all differ."""
        if len(self) > _MOST_ROWS:
            self.clear()
