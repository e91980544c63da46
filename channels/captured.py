"""The channel of a link capture."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..scenario.keys import Scenario
from ..sdr import Channel
from .geometry import mean_snr_db, nodes_of


class CaptureChannel(Channel):
    """Each snapshot of [snapshot, band, tx, rx] holds for one block, and after the last they begin again.

    An absent link carries nothing. The control band is not in a capture: every pair has ``control.snr_db`` on it.
    """

    def __init__(self, scenario: Scenario, snr_db: ArrayLike) -> None:
        nodes, mean_snr = nodes_of(scenario), 10 ** (mean_snr_db(scenario) / 10)
        super().__init__(nodes, len(mean_snr), mean_snr, "none", seed=scenario.seed)
        # A run whose secondaries were taken out keeps the primaries' links.
        self.snapshots_db = np.asarray(snr_db, np.float64)[..., : len(nodes), : len(nodes)]
        self._control_snr, self._snapshots = 10 ** (scenario.control.snr_db / 10), 0

    def data_snr(self, snapshot: int) -> NDArray[np.float64]:
        return np.nan_to_num(10 ** (self.snapshots_db[snapshot] / 10))

    def next_block(self, seconds: float, mean_snr: ArrayLike | None = None) -> None:
        data = self.data_snr(self._snapshots % len(self.snapshots_db))
        self._snapshots += 1
        super().next_block(seconds, np.concatenate([data, np.full_like(data[:1], self._control_snr)]))
