"""A sweep's folder, and the statistics of its runs."""

import csv
import io
import json
import os
from collections.abc import Iterable, Sequence
from dataclasses import asdict, astuple, dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NotRequired

from typing_extensions import TypedDict

from ..common.errors import InputError
from ..common.folders import check_links, replace_file
from ..common.stored import Json, checked, parse_lines, read_json
from ..estimation import safe_cell
from ..scenario import migrations
from .explain.findings import Findings
from .grid import NO_LEASE, Grid, label
from .intervals import interval, with_spread
from .metrics import BASELINES, Metrics
from .store import CUT_SHORT
from .tables import REAL, TEXT, TRUTH, WHOLE, Columns, Row, data_frame

if TYPE_CHECKING:
    from pandas import DataFrame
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


SWEEP_FORMAT = 1
DEFINITIONS = 3
"""Of the metrics. It is stored with each run, and runs of lower ones are migrated on reading."""
Runs = dict[tuple[int, int], Metrics]
"""By point and run."""


class SweepLine(TypedDict):
    """A line of runs.jsonl."""

    format: int
    definitions: NotRequired[int]
    point: int
    run: int
    metrics: Metrics


class SweepDefinition(TypedDict):
    """A sweep is resumed only if all this is the same, and all else that sweep.json has beside it."""

    grid: Grid
    level: Literal["model", "packet", "radio"]
    runs: int
    lab: str | None
    capture: Json


class SweepInfo(TypedDict):
    """The whole of sweep.json. ``baselines_from`` has, for each point, the one that runs its baselines."""

    format: int
    definitions: NotRequired[int]
    status: str
    software: dict[str, str]
    world: str
    notes: list[str]
    baselines_from: NotRequired[list[int]]
    definition: SweepDefinition


def read_sweep_info(folder: Path) -> SweepInfo:
    return read_json(folder / "sweep.json", SweepInfo, SWEEP_FORMAT)


@dataclass(frozen=True)
class SweepRow:
    """One metric at one point: its mean over runs, and the 95% interval. ``difference`` is paired by run.

    It is taken against the no-lease condition in a campaign, and otherwise against the first value of the last key
    that has several.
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
    """What a sweep came to: a row for each point of its grid and each metric. docs/sweeps.md defines them.

    ``verdict`` says in sentences what the intervals support.
    """

    folder: Path
    world: str
    status: str
    level: str
    grid: Grid
    runs: int
    rows: tuple[SweepRow, ...]
    notes: tuple[str, ...]
    verdict: tuple[str, ...] = ()

    @property
    def metrics(self) -> list[str]:
        """The metrics' names, in the order of the rows."""
        return list(dict.fromkeys(row.metric for row in self.rows))

    def table(self, metrics: int | None = None) -> tuple[list[str], list[list[str]]]:
        """Headings, and a line of text for each point."""
        # More power always gives more, so a sweep over it asks what the energy bought.
        asked = "gain_at_equal_energy" * any("_snr_db" in key or "power_db" in key for key in self.grid)
        shown = sorted(self.metrics, key=lambda name: name != asked)[:metrics]
        lines = dict[tuple[str, ...], dict[str, str]]()
        for row in self.rows:
            cells = lines.setdefault(tuple(map(label, row.point.values())), {})
            cells[row.metric] = with_spread(row.mean, row.ci_high)
        return [*self.grid, *shown], [[*point, *(cells.get(m, "–") for m in shown)] for point, cells in lines.items()]

    def points_table(self) -> "DataFrame":
        """For pandas: ``rows``, with a column for each key of the grid."""
        return _table(self.grid, {"runs": WHOLE} | dict.fromkeys(_STATISTICS, REAL), map(vars, self.rows))

    def runs_table(self) -> "DataFrame":
        """For pandas: a row for each point, metric and run."""
        findings = load_findings(self.folder)[1]
        rows = (
            {"point": point, "metric": metric, "run": run, "value": value}
            for number, point in enumerate(findings.points)
            for metric in findings.metrics
            for run, value in sorted(findings.sample(number, metric).items())
        )
        return _table(self.grid, {"run": WHOLE, "value": REAL}, rows)

    def to_json(self) -> dict[str, Any]:
        """What ``relaylab sweep --json`` prints."""
        return {"out_dir": str(self.folder)} | {key: value for key, value in asdict(self).items() if key != "folder"}


def read_done(folder: Path) -> Runs:
    return {key: line["metrics"] for key, line in _lines(folder).items()}


def _lines(folder: Path) -> dict[tuple[int, int], SweepLine]:
    stored = parse_lines(path) if (path := folder / "runs.jsonl").exists() else ()
    lines = (checked(value, SweepLine, origin, SWEEP_FORMAT) for origin, value in stored)
    return {(line["point"], line["run"]): line for line in lines}


def _share_baselines(done: Runs, owners: Sequence[int]) -> None:
    """Points with the same baselines leave them to one, whose number ``owners`` has for each."""
    for (point, run), metrics in done.items():
        if point < len(owners) and (owner := done.get((owners[point], run))):
            metrics |= {name: owner[name] for name in BASELINES if name in owner}


def load_sweep(path: str | os.PathLike[str]) -> SweepResult:
    """The result of a stored sweep, also of one that was cut short."""
    return load_findings(path)[0]


def load_findings(path: str | os.PathLike[str]) -> tuple[SweepResult, Findings]:
    folder = Path(path)
    if not (folder / "sweep.json").is_file():
        raise InputError(f"{folder} is not a sweep's folder: it has no sweep.json")
    check_links(folder)
    plan = (info := read_sweep_info(folder))["definition"]
    if not (plan["grid"] and all(plan["grid"].values())):
        raise InputError(f"{folder}: sweep.json is not as a sweep wrote it; its grid is empty")
    done, notes = migrations.sweep_runs(_lines(folder), plan["level"])
    _share_baselines(done, info.get("baselines_from", ()))
    findings, status = Findings(plan["grid"], plan["lab"] is not None, done), info["status"]
    if len(done) < (total := len(findings.points) * plan["runs"]):
        status = CUT_SHORT
        resumes = " The same command, with --out, resumes." * (info.get("definitions") == DEFINITIONS)
        notes.append(f"Only {len(done):,} of the {total:,} runs are here.{resumes}")
    described = (info["world"], status, plan["level"], plan["grid"], plan["runs"])
    return SweepResult(folder, *described, _rows(findings), (*info["notes"], *notes), findings.summary()), findings


def _rows(findings: Findings) -> tuple[SweepRow, ...]:
    rows = []
    for number, point in enumerate(findings.points):
        for metric in findings.metrics:
            values = list(findings.sample(number, metric).values())
            mean, low, high = interval(values)
            if mean is not None:
                gap, half, _ = findings.difference(number, metric) or (None, None, 0)
                ends = (None, None) if gap is None or half is None else (gap - half, gap + half)
                rows.append(SweepRow(point, metric, len(values), mean, low, high, gap, *ends))
    return tuple(rows)


def write_csv(result: SweepResult) -> None:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*map(safe_cell, result.grid), *(field.name for field in fields(SweepRow)[1:])])
    for row in result.rows:
        point = [safe_cell(value) if isinstance(value, str) else json.dumps(value) for value in row.point.values()]
        writer.writerow([*point, *(f"{cell:.10g}" if isinstance(cell, float) else cell for cell in astuple(row)[1:])])
    replace_file(result.folder / "results.csv", text.getvalue())
