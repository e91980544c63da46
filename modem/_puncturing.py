"""Which of the convolutional code's bits are sent: punctured above rate ½, and repeated below it."""

from fractions import Fraction

import numpy as np

from ._jit import Indices
from ._rates import Modcod
from ._trellis import TAIL_BITS

# Which code bits are sent at each code rate, the two outputs taking turns (the patterns of DVB-S).
PUNCTURING = {
    Fraction(1, 2): (1, 1),
    Fraction(2, 3): (1, 1, 0, 1),
    Fraction(3, 4): (1, 1, 0, 1, 1, 0),
    Fraction(5, 6): (1, 1, 0, 1, 1, 0, 0, 1, 1, 0),
}


def trellis_steps(message_bytes: int) -> int:
    return 8 * message_bytes + TAIL_BITS


def punctured_symbols(message_bytes: int, modcod: Modcod) -> int:
    information, sent = modcod.code_rate.as_integer_ratio()
    # One bit to spare, for a puncturing pattern that ends in the middle of its period.
    spare = 2 * information > sent
    return -(-(trellis_steps(message_bytes) * sent + spare * information) // (information * modcod.bits))


def select_bits(steps: int, count: int, relayed: bool) -> Indices:
    """Which code bit each of `count` sent bits is: the densest pattern that fits, topped up evenly.

    A relay's pattern is one step late, so that it sends what the source left out.
    """

    def evenly(choices: np.ndarray, wanted: int) -> np.ndarray:
        return choices[np.arange(wanted) * len(choices) // max(wanted, 1)]

    rounds, rest = divmod(count, 2 * steps)
    every = np.arange(2 * steps)
    if rounds:
        return np.concatenate([np.tile(every, rounds), evenly(every, rest)]).astype(np.uint32)
    kept = np.ones(2 * steps, bool)
    for pattern in PUNCTURING.values():
        kept = np.array(pattern, bool)[(every + 2 * relayed) % len(pattern)]
        if (spare := count - int(kept.sum())) >= 0:
            return np.sort(np.concatenate([every[kept], evenly(every[~kept], spare)])).astype(np.uint32)
    return evenly(every[kept], count).astype(np.uint32)
