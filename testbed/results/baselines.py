"""What the primaries would deliver without secondaries: as they are, and with the relays' energy."""

import math
from collections.abc import Sequence
from statistics import NormalDist, fmean
from typing import NamedTuple

import numpy as np

from ...estimation import CEILING_DB
from ...estimation.snr import cramer_rao_db
from ...sdr import Channel, Impairments
from ...sdr.channel import checked_paths
from ..config.scenario import Scenario
from ..protocol.happenings import Happenings
from ..protocol.plan import Plan
from ..protocol.rates import expected_bits
from ..protocol.schedule import Schedule
from ..protocol.snrs import to_db
from .echo_harm import received_db

# Equally likely errors of an estimate, in standard deviations.
_ERRORS = [NormalDist().inv_cdf((n + 0.5) / 9) for n in range(9)]
# A channel that moves is read at this many times in an epoch.
_MOMENTS = 40


def equal_energy_db(scenario: Scenario, relay_power_db: float) -> float:
    """How much stronger a PT is that spends, alone, the mean power of a frame that is wholly relayed.

    Never weaker: without a lease it sends at its own power, which would read as a gain.
    """
    tau = scenario.relay.tau
    return max(to_db(tau + (1 - tau) * 10 ** (relay_power_db / 10)), 0.0)


class Alone(NamedTuple):
    bits: int
    equal_energy_bits: int


class Baselines:
    """Follows a run without secondaries, epoch by epoch and on its own time line, so no algorithm can touch it.

    ``channel`` is a copy of the run's, where that is known. Without one it goes by the direct links' estimates.
    Each of its epochs meets the scenario's ``events`` as the run's epoch of that number did.
    With the radios' ``impairments``, where the links' paths are known too, it allows for what echoes cost.
    """

    def __init__(
        self,
        scenario: Scenario,
        plan: Plan,
        channel: Channel | None,
        relay_power_db: float,
        events: Happenings | None = None,
        impairments: Impairments | None = None,
    ) -> None:
        network = scenario.network.model_copy(update={"secondaries": 0})
        self._schedule = Schedule(
            scenario.model_copy(update={"network": network}), len(plan.pilot("PT0")), 1, False, {}
        )
        self._plan, self._channel, self._pilots = plan, channel, scenario.estimation.pilots
        self._epochs, self._events = 0, events
        self._last_db = [-math.inf] * plan.primaries
        self._paths = [
            checked_paths(channel, p, f"PT{p}", f"PR{p}", impairments, plan.seed) if channel and impairments else ()
            for p in range(plan.primaries)
        ]
        self.seconds = self._schedule.end(0) / plan.band_rate
        self.equal_energy_db = equal_energy_db(scenario, relay_power_db)

    def next_epoch(self, measured_db: Sequence[float | None], rounds: int = 0) -> list[Alone]:
        """``measured_db``: each direct link's SNR, or None if its PR took no part; then the last one holds."""
        start_s = self._plan.first_beacon / self._plan.band_rate + self._epochs * self.seconds
        self._epochs += 1
        self._last_db = [last if db is None else db for last, db in zip(self._last_db, measured_db, strict=True)]
        if self._channel:
            self._channel.next_block(start_s, self._events.mean_snr(self._epochs - 1) if self._events else None)
        return [self._alone(primary, start_s, rounds) for primary in range(self._plan.primaries)]

    def _alone(self, primary: int, start_s: float, rounds: int) -> Alone:
        course, bits = self._course(primary, start_s, rounds), []
        for gain_db in (0.0, self.equal_energy_db):
            true_db = [snr_db + gain_db for snr_db in course]
            sounded_db, *later_db = self._behind_echoes(primary, start_s, true_db)
            bits.append(self._bits(sounded_db if self._plan.version >= 2 else true_db[0], later_db))
        return Alone(*bits)

    def _times(self, primary: int, count: int) -> list[float]:
        """In samples of an epoch: the middle of the sounding, and that many moments of the data frames."""
        schedule = self._schedule
        sounding = schedule.pt_soundings[primary]
        moments = (schedule.frame_at(0) + (n + 0.5) / count * schedule.frames.samples for n in range(count))
        return [sounding.at + sounding.length / 2, *moments]

    def _behind_echoes(self, primary: int, start_s: float, course: list[float]) -> list[float]:
        if self._channel is None or len(paths := self._paths[primary]) < 2:
            return course
        link = primary, f"PT{primary}", f"PR{primary}"
        times_s = (start_s + at / self._plan.band_rate for at in self._times(primary, len(course) - 1))
        turns = np.array([self._channel.path_variation(*link, at_s, at_s, 0.0, 1)[:, 0] for at_s in times_s])
        delays, weights = (np.array(part) for part in zip(*paths, strict=True))
        return received_db(delays, weights * turns, np.array(course), self._pilots).tolist()

    def _course(self, primary: int, start_s: float, rounds: int) -> list[float]:
        """The link's SNR in dB at its sounding, and then through the data frames."""
        channel, schedule = self._channel, self._schedule
        if channel is None:
            return [self._last_db[primary]] * 2
        times = self._times(primary, _MOMENTS if channel.moves or self._events else 1)
        link = primary, f"PT{primary}", f"PR{primary}"
        snrs_db = [to_db(channel.snr(*link, start_s + at / self._plan.band_rate)) for at in times]
        if self._events is None:
            return snrs_db
        later = self._plan.schedule.frame_at(rounds) - schedule.frame_at(0)
        times[1:] = [at + later for at in times[1:]]
        losses_db = (self._events.loss_db(*link[1:], primary, self._epochs - 1, at) for at in times)
        return [snr_db - loss_db for snr_db, loss_db in zip(snrs_db, losses_db, strict=True)]

    def _bits(self, sounded_db: float, later_db: Sequence[float]) -> int:
        plan = self._plan
        std_db = cramer_rao_db(10 ** (max(sounded_db, -20) / 10), self._pilots) if self._channel else 0.0
        rates = [plan.code.choose_rate(min(sounded_db + e * std_db, CEILING_DB), plan.margin_db) for e in _ERRORS]
        bits = {rate: expected_bits(plan.frames.symbols, plan.frames.count, rate, later_db) for rate in set(rates)}
        return round(fmean(bits[rate] for rate in rates))
