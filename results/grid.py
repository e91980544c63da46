"""The points of a sweep."""

import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from typing import Any

from ..common.errors import InputError
from ..common.toml import check_nesting
from ..scenario.loading import parse_value

MAX_POINTS = 2000
NO_LEASE = "no lease"

Over = Mapping[str, Sequence[Any]] | Iterable[str]
Grid = dict[str, list[Any]]

# A value is a quoted text, a list, a table, or whatever comes before the next comma.
_VALUE = re.compile(r"""\s*("[^"]*"|'[^']*'|\[(?:[^][]|\[[^][]*\])*\]|\{[^{}]*\}|[^,]+)""")


def parse_grid(over: Over) -> Grid:
    if isinstance(over, Mapping):
        items = [(str(key), [values] if isinstance(values, str) else list(values)) for key, values in over.items()]
    else:
        texts = [text.partition("=") for text in ([over] if isinstance(over, str) else over)]
        items = [
            (key, [parse_value(one, f"--over {key:.60}") for one in _VALUE.findall(text)]) for key, _, text in texts
        ]
    grid: Grid = {}
    for given, values in items:
        key = given.strip()
        check_nesting(values, f"--over {key:.60}", key)
        if not key or not values:
            raise InputError(f"--over {given}: write it as KEY=A,B,C, such as market.algorithm=paper,proxy")
        if key.lower() in map(str.lower, grid) or len(set(map(label, values))) < len(values):
            raise InputError(f"--over {key}: a key, or one of its values, is given twice")
        grid[key] = json.loads(json.dumps(values, default=lambda value: getattr(value, "tolist", value.__str__)()))
    if not grid:
        raise InputError("a sweep needs --over KEY=A,B,C, or a scenario with a [sweep] section")
    if (count := math.prod(map(len, grid.values()))) > MAX_POINTS:
        raise InputError(f"this grid has {count:,} points, and the limit is {MAX_POINTS:,}; split it")
    return grid


def points_of(grid: Grid) -> list[dict[str, Any]]:
    """The last key runs fastest."""
    return [dict(zip(grid, values, strict=True)) for values in product(*grid.values())]


def label(value: Any) -> str:
    if isinstance(value, float) and 1e4 <= abs(value) < 1e15:
        return f"{value:,.15g}"
    return value if isinstance(value, str) else json.dumps(value, default=str)
