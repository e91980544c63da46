"""A sweep as tidy tables for pandas."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from ..results.tables import REAL, TEXT, TRUTH, WHOLE, Columns, Row, data_frame
from .findings import Findings
from .grid import NO_LEASE, Grid, label

if TYPE_CHECKING:
    from pandas import DataFrame

_STATISTICS = ("mean", "ci_low", "ci_high", "difference", "difference_ci_low", "difference_ci_high")


def _kind(values: Sequence[Any]) -> str:
    """0 and 0.5 are values of one key, so whole numbers are real too."""
    types = set(map(type, values))
    return TRUTH if types == {bool} else REAL if types <= {int, float} else TEXT


def _table(grid: Grid, columns: Columns, rows: Iterable[Row]) -> "DataFrame":
    keys = {key: _kind(values) for key, values in grid.items()}

    def spread(row: Row) -> Row:
        if NO_LEASE in row["point"].values():
            return {**row, "no_lease": True}
        point = {key: label(value) if keys[key] == TEXT else value for key, value in row["point"].items()}
        return {**row, **point, "no_lease": False}

    return data_frame(keys | {"no_lease": TRUTH, "metric": TEXT} | columns, map(spread, rows))


def points_table(grid: Grid, rows: Iterable[Row]) -> "DataFrame":
    return _table(grid, {"runs": WHOLE} | dict.fromkeys(_STATISTICS, REAL), rows)


def runs_table(grid: Grid, findings: Findings) -> "DataFrame":
    rows = (
        {"point": point, "metric": metric, "run": run, "value": value}
        for number, point in enumerate(findings.points)
        for metric in findings.metrics
        for run, value in sorted(findings.sample(number, metric).items())
    )
    return _table(grid, {"run": WHOLE, "value": REAL}, rows)
