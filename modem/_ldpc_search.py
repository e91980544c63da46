"""The seeded search that made the LDPC code. It prints _ldpc_tables.toml, in about ten seconds:

    python -m relaylab.modem._ldpc_search

The protograph grows a row at a time, each the best that a local search finds for the threshold of the rate that it
completes. Each lifting then gives every edge the shift that closes the fewest and least harmful short cycles.
"""

import math
import random
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..common.jit import njit
from ._ldpc_graph import CORE_COLUMNS, CORE_PARITY, CORE_ROWS, HIDDEN_COLUMNS, MESSAGE_COLUMNS

SEED = 1
ROWS = 66
SIZES = (10, 12, 14, *(step << power for power in range(2, 7) for step in (4, 5, 6, 7)), 512)

_Floats = NDArray[np.float64]
_Ints = NDArray[np.int64]
_Rows = list[list[int]]

# Few iterations favour graphs that converge fast, which short blocks need more than the best limit.
_ITERATIONS = 16
_DECODED_SNR = 30.0
_TRIES = 500
# Columns with only two checks make an error floor, so these rows give the core's parity a third.
_REQUIRED = {4: {17, 19}, 5: {18}}
_DEGREES = range(2, 10)
_LOG_SNRS = np.linspace(-24.0, 4.0, 1401)


def _reciprocals() -> _Floats:
    """For each of `_LOG_SNRS`, the SNR of the binary channel whose capacity is what that one's lacks of a bit."""
    noise, weights = np.polynomial.hermite_e.hermegauss(151)
    snrs = np.exp(_LOG_SNRS)[:, None]
    lack = np.logaddexp(0, -2 * snrs - 2 * np.sqrt(snrs) * noise) @ weights / weights.sum() / math.log(2)
    odds = np.log((1 - lack) / lack)
    return np.exp(np.interp(-odds, odds, _LOG_SNRS))


@njit(cache=True)
def _converges(starts: _Ints, columns: _Ints, snr: float, reciprocals: _Floats) -> bool:
    """Layered decoding of an endless lifting, by the reciprocal-channel approximation."""

    def reciprocal(value: Any) -> float:
        place = min(max((math.log(max(value, 1e-30)) + 24) * 50, 0.0), 1399.999)
        low = int(place)
        return reciprocals[low] + (place - low) * (reciprocals[low + 1] - reciprocals[low])

    totals, messages, duals = np.full(CORE_COLUMNS, snr), np.zeros(len(columns)), np.zeros(len(columns))
    totals[:HIDDEN_COLUMNS] = 0
    for _ in range(_ITERATIONS):
        for row in range(len(starts) - 1):
            total = reciprocal(snr) if row >= CORE_ROWS else 0.0
            for edge in range(starts[row], starts[row + 1]):
                totals[columns[edge]] -= messages[edge]
                duals[edge] = reciprocal(totals[columns[edge]])
                total += duals[edge]
            for edge in range(starts[row], starts[row + 1]):
                messages[edge] = reciprocal(total - duals[edge])
                totals[columns[edge]] += messages[edge]
        if totals[:MESSAGE_COLUMNS].min() > _DECODED_SNR:
            return True
    return False


def _threshold(rows: _Rows, under: float, reciprocals: _Floats) -> float:
    """The least SNR at which `rows` decode; infinite unless it is `under` that or less."""
    starts, columns = np.cumsum([0, *map(len, rows)]), np.concatenate(rows)
    if not _converges(starts, columns, under, reciprocals):
        return math.inf
    low, high = under / 2, under
    for _ in range(12):
        middle = (low + high) / 2
        low, high = (low, middle) if _converges(starts, columns, middle, reciprocals) else (middle, high)
    return high


def _core() -> _Rows:
    """Each column that is sent misses one row. Each hidden column is alone in a row, so that decoding can start."""
    missed = [0, 1, *(column % CORE_ROWS for column in range(HIDDEN_COLUMNS, MESSAGE_COLUMNS))]
    return [
        [column for column in range(MESSAGE_COLUMNS) if missed[column] != row] + list(CORE_PARITY[row])
        for row in range(CORE_ROWS)
    ]


def _picker(seed: int) -> Callable[[int], int]:
    # Of Python's generator, only random() is promised never to change.
    generator = random.Random(seed)
    return lambda count: int(generator.random() * count)


