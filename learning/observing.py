"""What an agent observes. The environments and ``as_algorithm`` both come through here, from what a PT knows."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..matching import PrimaryView, tables
from ..matching.history import KEPT_EPOCHS
from ..matching.rules import compiled
from ..matching.terms import Floats

OF_ITSELF = ("direct_db", "direct_mean_db", "direct_age", "direct_rate", "min_rate", "share", "price", "delivered_rate")
"""The first numbers of an observation."""
OF_EACH = (
    "first_hop_db",
    "first_hop_mean_db",
    "first_hop_age",
    "second_hop_db",
    "second_hop_mean_db",
    "second_hop_age",
    "relayed_rate",
    "waited",
    "kept",
    "lease_age",
)
"""Those that follow for each secondary in turn."""
LEAST, MOST = -40.0, 1e4
_OWN, _EACH = len(OF_ITSELF), len(OF_EACH)
# Each lease takes a relay's record this far towards the share of its promise that it kept.
_RECENT = 0.5

Observation = NDArray[np.float32]


def features(observation: Any) -> dict[str, Any]:
    """An observation's numbers by name, or a batch's. Those of ``OF_EACH`` get a last axis, over the secondaries."""
    given = np.asarray(observation)
    each = {name: given[..., _OWN + n :: _EACH] for n, name in enumerate(OF_EACH)}
    return {name: given[..., n] for n, name in enumerate(OF_ITSELF)} | each


def size(secondaries: int) -> int:
    return _OWN + secondaries * _EACH


@compiled
def _hear(seen: Floats, counts: Floats, at: int, snr_db: float, epochs: float) -> None:
    """An estimate, its mean and its age. A link that is missing keeps the first two."""
    if np.isnan(snr_db):
        seen[at + 2] = min(seen[at + 2] + epochs, KEPT_EPOCHS)
    else:
        counts[at] = min(counts[at] + 1, KEPT_EPOCHS)
        seen[at], seen[at + 2] = max(snr_db, LEAST), 0
        seen[at + 1] += (seen[at] - seen[at + 1]) / counts[at]


@compiled
def _see(
    state: Floats,
    epochs: Floats,
    epoch: int,
    present: Any,
    links_db: Floats,
    rates: Floats,
    waited: Floats,
    past: Floats,
) -> None:
    secondaries = waited.shape[1]
    for agent in np.flatnonzero(present):
        seen, counts, passed = state[0, agent], state[1, agent], epoch - epochs[agent, 0]
        _hear(seen, counts, 0, links_db[agent, 0], passed)
        seen[3], seen[4], epochs[agent, 0] = rates[agent, 0], rates[agent, 1], epoch
        for s in range(secondaries):
            at, rate = _OWN + s * _EACH, rates[agent, 2 + s]
            _hear(seen, counts, at, links_db[agent, 1 + s], passed)
            _hear(seen, counts, at + 3, links_db[agent, 1 + secondaries + s], passed)
            seen[at + 6], seen[at + 7] = 0 if np.isnan(rate) else rate, min(waited[agent, s], KEPT_EPOCHS)
            seen[at + 9] = min(seen[at + 9] + passed, KEPT_EPOCHS)
        then, partner, price, share, promised, delivered = past[agent]
        if then > epochs[agent, 1]:
            epochs[agent, 1], is_leased = then, partner >= 0
            seen[5], seen[6] = (share, price) if is_leased else (0.0, 0.0)
            seen[7] = -1 if np.isnan(delivered) else delivered
            if is_leased:
                at = _OWN + int(partner) * _EACH
                seen[at + 9] = min(epoch - then, KEPT_EPOCHS)
                if promised > 0 and not np.isnan(delivered):
                    seen[at + 8] += _RECENT * (min(delivered / promised, 1.0) - seen[at + 8])


class Observer:
    """The memories of some PTs, each its own."""

    def __init__(self, agents: int, secondaries: int) -> None:
        self._state, self._epochs = np.zeros((2, agents, size(secondaries))), np.zeros((agents, 2))
        self.forget(slice(None))

    def forget(self, agents: Any) -> None:
        self._state[:, agents], self._epochs[agents] = 0, -1
        for name, values in features(self._state[0]).items():
            values[agents] = LEAST if name.endswith("_db") else KEPT_EPOCHS if name.endswith("_age") else name == "kept"

    def see(
        self, epoch: int, present: Any, links_db: Floats, rates: Floats, waited: Floats, past: Floats
    ) -> Observation:
        """Rows are agents. ``links_db``: the direct link, the first hops, the second hops. ``rates``: the direct one,
        the least, the relayed ones. ``past``: the newest epoch, its partner, price, share, promise and delivery."""
        _see(self._state, self._epochs, epoch, present, links_db, rates, waited, past)
        return self.observations

    @property
    def observations(self) -> Observation:
        return np.minimum(self._state[0], MOST, dtype=np.float32)

    def see_view(self, view: PrimaryView) -> Observation:
        """For the observer of one PT."""
        names = "epoch", "partner", "price", "share", "promised_rate", "delivered_rate"
        rows = (
            [view.direct_db, *view.first_hop_db, *view.second_hop_db],
            [view.direct_rate, view.min_rate, *view.relayed_rate],
            view.waited,
            [getattr(view.history[-1], name) if view.history else None for name in names],
        )
        return self.see(view.epoch, np.ones(1, bool), *(tables.decibels([row]) for row in rows))[0]
