"""The page that compares several runs."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from ..results.explain.comparison import Comparison
from ..results.explain.verdicts import RULE
from ..results.intervals import summed_up
from ..results.metrics import BASELINES, metric_named
from . import dots
from .figures import Chart, chart_section
from .markup import bullets, folded, table, tag
from .plotting import Figure
from .run_page import run_sections

_CHARTED = ("primary_goodput_bps", "secondary_goodput_bps", "utility_share", "control_overhead")
_MOST_COLUMNS = 4


def _chart(comparison: Comparison) -> Chart | None:
    panels = {}
    for metric in (metric for metric in _CHARTED if metric in comparison.metrics):
        baselines = metric_named(metric).baselines
        panels[metric] = [
            dots.Row(one.name, dots.mark_of(one.sample(metric)), [dots.mark_of(one.sample(name)) for name in baselines])
            for one in comparison.conditions
        ]
    if not panels:
        return None
    wide, narrow = ([dots.height(rows, narrow) for rows in panels.values()] for narrow in (False, True))

    def draw(heights: list[float], figure: Figure) -> None:
        axes = figure.subplots(len(panels), squeeze=False, height_ratios=[h - 0.7 for h in heights])[:, 0]
        for panel, (metric, rows) in zip(axes, panels.items(), strict=True):
            dots.draw_rows(rows, metric_named(metric), figure, panel)

    caption = "Means, with 95% intervals where there are repeats." if comparison.repeated else "Each mark is one run."
    size = (dots.WIDTH_INCHES, sum(wide))
    return Chart("comparison", "Side by side", caption, size, partial(draw, wide), sum(narrow))


def _across(names: list[str], lines: list[list[str]], numbers: bool = True) -> str:
    """A column for each name, in as many tables as that takes."""
    starts = range(0, len(names), _MOST_COLUMNS)
    return "".join(
        table(
            ["", *names[start : start + _MOST_COLUMNS]],
            [[title, *cells[start : start + _MOST_COLUMNS]] for title, *cells in lines],
            numbers,
        )
        for start in starts
    )


def comparison_sections(comparison: Comparison, figures: Path | None) -> Iterator[str]:
    names, conditions, metrics = comparison.names, comparison.conditions, comparison.metrics
    runs = list(zip(names, comparison.results, strict=True))
    yield "<div class=answer>" + "".join(tag("p", line) for line in comparison.summary()) + "</div>"
    yield bullets(f"{name} is {result.status}." for name, result in runs if result.status != "complete")
    differing = [[key, *(one.get(key, "–") for one in comparison.settings)] for key in comparison.differing]
    yield tag("h2", "What differs") + (_across(names, differing, False) if differing else tag("p", "No setting."))
    means = [[metric_named(metric).label, *(summed_up(one.sample(metric)) for one in conditions)] for metric in metrics]
    means.insert(0, ["runs", *(str(len(one.runs)) for one in conditions)])
    caption = f"World: {', '.join(dict.fromkeys(result.world for _, result in runs))}."
    caption += " Means ± the 95% interval, where there are repeats." * comparison.repeated
    yield tag("h2", "Results") + tag("p", caption, "caption") + _across([one.name for one in conditions], means)
    if others := conditions[1:]:
        gaps = [
            [metric_named(metric).label, *(str(comparison.difference(one, metric) or "–") for one in others)]
            for metric in metrics
        ]
        yield tag("h2", f"Differences from {conditions[0].name}") + tag("p", comparison.method, "caption")
        yield _across([one.name for one in others], gaps)
    if others and all(len(one.runs) > 1 for one in conditions):
        verdicts = [(metric_named(m).heading, comparison.verdict(m).text) for m in metrics if m not in BASELINES]
        yield tag("h2", "Verdicts") + tag("p", RULE, "caption") + table(("figure", "verdict"), verdicts)
    if chart := _chart(comparison):
        yield chart_section(chart, figures)
    yield tag("h2", "Each run")
    for number, (name, result) in enumerate(runs, 1):
        yield folded(name, run_sections(result, figures, f"run{number}-"))