def grow(count: int = ROWS) -> _Rows:
    """The core columns in each of the protograph's first `count` rows."""
    pick, reciprocals, rows, reached = _picker(SEED), _reciprocals(), _core(), 8.0
    while len(rows) < count:
        best, least = {0, 1, 2 + pick(CORE_COLUMNS - 2)}, 1.2 * reached
        for _ in range(_TRIES):
            row = best.copy()
            for _ in range(pick(3)):
                row.discard(sorted(row)[pick(len(row))])
            row |= {pick(CORE_COLUMNS if pick(5) else HIDDEN_COLUMNS) for _ in range(pick(4))}
            row |= _REQUIRED.get(len(rows), set())
            # Two rows that share many columns make light codewords, which a threshold does not show.
            shared = max((len(row.intersection(old) - {0, 1}) for old in rows[CORE_ROWS:]), default=0)
            if len(row) in _DEGREES and shared <= max(1, len(row) - 3) and sorted(row) not in rows:
                found = _threshold([*rows, sorted(row)], least * 0.9999, reciprocals)
                best, least = (row, found) if found < least else (best, least)
        rows.append(sorted(best))
        reached = least
    return rows


@njit(cache=True)
def _harm(rows: _Ints, columns: _Ints, shifts: _Ints, weights: _Floats, edge: int, size: int) -> _Floats:
    """For each shift of `edge`, the cycles of up to 8 edges that it closes, each the product of its columns' weights.

    It follows every walk from the edge's row that never turns back, counted by the shift that it has gathered.
    """
    harm, down, up = np.zeros(size), np.zeros((len(rows), size)), np.zeros((len(rows), size))
    at_rows = np.zeros((rows[-1] + 1, size))
    at_rows[rows[edge], 0] = 1
    for _ in range(4):
        at_columns = np.zeros((CORE_COLUMNS, size))
        for e in range(len(rows)):
            for z in range(size if e != edge else 0):
                to = z + shifts[e] - (size if z + shifts[e] >= size else 0)
                down[e, to] = (at_rows[rows[e], z] - up[e, z]) * weights[columns[e]]
                at_columns[columns[e], to] += down[e, to]
        harm += at_columns[columns[edge]]
        at_rows[:] = 0
        for e in range(len(rows)):
            for z in range(size if e != edge else 0):
                to = z + shifts[e] - (size if z + shifts[e] >= size else 0)
                up[e, z] = at_columns[columns[e], to] - down[e, to]
                at_rows[rows[e], z] += up[e, z]
    return harm


def lift(protograph: _Rows, size: int) -> list[int]:
    """Every edge's shift, row by row. The core's parity columns keep the shifts that make encoding easy."""
    pick = _picker(SEED + size)
    rows = np.repeat(np.arange(len(protograph)), [len(row) for row in protograph])
    columns, ends = np.concatenate(protograph), np.cumsum([len(row) for row in protograph])
    shifts = np.array([pick(size) for _ in columns])
    core = range(ends[CORE_ROWS - 1])
    for edge in core:
        shifts[edge] = CORE_PARITY[rows[edge]].get(columns[edge], shifts[edge])
    free = [edge for edge in core if columns[edge] < MESSAGE_COLUMNS]
    steps = [(edge, len(core)) for edge in free * 4]
    for start, end in pairwise(ends[CORE_ROWS - 1 :]):
        steps += [(edge, edge + 1) for edge in range(start + 1, end)]
    for edge, end in steps:
        # A cycle through columns with few other checks is the likeliest to trap the decoder.
        weights = 0.03 / (np.bincount(columns[:end]) - 1)
        harm = _harm(rows[:end], columns[:end], shifts[:end], weights, edge, size)
        ties = np.flatnonzero(harm <= harm.min() * (1 + 1e-6) + 1e-18)
        shifts[edge] = ties[pick(len(ties))]
    return shifts.tolist()


def _lines() -> Iterator[str]:
    protograph = grow()
    yield "# Printed by `python -m relaylab.modem._ldpc_search`. Stored runs depend on every number."
    yield "\n# The core columns that each row checks.\nrows = ["
    yield from (f"    {row}," for row in protograph)
    yield "]\n\n# By lifting size, the shift of each of those edges.\n[shifts]"
    for size in SIZES:
        yield f'{size} = "{" ".join(map(str, lift(protograph, size)))}"'


if __name__ == "__main__":
    print("\n".join(_lines()))
