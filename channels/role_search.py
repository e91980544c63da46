"""Looks among a capture's nodes for a cast in which leases are feasible and contested."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..common.errors import InputError
from ..estimation import CEILING_DB, LinkCapture
from ..matching import RateModel
from ..scenario.keys import Scenario

Pair = tuple[str, str]
Rates = NDArray[np.float32]
Flags = NDArray[np.bool_]

_MOST_NODES, _MOST_SNAPSHOTS, _MOST_CELLS = 64, 64, 4_000_000
_EVALUATIONS = 8000


def _size(nodes: int, scenario: Scenario) -> tuple[int, int]:
    """The scenario's size, or the nearest that the nodes can fill with at least as many secondaries as primaries."""
    pairs, network = max(nodes // 2, 2), scenario.network
    primaries = min(network.primaries, max(pairs // 2, pairs - max(network.secondaries, 1)))
    return primaries, min(max(network.secondaries, 1), pairs - primaries)


def _feasible(
    snr_db: NDArray[np.float64], scenario: Scenario, offsets_db: tuple[float, float], rates: Any
) -> tuple[Rates, Flags]:
    """From [time, band, tx, rx]: relayed rates [band, PT, PR, ST, time], 0 where a PT could not sign,
    and whether an ST could, [band, ST, SR, time]."""
    terms = scenario.market
    # Nodes measure nothing above the ceiling, and a cast should lease on radios too.
    by_link = np.moveaxis(snr_db, 0, -1).astype(np.float32)
    primary, secondary = (10 ** (np.minimum(by_link + db, CEILING_DB) / 10) for db in offsets_db)
    direct = primary[:, :, :, None]
    relayed = rates.relayed(direct, primary[:, :, None], secondary.swapaxes(1, 2)[:, None])
    least = terms.primary_min_rate[0] if isinstance(terms.primary_min_rate, tuple) else terms.primary_min_rate
    minimum = rates.direct(direct) if least == "direct" else least / terms.frame_length
    own_minimum = float(np.min(terms.secondary_min_rate or 0))
    signable = np.where(terms.share_start * relayed >= minimum, relayed, 0)
    return signable, terms.frame_length * rates.own(secondary) / 2 >= own_minimum


def search_cast(
    capture: LinkCapture, bands: Sequence[str], scenario: Scenario, offsets_db: tuple[float, float], rates: RateModel
) -> tuple[list[Pair], list[Pair]]:
    """Climbs from the most promising relays. It depends on neither the seed nor the algorithm."""
    if len(capture.nodes) < 3:
        raise InputError(f"{capture.path} has {len(capture.nodes)} nodes, and a lease needs at least three")
    nodes = capture.best_heard(_MOST_NODES)
    count = len(nodes)
    primaries, secondaries = _size(count, scenario)
    snr_db = capture.snapshots(nodes, list(dict.fromkeys(bands[:primaries]))).snr_db
    kept = min(len(snr_db), _MOST_SNAPSHOTS, max(_MOST_CELLS // (snr_db.shape[1] * count**3), 1))
    relays, owns = _feasible(snr_db[np.linspace(0, len(snr_db) - 1, kept).astype(int)], scenario, offsets_db, rates)
    band = (np.arange(primaries) % len(relays))[:, None]

    def score(order: NDArray[np.intp]) -> float:
        """``order`` lists the PTs, PRs, STs and SRs. With three nodes the SR is the PR."""
        order = order if count > 3 else np.append(order, order[1])
        pt, pr = order[:primaries, None], order[primaries : 2 * primaries, None]
        st, sr = order[2 * primaries :][:secondaries], order[2 * primaries + secondaries :][:secondaries]
        rates = relays[band, pt, pr, st] * owns[band, st, sr]
        can = rates > 0
        choices = can.sum(axis=1)
        leases = np.minimum((choices > 0).sum(axis=0), can.any(axis=0).sum(axis=0))
        # Algorithms part ways where two primaries like the same secondary best.
        contests = (can & (rates == rates.max(axis=1, keepdims=True))).sum(axis=0).max(axis=0) > 1
        return float(leases.sum() + 0.9 * contests.sum() + 0.3 * (choices > 1).any(axis=0).sum())

    rng, promise = np.random.default_rng(0), (relays[0] > 0).sum(axis=-1)
    places = min(2 * (primaries + secondaries), count)
    swaps = [(one, other) for one in range(places) for other in range(one + 1, count)]
    best, best_order, evaluations = 0.0, np.arange(count), 0
    for flat in np.argsort(-promise, axis=None, kind="stable")[:200]:
        seed = [int(node) for node in np.unravel_index(flat, promise.shape)]
        if evaluations > _EVALUATIONS or len(set(seed)) < 3:
            continue
        rest = [node for node in rng.permutation(count) if node not in seed]
        for place, node in zip((0, primaries, 2 * primaries), seed, strict=True):
            rest.insert(place, node)
        order = np.array(rest)
        value, before = score(order), -1.0
        while value > before:
            before = value
            for one, other in swaps:
                trial = order.copy()
                trial[[one, other]] = order[[other, one]]
                evaluations += 1
                if (found := score(trial)) > value:
                    value, order = found, trial
        if value > best:
            best, best_order = value, order
    if not best:
        raise InputError(_what_is_lacking(capture, snr_db, list(dict.fromkeys(bands[:primaries]))))
    names = [nodes[node] for node in best_order] + [nodes[best_order[1]]]
    first = 2 * primaries
    return (
        [(names[p], names[primaries + p]) for p in range(primaries)],
        [(names[first + s], names[first + secondaries + s]) for s in range(secondaries)],
    )


def searched_part(capture: LinkCapture) -> str:
    """Empty if the search takes in every node."""
    count = len(capture.nodes)
    return f"the {_MOST_NODES} best-heard of its {count:,} nodes" if count > _MOST_NODES else ""


def _what_is_lacking(capture: LinkCapture, snr_db: NDArray[np.float64], bands: Sequence[str]) -> str:
    heard = (~np.isnan(snr_db)).any(axis=0).astype(int)
    triangles = int((heard * (heard @ heard)).sum())
    limits = [searched_part(capture), f"the band(s) {', '.join(bands)}" * (len(bands) < len(capture.bands))]
    searched = f" only {' and '.join(filter(None, limits))} were searched, and there" if any(limits) else ""
    others = "; --primary and --secondary may name any of its nodes" * bool(searched_part(capture))
    if not triangles:
        return (
            f"{capture.path}:{searched} it has no three nodes with a direct link, a first hop and a second hop on one "
            f"band. Try --band, or give --primary and --secondary, with which an absent link is unheard{others}"
        )
    return (
        f"{capture.path}:{searched} no cast was found in which a lease is feasible. In {triangles:,} triangles of "
        "links the direct link is too strong beside the two hops, or the relay reaches no receiver of its own. "
        f"Try --primary-offset-db -10, or another --band{others}"
    )
