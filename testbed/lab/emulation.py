"""Link emulation: a receiver turns each slot down and adds noise, until the link has the SNR that is wanted."""

import math
from typing import Any

import numpy as np

from ..config.names import node_names
from ..config.scenario import Scenario
from ..protocol.plan import RESIDUAL_CFO, Plan
from ..protocol.rates import to_db
from ..roles.requests import Listen, Request
from ..simulation.world import make_channel

# Doppler fading needs one time base on all radios, so an epoch is taken to have this many rounds.
_USUAL_ROUNDS = 6


class EmulatedLinks:
    """The wanted SNRs: a capture's, as [snapshot][band][tx][rx], or a simulation's draws with this seed."""

    def __init__(self, scenario: Scenario, plan: Plan, capture_db: Any = None) -> None:
        self._capture_db = None if capture_db is None else np.array(capture_db, np.float64)
        self._channel, self._nodes = make_channel(scenario), node_names(plan.primaries, plan.secondaries)
        self._rate, self._length = plan.band_rate, plan.schedule.end(_USUAL_ROUNDS)
        self._epoch = -1

    def snr_db(self, tx: str, rx: str, band: int, epoch: int, at: float) -> float:
        if self._capture_db is not None:
            value = self._capture_db[epoch % len(self._capture_db), band, self._nodes.index(tx), self._nodes.index(rx)]
            return -math.inf if math.isnan(value) else float(value)
        while self._epoch < epoch:
            self._epoch += 1
            self._channel.next_block(self._epoch * self._length / self._rate)
        at = at if self._channel.fading == "doppler" else 1
        return to_db(self._channel.snr(band, tx, rx, (epoch * self._length + at) / self._rate))


class Emulator:
    """One receiver's. It learns each real link from the sounding, and can only make that link weaker."""

    def __init__(self, name: str, plan: Plan, links: EmulatedLinks) -> None:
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
