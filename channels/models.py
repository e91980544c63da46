"""The channel of a run, which simulation and emulation on radios both follow."""

from importlib import import_module

import numpy as np
from numpy.typing import ArrayLike

from ..scenario.keys import FADINGS, Scenario
from ..sdr import Channel
from ..sdr.air.wrapped import Shadowed
from .geometry import mean_snr_db, nodes_of


class CaptureChannel(Channel):
    """Each snapshot of [snapshot, band, tx, rx] holds for one block, and after the last they begin again.

    An absent link carries nothing. The control band is not in a capture: every pair has ``control.snr_db`` on it.
    """

    def __init__(self, scenario: Scenario, snr_db: ArrayLike) -> None:
        nodes, mean_snr = nodes_of(scenario), 10 ** (mean_snr_db(scenario) / 10)
        super().__init__(nodes, len(mean_snr), mean_snr, "none", seed=scenario.seed)
        # A run whose secondaries were taken out keeps the primaries' links.
        self._snapshots_db = np.asarray(snr_db, np.float64)[..., : len(nodes), : len(nodes)]
        self._control_snr, self._snapshots = 10 ** (scenario.control.snr_db / 10), 0

    def next_block(self, seconds: float, mean_snr: ArrayLike | None = None) -> None:
        data = np.nan_to_num(10 ** (self._snapshots_db[self._snapshots % len(self._snapshots_db)] / 10))
        self._snapshots += 1
        super().next_block(seconds, np.concatenate([data, np.full_like(data[:1], self._control_snr)]))


def make_channel(scenario: Scenario, capture_db: ArrayLike | None = None) -> Channel:
    """A capture's, if given. Otherwise that from ``make`` in the file of this folder that ``FADINGS`` names."""
    if capture_db is not None:
        return CaptureChannel(scenario, capture_db)
    return _modelled(scenario)


def _modelled(scenario: Scenario) -> Channel:
    section = scenario.channel
    channel = import_module(f".{FADINGS.get(section.fading, 'users')}", __package__).make(scenario)
    if section.shadowing_db:
        return Shadowed(channel, section.shadowing_db, section.shadowing_epochs, scenario.seed)
    return channel
