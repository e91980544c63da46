"""Priority for secondaries that have gone without a lease.

A primary prefers any contract that it can sign with a secondary of higher priority to every contract with
one of lower priority. Once a secondary has waited ``patience`` epochs, its priority with every primary is
its wait. Each further epoch that it loses, one of the at most S − 1 others ahead of it is served and falls
behind it, so on a static channel it goes without for at most patience + S − 1 epochs.

Primaries that all put one secondary first bid each other down to nothing. So in the P epochs before that
the primaries take turns, one at a time, to put it first, and most waits end without a contest.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from .terms import Floats, MarketTerms


def priorities(terms: MarketTerms, primaries: int, waited: Floats) -> Floats:
    """Priority [..., primary, secondary], from the waits [..., secondary]."""
    secondaries = waited.shape[-1]
    if not terms.fairness:
        return np.zeros((*waited.shape[:-1], primaries, secondaries))
    patience = terms.fairness_patience or secondaries
    wait = waited[..., None, :]
    turn = (wait + np.arange(secondaries)) % primaries == np.arange(primaries)[:, None]
    return np.where((wait >= patience) | (turn & (wait >= patience - primaries)), wait, 0.0)


def next_waited(waited: Sequence[int], leased: Iterable[int]) -> tuple[int, ...]:
    """The waits of the next epoch, given the secondaries that hold a lease in this one."""
    served = set(leased)
    return tuple(0 if index in served else wait + 1 for index, wait in enumerate(waited))
