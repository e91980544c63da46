"""Link emulation: a receiver turns each slot down and adds noise, until the link has the SNR that is wanted."""

from typing import Any, Protocol

import numpy as np

from ...sdr import Channel
from ..config.scenario import Scenario
from ..protocol.plan import RESIDUAL_CFO, Plan
from ..protocol.snrs import to_db
from ..roles.requests import Listen, Request
from .course import Course, course_of

# Doppler fading needs one time base on all radios, so an epoch is taken to have this many rounds.
_USUAL_ROUNDS = 6


def emulated_course(scenario: Scenario, plan: Plan) -> Course | None:
    """A scenario's events on the time base of emulation."""
    return course_of(scenario, plan, plan.schedule.end(_USUAL_ROUNDS) / plan.band_rate)


class EmulatedLinks:
    """A channel's SNRs at each moment of each epoch. Its blocks are those of a simulation with this seed."""

    def __init__(self, channel: Channel, plan: Plan, course: Course | None = None) -> None:
        self.channel, self._epoch, self._course = channel, -1, course
        self._rate, self._length = plan.band_rate, plan.schedule.end(_USUAL_ROUNDS)

    def snr_db(self, tx: str, rx: str, band: int, epoch: int, at: float) -> float:
        while self._epoch < epoch:
            self._epoch += 1
            means = self._course.mean_snr(self._epoch) if self._course else None
            self.channel.next_block(self._epoch * self._length / self._rate, means)
        loss_db = self._course.loss_db(tx, rx, band, epoch, at) if self._course else 0.0
        at = at if self.channel.moves else 1
        return to_db(self.channel.snr(band, tx, rx, (epoch * self._length + at) / self._rate)) - loss_db


class WantedLinks(Protocol):
    def snr_db(self, tx: str, rx: str, band: int, epoch: int, at: float) -> float: ...


class Emulator:
    """One receiver's. It learns each real link from the sounding, and can only make that link weaker."""

    def __init__(self, name: str, plan: Plan, links: WantedLinks) -> None:
        self._name, self._plan, self._links = name, plan, links
        self._real: dict[tuple[str, int], tuple[float, float]] = {}
        self._random = np.random.default_rng([plan.seed, *name.encode()])

    def heard(self, request: Request, samples: Any) -> Any:
        if type(request) is not Listen or request.source is None:
            return samples
        link = request.source, request.band
        if request.slot == "sounding":
            estimate = self._plan.estimator(request.source).measure(samples, RESIDUAL_CFO)
            if estimate.bound != "floor":
                self._real[link] = estimate.signal_power, estimate.noise_power
        if link not in self._real:
            return samples
        signal, noise = self._real[link]
        middle = request.at + request.count / 2
        wanted = 10 ** (self._links.snr_db(request.source, self._name, request.band, request.epoch, middle) / 10)
        kept = min(wanted * noise / signal, 1.0)
        added = self._random.standard_normal(2 * len(samples), np.float32).view(np.complex64)
        return samples * np.float32(kept**0.5) + added * np.float32(((1 - kept) * noise / 2) ** 0.5)
