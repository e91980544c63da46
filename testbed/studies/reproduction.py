"""Reproduces the paper: its figures, their data, and its claims against our results."""

import csv
import json
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from ..cores import usable_cores
from ..errors import InputError
from ..folders import library_versions, new_folder
from .paper_claims import Claim, judge
from .paper_figures import Point, Study
from .paper_plots import AXES, draw_figure

FORMAT = 1
MIN_MARKETS, MAX_MARKETS = 10, 1_000_000
# Each worker holds a point's markets in memory, and more would mostly wait for the interpreter.
MAX_WORKERS = 8


@dataclass(frozen=True)
class Reproduction:
    """The paper's figures worked out again: the points of each curve, and how each claim fared."""

    folder: Path
    markets: int
    seed: int
    points: tuple[Point, ...]
    claims: tuple[Claim, ...]

    def to_json(self) -> dict[str, Any]:
        """What ``relaylab reproduce --json`` prints."""
        return {
            "format": FORMAT,
            "out_dir": str(self.folder),
            "markets": self.markets,
            "seed": self.seed,
            "versions": library_versions(),
            "claims": [asdict(claim) for claim in self.claims],
        }


def _write_table(path: Path, rows: Sequence[Point] | Sequence[Claim]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, list(asdict(rows[0])))
        writer.writeheader()
        writer.writerows(map(asdict, rows))


def reproduce(
    out: str | os.PathLike[str] | None = None,
    *,
    markets: int = 20_000,
    seed: int = 0,
    workers: int | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Reproduction:
    """Writes Figures 2 to 7 (PNG, PDF and CSV), claims.csv and reproduce.json to a new folder.

    The numbers depend on ``markets`` (for each point) and ``seed``, and not on ``workers``.
    """
    if not MIN_MARKETS <= markets <= MAX_MARKETS:
        raise InputError(f"--markets should be from {MIN_MARKETS} to {MAX_MARKETS:,}, not {markets}")
    if seed < 0:
        raise InputError(f"--seed should be 0 or more, not {seed}")
    if workers is not None and workers < 1:
        raise InputError(f"--workers should be 1 or more, not {workers}")
    folder, study = new_folder(out, "reproduce-{}"), Study(markets, seed)
    tasks = list(study.tasks())
    report = progress or (lambda done, total: None)
    total = len(tasks) + len(AXES)
    points: list[Point] = []
    with ThreadPoolExecutor(min(workers or usable_cores(), MAX_WORKERS)) as pool:
        for done, found in enumerate(pool.map(lambda task: task(), tasks), 1):
            points += found
            report(done, total)
    points.sort(key=lambda point: (point.figure, point.curve, point.secondaries, point.x))
    result = Reproduction(folder, markets, seed, tuple(points), judge(points, study))
    _write_table(folder / "claims.csv", result.claims)
    (folder / "reproduce.json").write_text(json.dumps(result.to_json(), indent=1) + "\n", encoding="utf-8")
    for done, number in enumerate(AXES, len(tasks) + 1):
        _write_table(folder / f"figure{number}.csv", [point for point in points if point.figure == number])
        draw_figure(number, points, markets, folder)
        report(done, total)
    return result
