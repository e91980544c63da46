"""Where a scenario's nodes stand, and the mean SNRs that follow from that."""

import math
from collections.abc import Container
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..matching import Layout
from ..scenario.events import absences, cannot_keep_time
from ..scenario.keys import Scenario, link_ends
from ..scenario.network import node_names

# Nodes closer than this are in each other's near field, where the path-loss law has no meaning.
_NEAREST = 0.01


def nodes_of(scenario: Scenario) -> list[str]:
    return node_names(scenario.network.primaries, scenario.network.secondaries)


@lru_cache(1 << 8)
def _drawn(seed: int, index: int) -> list[tuple[float, float]]:
    layout = Layout.draw(np.random.default_rng([seed, index]), 1, 1, 1)
    drawn = (layout.primary_tx, layout.primary_rx, layout.secondary_tx, layout.secondary_rx)
    return [(round(float(place[0, 0, 0]), 6), round(float(place[0, 0, 1]), 6)) for place in drawn]


def positions(scenario: Scenario) -> dict[str, tuple[float, float]]:
    """Each user's place is drawn on its own, so that adding users moves nobody."""
    network, places = scenario.network, {}
    for index in range(max(network.primaries, network.secondaries)):
        for kind, place in zip(("PT", "PR", "ST", "SR"), _drawn(scenario.seed, index), strict=True):
            places[f"{kind}{index}"] = place
    places |= {name.upper(): place for name, place in network.positions.items()}
    return {name: places[name] for name in nodes_of(scenario)}


def timekeeper_node(scenario: Scenario) -> str:
    if scenario.network.timekeeper.lower() != "auto":
        return scenario.network.timekeeper.upper()
    return central_node(scenario)


def central_node(scenario: Scenario, but: Container[str] = ()) -> str:
    """The node whose furthest neighbour is nearest, among those that never leave or move if there are any."""
    places, events = positions(scenario), scenario.events
    unfit, away, moving = cannot_keep_time(events), absences(events), {e.node for e in events if e.kind == "move"}

    def rank(name: str) -> tuple[bool, bool, bool, float]:
        furthest = max(math.dist(places[name], other) for other in places.values())
        return name in unfit, name in away, name in moving, furthest

    return min((name for name in places if name not in but), key=rank)


def path_loss_db(scenario: Scenario, distances: ArrayLike) -> NDArray[np.float64]:
    return 10 * scenario.network.path_loss_exponent * np.log10(np.maximum(distances, _NEAREST))


def mean_snr_db(scenario: Scenario) -> NDArray[np.float64]:
    """[band, tx, rx] over ``nodes_of``. The last band is the control band; receivers do not send on the others."""
    network, nodes = scenario.network, nodes_of(scenario)
    places = np.array(list(positions(scenario).values()))
    loss_db = path_loss_db(scenario, np.linalg.norm(places[:, None] - places, axis=-1))
    power_db = [network.primary_snr_db if name[0] == "P" else network.secondary_snr_db for name in nodes]
    data = np.repeat((np.array(power_db)[:, None] - loss_db)[None], network.primaries, axis=0)
    for key, snr_db in network.links.items():
        tx, rx = map(nodes.index, link_ends(key))
        data[:, tx, rx] = snr_db
    return np.concatenate([data, [scenario.control.snr_db - loss_db]])
