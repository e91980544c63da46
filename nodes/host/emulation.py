"""Link emulation: a receiver turns each slot down and adds noise, until the link has the SNR that is wanted."""

from typing import Any, Protocol

import numpy as np

from ..phy import Phy
from ..requests import Listen, Request
from ..schedules.schedule import Schedule


def emulated_length(schedule: Schedule) -> int:
    """Of an epoch with the usual number of rounds."""
    return schedule.end(6)


class WantedLinks(Protocol):
    def snr_db(self, tx: str, rx: str, band: int, epoch: int, at: float) -> float: ...


class Emulator:
    """One receiver's. It learns each real link from the sounding, and can only make that link weaker."""

    def __init__(self, name: str, phy: Phy, seed: int, links: WantedLinks) -> None:
        self._name, self._phy, self._links = name, phy, links
        self._real: dict[tuple[str, int], tuple[float, float]] = {}
        self._random = np.random.default_rng([seed, *name.encode()])

    def heard(self, request: Request, samples: Any) -> Any:
        if type(request) is not Listen or request.source is None:
            return samples
        link = request.source, request.band
        if request.slot == "sounding":
            estimate = self._phy.pilot(request.source).estimate(samples)
            if estimate.bound != "floor":
                self._real[link] = estimate.signal_power, estimate.noise_power
        if link not in self._real:
            return samples
        signal, noise = self._real[link]
        middle = request.since + request.at + request.count / 2
        wanted = 10 ** (self._links.snr_db(request.source, self._name, request.band, request.epoch, middle) / 10)
        kept = min(wanted * noise / signal, 1.0)
        added = self._random.standard_normal(2 * len(samples), np.float32).view(np.complex64)
        return samples * np.float32(kept**0.5) + added * np.float32(((1 - kept) * noise / 2) ** 0.5)
