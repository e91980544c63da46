"""The true links of several runs at once, from the channels and the events that the sample level has.

Arrays are [run, band, column]. A band's columns are its direct link, and then for each secondary the first hop, the
second hop and the own link.
"""

from collections.abc import Sequence

import numpy as np

from ...channels.models import make_channel
from ...channels.scenario_events import course_of
from ...matching.terms import Floats
from ...nodes.plan import Plan
from ...scenario.keys import Scenario
from ...scenario.network import node_names
from ...sdr.air.channel import snrs_by_block
from ..simulation.baselines import Captured

NO_LINK_DB = -100.0


def columns(secondaries: int) -> tuple[slice, slice, slice]:
    """Those of the first hops, the second hops and the own links."""
    first, second, own = (slice(1 + n * secondaries, 1 + (n + 1) * secondaries) for n in range(3))
    return first, second, own


def link_ends(primaries: int, secondaries: int) -> list[list[tuple[str, str]]]:
    forms = ("PT{p}", "ST{s}"), ("ST{s}", "PR{p}"), ("ST{s}", "SR{s}")
    return [
        [(f"PT{p}", f"PR{p}")]
        + [(tx.format(p=p, s=s), rx.format(p=p, s=s)) for tx, rx in forms for s in range(secondaries)]
        for p in range(primaries)
    ]


def _db(snr: Floats) -> Floats:
    return 10 * np.log10(np.maximum(snr, 10 ** (NO_LINK_DB / 10)))


class Links:
    """The scenarios differ only in their seeds. ``gains_db`` makes each one's licensed bands stronger.

    Only a ``watched`` one keeps its channels in step, as ``truth`` needs.
    """

    def __init__(
        self, scenarios: Sequence[Scenario], plan: Plan, captured: Captured, gains_db: Sequence[float], watched: bool
    ) -> None:
        self._plan, self.ends = plan, link_ends(plan.primaries, plan.secondaries)
        self._channels = [make_channel(one, captured) for one in scenarios]
        self.courses = [course for one in scenarios if (course := course_of(one))]
        self.vary = self._channels[0].moves or bool(self.courses)
        """Whether a data slot may have another SNR than its sounding."""
        nodes = node_names(plan.primaries, plan.secondaries)
        tx, rx = np.array([[[nodes.index(node) for node in link] for link in band] for band in self.ends]).transpose(
            2, 0, 1
        )
        self._places = np.array([range(plan.primaries), [plan.control_band] * plan.primaries])[..., None], tx, rx
        powers_db = np.array([plan.powers_db.get(node, 0.0) for node in nodes])[tx]
        self._more_db = (np.reshape(gains_db, (-1, 1, 1, 1)) + powers_db) * np.reshape([1, 0], (2, 1, 1))
        self._at_once = None if watched or self.courses else snrs_by_block(self._channels, self._places)
        self._starts_s: dict[int, Floats] = {}
        self._epoch = 0
        self.zero_s = plan.schedule.first_beacon / plan.band_rate
        """The true time of the first beacon."""

    def begin(self, epoch: int, starts_s: Floats) -> Floats:
        """The SNRs at this epoch's soundings: [run, licensed or control band, band, column]."""
        if self._at_once:
            return _db(self._at_once(epoch + 1)) + self._more_db
        self._starts_s[epoch], self._epoch = starts_s, epoch
        self._starts_s.pop(epoch - 3, None)
        schedule, found = self._plan.schedule, []
        for run, (channel, start_s) in enumerate(zip(self._channels, starts_s.tolist(), strict=True)):
            if course := self.courses[run] if self.courses else None:
                course.begin(epoch, start_s - self.zero_s)
            channel.next_block(start_s, course.mean_snr(epoch) if course else None)
            gains = channel.gains(start_s + schedule.sounding("PT0").end / self._plan.band_rate)
            found.append(snr_db := _db(np.abs(gains[self._places]) ** 2))
            if not course:
                continue
            for p, band in enumerate(self.ends):
                for column, (tx, rx) in enumerate(band):
                    window = schedule.sounding(tx)
                    snr_db[0, p, column] -= course.loss_db(tx, rx, p, epoch, window.at + window.length / 2)
                    snr_db[1, p, column] -= course.loss_db(tx, rx, schedule.control_band, epoch, schedule.reported)
        return np.maximum(np.array(found) + self._more_db, NO_LINK_DB)

    def away(self, run: int) -> list[str]:
        """The nodes that miss some of this epoch's soundings and reports."""
        course, schedule = self.courses[run], self._plan.schedule
        return course.absent(course.away, self._epoch, schedule.sounding("PT0").at, schedule.reported)

    def in_slots(self, run: int, p: int, column: int, epoch: int, middles: Floats, length: int) -> Floats:
        """A link in slots of that epoch's fading block. Times are in samples from that epoch's start."""
        channel, (tx, rx), rate = self._channels[run], self.ends[p][column], self._plan.band_rate
        start_s = float(self._starts_s[epoch][run])
        gains = np.full(len(middles), channel.block_gains(start_s)[p, channel.index(tx), channel.index(rx)])
        if channel.moves:
            gains *= [channel.variation(p, tx, rx, start_s + at / rate, 0.0, 1)[0] for at in middles.tolist()]
        snr_db = _db(np.abs(gains) ** 2) + self._more_db[run, 0, p, column]
        if self.courses:
            ats = (middles + (start_s - self._starts_s[self._epoch][run]) * rate).tolist()
            snr_db -= [self.courses[run].loss_db(tx, rx, p, self._epoch, at, length) for at in ats]
        return np.maximum(snr_db, NO_LINK_DB)

    def truth(self, tx: str, rx: str, band: int, epoch: int, at: float) -> float | None:
        """Of the first run, as a world tells it."""
        if epoch not in self._starts_s:
            return None
        plan, channel = self._plan, self._channels[0]
        snr = channel.snr(band, tx, rx, float(self._starts_s[epoch][0]) + at * channel.moves / plan.band_rate)
        loss_db = self.courses[0].loss_db(tx, rx, band, epoch, at) if self.courses else 0.0
        return float(_db(np.array(snr))) - loss_db + plan.powers_db.get(tx, 0.0) * (band != plan.control_band)
