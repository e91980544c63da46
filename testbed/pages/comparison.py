"""The page that compares several runs."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from ..config.toml import read_toml
from ..results import wording
from ..results.summary import RunResult
from .figures import COLOURS, Chart
from .markup import folded, table, tag
from .run_page import _kind, chart_section, run_sections


def _flat(values: Mapping[str, Any], prefix: str = "") -> dict[str, str]:
    flat = {}
    for key, value in values.items():
        flat |= _flat(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: str(value)}
    return flat


def _bars(results: Sequence[RunResult], names: list[str], figure: Figure) -> None:
    measures = {
        "primaries' goodput (kbit/s)": [r.primary_bits / r.air_seconds / 1e3 if r.air_seconds else 0 for r in results],
        "secondaries' goodput (kbit/s)": [
            r.secondary_bits / r.air_seconds / 1e3 if r.air_seconds else 0 for r in results
        ],
        "share of central's utility": [r.utility_share or 0 for r in results],
        "control overhead": [r.control_overhead or 0 for r in results],
    }
    panels = figure.subplots(1, len(measures), sharey=True)
    for panel, (title, values) in zip(panels, measures.items(), strict=True):
        panel.barh(range(len(names)), values, color=COLOURS, tick_label=[name[-30:] for name in names])
        panel.set_xlabel(title)
    panels[0].invert_yaxis()


def comparison_sections(results: Sequence[RunResult], figures: Path | None) -> Iterator[str]:
    names = [result.run_dir.resolve().name for result in results]
    names = names if len(set(names)) == len(names) else [str(result.run_dir) for result in results]
    settings = [_flat(read_toml(result.run_dir / "scenario.toml")) for result in results]
    lines = [{"Kind": _kind(result)} | wording.figures_of(result) for result in results]

    def rows(columns: list[dict[str, str]]) -> list[list[str]]:
        keys = dict.fromkeys(key for column in columns for key in column)
        return [[key, *(column.get(key, "–") for column in columns)] for key in keys]

    differing = [row for row in rows(settings) if len(set(row[1:])) > 1]
    yield tag("h2", "What differs") + (table(["", *names], differing) if differing else tag("p", "No setting."))
    yield tag("h2", "Results") + table(["", *names], rows(lines))
    caption = "One run each, so without intervals; a sweep gives those."
    chart = Chart("comparison", "Side by side", caption, (10, 1 + 0.4 * len(names)), partial(_bars, results, names))
    yield chart_section(chart, figures)
    for number, (name, result) in enumerate(zip(names, results, strict=True), 1):
        yield folded(name, run_sections(result, figures, f"run{number}-"))
