"""A sweep's folder, and the statistics of its runs."""

import csv
import io
import json
import math
import os
from collections.abc import Sequence
from dataclasses import asdict, astuple, dataclass, fields
from pathlib import Path
from statistics import fmean, stdev
from typing import Any

from ...estimation import safe_cell
from ..errors import InputError
from ..folders import replace_file
from ..results.store import read_object, read_objects
from .grid import Grid, label, points_of
from .metrics import Metrics

SWEEP_FORMAT = 1
NO_LEASE = "no lease"


@dataclass(frozen=True)
class SweepRow:
    """One metric at one point: its mean over runs, and the 95% interval. ``difference`` is paired by run.

    It is taken against the no-lease condition in a campaign, and otherwise against the last key's first value.
    """

    point: dict[str, Any]
    metric: str
    runs: int
    mean: float
    ci_low: float | None
    ci_high: float | None
    difference: float | None
    difference_ci_low: float | None
    difference_ci_high: float | None


@dataclass(frozen=True)
class SweepResult:
    """What a sweep came to: a row for each point of its grid and each metric. docs/sweeps.md defines them."""

    folder: Path
    world: str
    status: str
    level: str
    grid: Grid
    runs: int
    rows: tuple[SweepRow, ...]
    notes: tuple[str, ...]

    @property
    def metrics(self) -> list[str]:
        """The metrics' names, in the order of the rows."""
        return list(dict.fromkeys(row.metric for row in self.rows))

    def table(self, metrics: int | None = None) -> tuple[list[str], list[list[str]]]:
        """Headings, and a line of text for each point."""
        shown, lines = self.metrics[:metrics], dict[tuple[str, ...], dict[str, str]]()
        for row in self.rows:
            spread = "" if row.ci_high is None else f" ± {_short(row.ci_high - row.mean, 2)}"
            lines.setdefault(tuple(map(label, row.point.values())), {})[row.metric] = _short(row.mean, 4) + spread
        return [*self.grid, *shown], [[*point, *(cells.get(m, "–") for m in shown)] for point, cells in lines.items()]

    def to_json(self) -> dict[str, Any]:
        """What ``relaylab sweep --json`` prints."""
        return {"out_dir": str(self.folder)} | {key: value for key, value in asdict(self).items() if key != "folder"}


def _short(value: float, digits: int) -> str:
    return f"{value:,.0f}" if abs(value) >= 10**digits else f"{value:.{digits}g}"


def interval(values: Sequence[float]) -> tuple[float | None, float | None, float | None]:
    """The mean and Student's 95% interval. Each value is a whole run, so epochs within one may be correlated."""
    from scipy.special import stdtrit

    if len(values) < 2:
        return (values[0] if values else None), None, None
    mean, half = fmean(values), float(stdtrit(len(values) - 1, 0.975)) * stdev(values) / math.sqrt(len(values))
    return mean, mean - half, mean + half


def read_done(folder: Path) -> dict[tuple[int, int], Metrics]:
    path = folder / "runs.jsonl"
    lines = list(read_objects(path)) if path.exists() else []
    return {(line["point"], line["run"]): line["metrics"] for line in lines}


def load_sweep(path: str | os.PathLike[str]) -> SweepResult:
    """The result of a stored sweep, also of one that was cut short."""
    folder = Path(path)
    if not (folder / "sweep.json").is_file():
        raise InputError(f"{folder} is not a sweep's folder: it has no sweep.json")
    try:
        info, done = read_object(folder / "sweep.json"), read_done(folder)
        plan = info["definition"]
        rows = _rows(plan["grid"], plan["runs"], plan["lab"] is not None, done)
        return SweepResult(
            folder, info["world"], info["status"], plan["level"], plan["grid"], plan["runs"], rows, tuple(info["notes"])
        )
    except (LookupError, TypeError, AttributeError) as error:
        raise InputError(f"{folder}: sweep.json or runs.jsonl is not as a sweep wrote it ({error!r})") from None


def _rows(grid: Grid, runs: int, campaign: bool, done: dict[tuple[int, int], Metrics]) -> tuple[SweepRow, ...]:
    points, rows = points_of(grid) + [dict.fromkeys(grid, NO_LEASE)] * campaign, []

    def series(point: int, metric: str) -> dict[int, float]:
        values = ((run, done.get((point, run), {}).get(metric)) for run in range(runs))
        return {run: value for run, value in values if value is not None}

    for number, point in enumerate(points):
        baseline = len(points) - 1 if campaign else number - number % len(list(grid.values())[-1])
        for metric in next(iter(done.values()), {}):
            mine, theirs = series(number, metric), series(baseline, metric) if baseline != number else {}
            mean, low, high = interval(list(mine.values()))
            if mean is not None:
                paired = interval([mine[run] - theirs[run] for run in mine if run in theirs])
                rows.append(SweepRow(point, metric, len(mine), mean, low, high, *paired))
    return tuple(rows)


def write_csv(result: SweepResult) -> None:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*map(safe_cell, result.grid), *(field.name for field in fields(SweepRow)[1:])])
    for row in result.rows:
        point = [safe_cell(value) if isinstance(value, str) else json.dumps(value) for value in row.point.values()]
        writer.writerow([*point, *(f"{cell:.10g}" if isinstance(cell, float) else cell for cell in astuple(row)[1:])])
    replace_file(result.folder / "results.csv", text.getvalue())
