"""Reproduces the paper: its figures, their data, and its claims against our results."""

import csv
import json
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from ...common.errors import InputError
from ...common.folders import library_versions, new_folder
from ...common.processes import usable_cores
from ...report.plotting import Figure, style
from .claims import Claim, judge
from .figures import Point, Study
from .theorems import try_theorems

_STEP, _MONEY = "Step of price and share", "Primaries' weight on money"
AXES = {
    2: (_STEP, "Primaries' summed utility"),
    3: (_MONEY, "Leased primaries' summed rate"),
    4: (_MONEY, "Secondaries' summed rate"),
    5: ("Secondaries' transmit SNR (dB)", "Primaries with a lease (%)"),
    6: (_STEP, "Mean packets from a PT"),
    7: ("Packets from a PT", "Cumulative probability"),
}
# Okabe and Ito's colours, with markers so that the curves also part in grey.
_STYLES = {
    "central": ("#000000", "s", "central"),
    "paper": ("#0072B2", "o", "paper"),
    "partial": ("#56B4E9", "v", "paper, partial knowledge"),
    "proxy": ("#D55E00", "x", "proxy"),
    "random": ("#009E73", "^", "random (RMBN)"),
}


@style({})
def draw_figure(number: int, points: Sequence[Point], markets: int, folder: Path) -> None:
    """One panel for each number of secondaries, as PNG and PDF."""
    points = sorted((point for point in points if point.figure == number), key=lambda point: point.x)
    sizes = sorted({point.secondaries for point in points})
    figure = Figure(figsize=(4.2 * len(sizes), 4.2), layout="constrained")
    panels = figure.subplots(1, len(sizes), sharey=True, squeeze=False)[0]
    for panel, secondaries in zip(panels, sizes, strict=True):
        for curve, (colour, marker, label) in _STYLES.items():
            rows = [(p.x, p.y, p.ci95) for p in points if (p.curve, p.secondaries) == (curve, secondaries)]
            if not rows:
                continue
            x, y, error = zip(*rows, strict=True)
            if number == 7:
                panel.step(x, y, where="post", color=colour, label=label)
            else:
                panel.errorbar(x, y, error, color=colour, marker=marker, markersize=4, label=label)
        if number in (3, 4):
            panel.set_xscale("symlog", linthresh=1, linscale=0.4)
            panel.xaxis.set_major_formatter("{x:g}")
        panel.set(xlabel=AXES[number][0], title=f"2 primaries, {secondaries} secondaries")
        panel.grid(alpha=0.3)
    panels[0].set_ylabel(AXES[number][1])
    panels[0].set_ylim(bottom=0)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    bars = "" if number == 7 else ", with 95% intervals"
    figure.suptitle(f"Figure {number}: modelled, {markets:,} markets a point{bars}")
    figure.savefig(folder / f"figure{number}.png", dpi=130)
    figure.savefig(folder / f"figure{number}.pdf", metadata={"CreationDate": None})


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
        writer = csv.DictWriter(
            file, [key for key in asdict(rows[0]) if key != "counterexample"], extrasaction="ignore"
        )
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
    """Writes Figures 2 to 7 (PNG, PDF and CSV), claims.csv, reproduce.json and counterexamples to a new folder.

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
        theorems = pool.submit(list, try_theorems(study))
        for done, found in enumerate(pool.map(lambda task: task(), tasks), 1):
            points += found
            report(done, total)
    points.sort(key=lambda point: (point.figure, point.curve, point.secondaries, point.x))
    result = Reproduction(folder, markets, seed, tuple(points), (*judge(points, study), *theorems.result()))
    _write_table(folder / "claims.csv", result.claims)
    for claim in result.claims:
        if claim.counterexample:
            name = f"{claim.source.lower().replace(' ', '')}-{claim.claim.split()[0]}.jsonl"
            (folder / name).write_text(json.dumps(claim.counterexample) + "\n", encoding="utf-8")
    (folder / "reproduce.json").write_text(json.dumps(result.to_json(), indent=1) + "\n", encoding="utf-8")
    for done, number in enumerate(AXES, len(tasks) + 1):
        _write_table(folder / f"figure{number}.csv", [point for point in points if point.figure == number])
        draw_figure(number, points, markets, folder)
        report(done, total)
    return result
