"""The outage event of a fixed link, and its chance in Rayleigh fading."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from .plan import LinkPlan

Outage = Callable[..., Any]
"""From arrays of linear SNRs, one for each hop, whether theory loses the packet."""

_CELL_DB, _BELOW_DB, _ABOVE_DB, _HALVINGS = 0.5, 40, 15, 48


def threshold_of(link: LinkPlan) -> float | None:
    return None if link.threshold_db is None else 10 ** (link.threshold_db / 10)


def outage_event(link: LinkPlan) -> Outage | None:
    """None unless the code has a threshold and the scheme an event."""
    if (threshold := threshold_of(link)) is None:
        return None
    if link.relay is None:
        return lambda direct: direct < threshold
    event = partial(link.plan.phy.scheme.outage_with, link.relay)
    if event(np.ones(1), np.ones(1), np.ones(1), threshold) is None:
        return None
    return lambda direct, first, second: event(direct, first, second, threshold)


def _cells(mean: float, threshold: float) -> tuple[Any, Any]:
    """The middles and the chances of cells of a hop's SNR. Events may jump at the threshold, so an edge lies there."""
    mean_db = 10 * np.log10(mean / threshold)
    steps = np.arange((min(mean_db, 0) - _BELOW_DB) // _CELL_DB, (mean_db + _ABOVE_DB) / _CELL_DB)
    edges = threshold * 10 ** (steps * _CELL_DB / 10)
    return edges * 10 ** (-_CELL_DB / 20), np.diff(-np.expm1(-edges / mean), prepend=0.0)


def rayleigh_outage(event: Outage, means: Sequence[float], threshold: float) -> float:
    """The event's chance with these linear mean SNRs, the direct link's first. It is good to 0.3%.

    >>> round(rayleigh_outage(lambda direct: direct < 1.5, [10.0], 1.5), 4)
    0.1393
    """
    cells = [_cells(mean, threshold) for mean in means[1:]]
    hops = np.meshgrid(*(middles for middles, _ in cells), indexing="ij")
    chances = np.prod(np.meshgrid(*(chances for _, chances in cells), indexing="ij"), axis=0)
    # In each cell of the other hops, the share of the direct link's fades that are too deep, by bisection.
    share = np.zeros(np.shape(chances))
    for halving in range(1, _HALVINGS + 1):
        trial = share + 0.5**halving
        share = np.where(event(-means[0] * np.log1p(-trial), *hops), trial, share)
    return min(float(np.sum(share * chances)), 1.0)
