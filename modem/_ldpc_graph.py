"""The LDPC code's parity checks: a raptor-like protograph, lifted by cyclic shifts.

A column stands for `size` bits and a row for `size` checks. The message fills the first columns, and zeros the rest of
them. The core's rows give its parity columns. Every later row gives one more column, which no other row checks.
"""

import tomllib
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ._jit import Indices

MESSAGE_COLUMNS = 16
# The first columns are in most rows, and the source leaves them out.
HIDDEN_COLUMNS = 2
CORE_ROWS = 4
CORE_COLUMNS = MESSAGE_COLUMNS + CORE_ROWS
# Each core row's parity columns with their shifts: a dual diagonal. The rows' sum leaves only the first column.
CORE_PARITY = ({16: 1, 17: 0}, {17: 0, 18: 0}, {16: 0, 18: 0, 19: 0}, {16: 1, 19: 0})


class Graph(NamedTuple):
    """Row r has edges `starts[r]` to `starts[r + 1]`. Its check z takes bit z + shift of each edge's column."""

    size: int
    starts: Indices
    columns: Indices
    shifts: Indices


@cache
def tables() -> dict[str, Any]:
    return tomllib.loads((Path(__file__).with_name("_ldpc_tables.toml")).read_text(encoding="utf-8"))


@cache
def _lifted(size: int) -> Graph:
    rows = tables()["rows"]
    starts, shifts = np.cumsum([0, *map(len, rows)]), np.array(tables()["shifts"][str(size)].split(), np.uint32)
    return Graph(size, starts.astype(np.uint32), np.concatenate(rows).astype(np.uint32), shifts)


@cache
def graph_for(message_bytes: int) -> Graph:
    """The smallest lifting that holds the message."""
    sizes = [int(size) for size in tables()["shifts"]]
    for size in sizes:
        if 8 * message_bytes <= MESSAGE_COLUMNS * size:
            return _lifted(size)
    raise ValueError(f"the LDPC code takes up to {MESSAGE_COLUMNS * sizes[-1] // 8} bytes, not {message_bytes}")


def code_bits(message_bytes: int) -> int:
    graph = graph_for(message_bytes)
    return 8 * message_bytes + (len(graph.starts) - 1) * graph.size
