"""Learns each link's mean, spread and pace from a node's own soundings and data slots, and says what to expect of it.

The pace is kept as a drift: the mean square, in dB², by which a link moves between its sounding and a lease's frames.
"""

from collections import defaultdict, deque
from dataclasses import dataclass, field
from statistics import fmean

import numpy as np

from ..outlook import Outlook
from .stint import Stint

Link = tuple[str, int]

# Soundings tell nothing under the first, and neither do slots that are not found.
FLOOR_DB = -16.0
# A slot's SNR is too noisy under the first to show a pace, and no rate gains from more than the second.
_TELLING_DB = (-10.0, 28.0)
_LEAST_SLOTS, _MOST_SLOTS, _KEPT_STINTS = 8, 500, 6
# The margin of a steady link covers a drift under this, and the estimates' noise alone can reach half of it.
_STILL = 3.0
# The variance of a Rayleigh link in dB².
_RAYLEIGH = 31.0
# How many soundings the drift is worth in a variance, and a stint's slots in a mean.
_DRIFT_WEIGHT, _STINT_WEIGHT = 6, 3


@dataclass
class _Slots:
    """The SNRs of one link in one stint. ``is_level``: they are its own, and not those of two hops together."""

    stint: Stint
    is_level: bool
    age: float
    """From the sounding to the middle of the stint, in halves of the stint."""
    snrs_db: list[float] = field(default_factory=list)

    def drift(self) -> float | None:
        """A quick link shows it by its scatter, and a slow one by the step from one half of the stint to the other."""
        snrs_db, half = np.clip(self.snrs_db, *_TELLING_DB), len(self.snrs_db) // 2
        if len(snrs_db) < _LEAST_SLOTS or (telling := np.mean(snrs_db == self.snrs_db)) < 0.25:
            return None
        noise = np.mean(np.diff(snrs_db) ** 2) / 2
        step = (snrs_db[half:].mean() - snrs_db[:half].mean()) ** 2 - 6 * noise / half
        drift = max(2 * snrs_db.var(), step * self.age**2) / max(telling, 0.5) ** 2
        return min(float(drift), 3 * _RAYLEIGH)


class Forecasts:
    """A link without data slots is taken to have the pace of the node's others, or else what PRs have reported."""

    def __init__(self, window: int) -> None:
        self._soundings = defaultdict[Link, deque[float]](lambda: deque(maxlen=window))
        self._slots = defaultdict[Link, deque[_Slots]](lambda: deque(maxlen=_KEPT_STINTS))
        self._drifts: dict[Link, float] = {}
        self._reported = 0.0

    def hear_slot(self, link: Link, stint: Stint, snr_db: float | None, is_level: bool = True) -> None:
        if snr_db is None:
            return
        kept = self._slots[link]
        slots = next((one for one in kept if one.stint is stint), None)
        if slots is None:
            schedule = stint.schedule
            waited = schedule.stretch(0, schedule.countdown + 4, 0).at(0) - schedule.sounding("PT0").at
            kept.append(slots := _Slots(stint, is_level, 1 + 2 * waited / schedule.frames.samples))
        slots.snrs_db += [max(float(snr_db), FLOOR_DB)] * (len(slots.snrs_db) < _MOST_SLOTS)

    def hear_others(self, drifts_db: list[float]) -> None:
        self._reported = fmean(db**2 for db in drifts_db) if drifts_db else self._reported

    def next_epoch(self) -> None:
        for link, kept in self._slots.items():
            told = [(drift, len(one.snrs_db)) for one in kept if (drift := one.drift()) is not None]
            self._drifts |= {link: fmean(*zip(*told, strict=True))} if told else {}

    @property
    def drift_db(self) -> float | None:
        """The root of its links' mean drift, if any has shown one."""
        return fmean(self._drifts.values()) ** 0.5 if self._drifts else None

    def outlook(self, link: Link, snr_db: float) -> Outlook:
        """Takes the epoch's sounding."""
        (soundings := self._soundings[link]).append(last_db := max(snr_db, FLOOR_DB))
        drift = self._drifts.get(link, self._reported if (own_db := self.drift_db) is None else own_db**2)
        if drift < _STILL:
            return Outlook(snr_db)
        stints = [one.snrs_db for one in self._slots.get(link, ()) if one.is_level and len(one.snrs_db) >= _LEAST_SLOTS]
        count = len(soundings) + _STINT_WEIGHT * len(stints)
        mean_db = (sum(soundings) + _STINT_WEIGHT * sum(map(fmean, stints))) / count
        squares = sum((db - mean_db) ** 2 for db in soundings) + _DRIFT_WEIGHT * min(drift / 2, _RAYLEIGH)
        variance = squares / (len(soundings) - 1 + _DRIFT_WEIGHT)
        kept = max(1 - drift / (2 * min(variance, _RAYLEIGH)), 0.0)
        spread = min(variance, _RAYLEIGH) * (1 - kept**2 + (1 - kept) ** 2 / count)
        return Outlook(round(mean_db + kept * (last_db - mean_db), 2), round(spread**0.5, 1))
