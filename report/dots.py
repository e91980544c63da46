"""Means with their intervals, a row for each condition, so that names can be read and no mark hides another."""

import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

from ..results.intervals import Sample, interval
from ..results.metrics import Metric
from .figures import COLOURS, is_narrow
from .plotting import Figure, MaxNLocator, StrMethodFormatter

WIDTH_INCHES = 6.5
BASELINE_NAMES = ("alone", "alone at equal energy")
BASELINE_MARKERS = ("x", "*")
BASELINE_COLOUR = "#808890"
_ROW_INCHES, _LINE_INCHES, _NAME_WIDTHS, _MOST_NAME_LINES = 0.2, 0.14, (34, 18), 4


class Mark(NamedTuple):
    mean: float
    half: float | None = None


def mark_of(sample: Sample) -> Mark | None:
    mean, _, high = interval(list(sample.values()))
    return None if mean is None else Mark(mean, None if high is None else high - mean)


class Row(NamedTuple):
    name: str
    mark: Mark | None
    baselines: Sequence[Mark | None] = ()


def wrapped(text: str, width: int) -> str:
    """A name that is too long loses its middle: names tend to differ at one end."""
    lines = textwrap.wrap(text.replace(" = ", "\0=\0"), width, break_on_hyphens=False) or [""]
    if len(lines) > _MOST_NAME_LINES:
        lines = [lines[0] + "…", *lines[1 - _MOST_NAME_LINES :]]
    return "\n".join(lines).replace("\0", " ")


def axis_label(text: str, width: int) -> str:
    """One that is too long has its unit on a line of its own."""
    parts = [text] if len(text) <= width else text.replace(" (", "\n(").splitlines()
    return "\n".join(textwrap.fill(part, width) for part in parts)


def scaled(meaning: Metric) -> tuple[float, str]:
    """What to multiply values by, and the axis's label."""
    if meaning.unit == "bit/s":
        return 1e-3, f"{meaning.words} (kbit/s)"
    if meaning.unit.startswith("share of "):
        return 100, f"{meaning.words} (% {meaning.unit.removeprefix('share ')})"
    return 1, meaning.label


def fit_axis(axis: Any, meaning: Metric, scale: float, means: Sequence[float]) -> None:
    """Keeps it to what the figure can be, where an interval reaches further. ``means`` are already scaled."""
    low, high = sorted(axis.get_view_interval())
    counted = meaning.unit.startswith("count")
    if not any(means):
        low, high = -scale, scale if meaning.share else 1
    if counted:
        low, high = min(low, high - 1) // 1, max(-(-high // 1), 1)
    if meaning.share and max(means, default=0) <= scale:
        high = min(high, scale + 0.04 * (scale - max(low, 0)))
    if min(means, default=0) >= 0:
        low = max(low, -0.04 * high)
    getattr(axis.axes, f"set_{axis.axis_name}lim")(low, high)
    axis.set_major_locator(MaxNLocator(5, integer=counted, steps=[1, 2, 5, 10], min_n_ticks=2))
    axis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))


def height(rows: Sequence[Row], narrow: bool) -> float:
    lines = max(wrapped(row.name, _NAME_WIDTHS[narrow]).count("\n") + 1 for row in rows)
    baselines = any(any(row.baselines) for row in rows)
    return 0.9 + 0.3 * baselines + len(rows) * max(_ROW_INCHES + 0.14 * baselines, _LINE_INCHES * lines + 0.1)


def name_rows(panel: Any, rows: Sequence[Row], label: str, narrow: bool) -> None:
    panel.set_yticks(range(len(rows)), [wrapped(row.name, _NAME_WIDTHS[narrow]) for row in rows], fontsize=8)
    panel.set(ylim=(len(rows) - 0.5, -0.5), xlabel=axis_label(label, 30 if narrow else 60))


def draw_rows(rows: Sequence[Row], meaning: Metric, figure: Figure, panel: Any = None) -> None:
    panel, narrow, (scale, label) = panel or figure.subplots(), bool(is_narrow(figure)), scaled(meaning)
    series, means = [([row.mark for row in rows], "as run", "o", COLOURS[0])], []
    for n, (name, marker) in enumerate(zip(BASELINE_NAMES, BASELINE_MARKERS, strict=True)):
        if any(marks := [row.baselines[n] if row.baselines else None for row in rows]):
            series.append((marks, name, marker, BASELINE_COLOUR))
    for n, (marks, name, marker, colour) in enumerate(series):
        shift = 0.25 * (n - (len(series) - 1) / 2)
        points = [(scale * mark.mean, y + shift, scale * (mark.half or 0)) for y, mark in enumerate(marks) if mark]
        if points:
            x, y, halves = zip(*points, strict=True)
            errors = halves if any(halves) else None
            panel.errorbar(x, y, xerr=errors, fmt=marker, color=colour, markersize=5, elinewidth=1, label=name)
            means += x
    name_rows(panel, rows, label, narrow)
    # From zero: an axis that fitted the marks would make any difference look large.
    panel.update_datalim([(0, 0)], updatey=False)
    panel.autoscale(axis="x")
    fit_axis(panel.xaxis, meaning, scale, means)
    panel.grid(axis="x", alpha=0.3)
    if len(series) > 1:
        for y in range(1, len(rows)):
            panel.axhline(y - 0.5, color=BASELINE_COLOUR, linewidth=0.4, alpha=0.5)
        figure.legend(loc="outside upper center", ncols=3, fontsize=8, columnspacing=1, handletextpad=0.3)
