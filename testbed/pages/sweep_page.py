"""The page of a sweep."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from ..sweeps.grid import label
from ..sweeps.results import NO_LEASE, SweepResult, SweepRow
from .figures import COLOURS, Chart
from .markup import folded, table, tag
from .run_page import chart_section

# Each chart's metric, and the baselines that are drawn with it.
_CHARTS = {
    "primary_utility": (),
    "utility_share": (),
    "primary_rate": ("direct_rate", "equal_energy_rate"),
    "primary_goodput_bps": ("direct_goodput_bps", "equal_energy_goodput_bps"),
    "secondary_rate": (),
    "secondary_goodput_bps": (),
    "leased_share": (),
    "outage": ("direct_outage", "equal_energy_outage"),
    "offers": (),
    "negotiation_seconds": (),
}
_MOST_NAMED_CURVES = 12


def _numeric(values: list[Any]) -> bool:
    return all(type(value) in (int, float) for value in values)


def _name(row: SweepRow, without: str = "") -> str:
    return ", ".join(f"{key} = {label(value)}" for key, value in row.point.items() if key != without)


def _plot(result: SweepResult, metric: str, figure: Figure) -> None:
    panel = figure.subplots()
    key = next(
        (key for key, values in result.grid.items() if _numeric(values) and len(values) > 1), next(iter(result.grid))
    )
    values, numeric = result.grid[key], _numeric(result.grid[key])
    curves: dict[tuple[str, str], list[SweepRow]] = {}
    for row in (row for row in result.rows if row.metric in (metric, *_CHARTS[metric])):
        if row.point[key] != NO_LEASE:
            curves.setdefault((row.metric, _name(row, key)), []).append(row)
        elif row.metric == metric:
            panel.axhline(row.mean, color="k", linewidth=1, label="no lease, measured")
    names = list(dict.fromkeys(name for _, name in curves))
    for (shown, name), rows in curves.items():
        rows.sort(key=lambda row: row.point[key] if numeric else 0)
        x = [row.point[key] if numeric else values.index(row.point[key]) + 0.04 * names.index(name) for row in rows]
        y, colour = [row.mean for row in rows], COLOURS[names.index(name) % len(COLOURS)]
        if shown == metric:
            errors = [0 if row.ci_high is None else row.ci_high - row.mean for row in rows]
            style = "osv^D"[names.index(name) % 5] + "-" * numeric
            panel.errorbar(x, y, errors, fmt=style, color=colour, markersize=4, capsize=2, label=name[-60:] or metric)
        elif name == names[0]:
            panel.plot(
                x,
                y,
                "x" + (":" if "direct" in shown else "--") * numeric,
                color="#777",
                markersize=4 + 4 * ("direct" in shown),
                label=shown,
            )
    if not numeric:
        panel.set_xticks(range(len(values)), [label(value)[-24:] for value in values])
        panel.margins(x=0.15)
    elif min(values) > 0 and max(values) >= 30 * min(values):
        panel.set_xscale("log")
        panel.set_xticks(values, map(label, values))
        panel.minorticks_off()
    panel.set(xlabel=key, ylabel=metric)
    panel.grid(alpha=0.3)
    if len(names) <= _MOST_NAMED_CURVES:
        figure.legend(loc="outside right upper", fontsize=8)


def sweep_sections(result: SweepResult, figures: Path | None) -> Iterator[str]:
    yield tag("p", f"{result.runs} runs at each point, {result.world}; {result.status}", "kind")
    if rows := [row for row in result.rows if row.metric == result.metrics[0]]:
        best, worst = (pick(rows, key=lambda row: row.mean) for pick in (max, min))
        text = f"{best.metric} is highest at {_name(best)} ({best.mean:,.4g}), "
        yield tag("p", text + f"and lowest at {_name(worst)} ({worst.mean:,.4g}).", "answer")
    yield from (tag("p", note) for note in result.notes)
    yield table(*result.table(), numbers=True) + tag("p", "Means over runs ± the 95% interval.", "caption")
    paired = [
        (
            _name(row),
            row.metric,
            *(f"{value:+,.4g}" for value in (row.difference, row.difference_ci_low, row.difference_ci_high)),
        )
        for row in result.rows
        if row.difference_ci_low is not None and row.metric in result.metrics[:2]
    ]
    campaign = any(NO_LEASE in row.point.values() for row in result.rows)
    key = list(result.grid)[-1]
    title = f"Paired differences from {NO_LEASE if campaign else f'{key} = {label(result.grid[key][0])}'}"
    yield folded(title, [table(("point", "metric", "difference", "95% from", "to"), paired, numbers=True)])
    for metric in (metric for metric in result.metrics if metric in _CHARTS):
        caption = "Bars are 95% intervals." + " Grey: the baselines, worked out for the first curve." * bool(
            _CHARTS[metric]
        )
        yield chart_section(Chart(metric, metric, caption, (8, 3.4), partial(_plot, result, metric)), figures)
