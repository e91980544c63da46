"""A sweep's figures: curves along a numeric key, and otherwise a row for each point."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from ..results.explain.findings import Findings
from ..results.grid import label
from ..results.metrics import metric_named
from ..scenario.keys import FlowSection, Scenario
from . import dots
from .dots import Mark, Row
from .figures import COLOURS, Chart, is_narrow
from .plotting import Figure, MaxNLocator, StrMethodFormatter, offset_copy

_PANEL_INCHES, _LEGEND_LINE_INCHES = 2.7, 0.19
_MOST_PANELS, _MOST_ROWS, _MOST_TICKS = 4, 48, 7
_MARKERS, _DASHES = "os^Dvp", ("-", "--", "-.", (0, (5, 1)), (0, (3, 1, 1, 1, 1, 1)), (0, (1, 0.7)))
_SHIFT_POINTS, _LEGEND_WIDTHS = 3.0, (36, 44)

Curve = tuple[str, list[int]]
"""Its name, and its points in the order of the axis."""


def _mark(findings: Findings, point: int, metric: str) -> Mark | None:
    return dots.mark_of(findings.sample(point, metric))


def _curves(findings: Findings, key: str) -> list[Curve]:
    curves: dict[str, list[int]] = {}
    for point in sorted(findings.leasing, key=lambda point: findings.points[point][key]):
        curves.setdefault(findings.name(point, key), []).append(point)
    return list(curves.items())


def _baselines(findings: Findings, metric: str, curves: Sequence[Curve]) -> list[list[Mark | None]]:
    """The marks of both, or of neither if the curves do not share them."""
    found = []
    for baseline in metric_named(metric).baselines:
        first, *others = ([_mark(findings, point, baseline) for point in points] for _, points in curves)
        if not any(first) or not all(_alike(a, b) for other in others for a, b in zip(first, other, strict=True)):
            return []
        found.append(first)
    return found


def _alike(one: Mark | None, other: Mark | None) -> bool:
    return one is other or bool(one and other and abs(one.mean - other.mean) <= 1e-3 * abs(one.mean))


def _panels(findings: Findings, metric: str, curves: list[Curve]) -> list[list[Curve]]:
    """Curves share a panel while the colours last and, if few panels will do, while they share their baselines."""
    panels = [curves[:1]]
    for curve in curves[1:]:
        last = panels[-1]
        parts = _baselines(findings, metric, last) and not _baselines(findings, metric, [last[0], curve])
        if parts or len(last) == len(COLOURS):
            panels.append([curve])
        else:
            last.append(curve)
    if len(panels) <= _MOST_PANELS:
        return panels
    return [curves[first : first + len(COLOURS)] for first in range(0, len(curves), len(COLOURS))]


def _x_axis(panel: Any, values: list[float]) -> None:
    if wide := 0 < 30 * values[0] <= values[-1]:
        panel.set_xscale("log")
        panel.minorticks_off()
    places = panel.xaxis.get_transform().transform(values)
    least, ticks, last = (places[-1] - places[0]) / _MOST_TICKS, [], None
    for value, place in zip(values, places, strict=True):
        if last is None or place - last >= 0.999 * least:
            ticks, last = [*ticks, value], place
    if wide or len(ticks) == len(values):
        panel.set_xticks(ticks, [label(tick) for tick in ticks])
    else:
        whole = all(isinstance(value, int) for value in values)
        panel.xaxis.set_major_locator(MaxNLocator(_MOST_TICKS - 1, integer=whole, steps=[1, 2, 5, 10]))
    panel.margins(x=0.08)


def _draw_curves(findings: Findings, metric: str, key: str, panels: list[list[Curve]], figure: Figure) -> None:
    meaning, values, narrow = metric_named(metric), sorted(findings.grid[key]), bool(is_narrow(figure))
    (scale, y_label), means = dots.scaled(meaning), []
    axes = figure.subplots(len(panels), squeeze=False, sharey=True)[:, 0]
    shifts = []
    for panel, curves in zip(axes, panels, strict=True):
        lines = [
            (name or "as run", [_mark(findings, p, metric) for p in points], COLOURS[n], _MARKERS[n], _DASHES[n])
            for n, (name, points) in enumerate(curves)
        ]
        lines += [
            (dots.BASELINE_NAMES[kind], marks, dots.BASELINE_COLOUR, dots.BASELINE_MARKERS[kind], ":")
            for kind, marks in enumerate(_baselines(findings, metric, curves))
        ]
        _x_axis(panel, values)
        for n, (name, marks, colour, marker, dashes) in enumerate(lines):
            points = [(x, scale * m.mean, scale * (m.half or 0)) for x, m in zip(values, marks, strict=True) if m]
            if not points:
                continue
            x, y, halves = zip(*points, strict=True)
            style = {"color": colour, "marker": marker, "linestyle": dashes, "markersize": 4.5, "linewidth": 1.2}
            name = dots.wrapped(name, _LEGEND_WIDTHS[narrow])
            drawn = panel.errorbar(x, y, halves if any(halves) else None, label=name, elinewidth=0.8, **style)
            shifted = offset_copy(panel.transData, figure, _SHIFT_POINTS * (n - (len(lines) - 1) / 2), 0, "points")
            shifts += [(artist, shifted) for artist in drawn.get_children()]
            means += y
        if measured := findings.campaign and _mark(findings, len(findings.leasing), metric):
            panel.axhline(scale * measured.mean, color="k", linewidth=0.8, label="no lease, measured")
        panel.set(xlabel=dots.axis_label(key_label(key), 40 if narrow else 80), ylabel=dots.axis_label(y_label, 30))
        panel.grid(alpha=0.3)
        if len(lines) > 1 or len(panels) > 1 or measured:
            columns = _legend_columns(curves, narrow)
            panel.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, fontsize=8, borderaxespad=0.2)
    dots.fit_axis(axes[0].yaxis, meaning, scale, means)
    # Only now, for the limits are taken from where the points really are.
    for artist, shifted in shifts:
        artist.set_transform(shifted)


def _legend_columns(curves: Sequence[Curve], narrow: bool) -> int:
    longest = max(len(name) for name, _ in curves)
    return (2 if longest <= 8 else 1) if narrow else 3 if longest <= 22 else 2


def _height(panels: list[list[Curve]], extras: int, narrow: bool) -> float:
    def lines(curves: list[Curve]) -> int:
        names = sum(dots.wrapped(name, _LEGEND_WIDTHS[narrow]).count("\n") + 1 for name, _ in curves)
        return -(-(names + extras) // _legend_columns(curves, narrow))

    return sum(_PANEL_INCHES + _LEGEND_LINE_INCHES * lines(curves) for curves in panels)


_UNITS = {"db": "dB", "dbfs": "dBFS", "hz": "Hz", "ms": "ms", "ppm": "ppm", "deg": "degrees", "bps": "bit/s"}


def key_label(key: str) -> str:
    """A scenario key in words, with its unit."""
    *sections, name = key.split(".")
    of_flow = len(sections) == 2 and sections[0].lower() == "traffic"
    section = FlowSection if of_flow else type(getattr(Scenario(), ".".join(sections).lower(), None))
    if (field := getattr(section, "model_fields", {}).get(name.lower())) and field.title:
        return f"{sections[1].upper()}'s {field.title}" if of_flow else field.title
    if sections[-1:] == ["links"]:
        return f"mean SNR of {name} (dB)"
    stem, _, suffix = name.lower().rpartition("_")
    words = f"{stem} ({_UNITS[suffix]})" if stem and suffix in _UNITS else name
    prefix = "control " if sections == ["control"] else ""
    return prefix + words.replace("_", " ").replace("snr", "SNR").replace("iq ", "IQ ").replace("dc ", "DC ")


def chart_of(findings: Findings, metric: str) -> Chart:
    meaning, grid = metric_named(metric), findings.grid
    numeric = (key for key in findings.varied if all(type(value) in (int, float) for value in grid[key]))
    key = next((key for key in numeric if len(grid[key]) > 1 and key.lower() != "seed"), None)
    with_bars = any(len(findings.sample(point, metric)) > 1 for point in range(len(findings.points)))
    caption = ["Means over runs, with 95% intervals." if with_bars else "No point has two runs, so no intervals."]
    caption += {1: ["Higher is better."], -1: ["Lower is better."]}.get(meaning.better, [])
    if lacking := sum(not findings.sample(point, metric) for point in findings.leasing):
        caption.append(f"No run has this figure at {lacking:,} of the {len(findings.leasing):,} points.")
    if key is None:
        shown = [*findings.leasing[:_MOST_ROWS], *[len(findings.leasing)] * findings.campaign]
        rows = [
            Row(findings.name(p), _mark(findings, p, metric), [_mark(findings, p, b) for b in meaning.baselines])
            for p in shown
        ]
        if len(shown) < len(findings.points):
            caption.append(f"These are {len(shown)} of the {len(findings.points):,} points.")
        heights = dots.height(rows, False), dots.height(rows, True)
        draw = partial(dots.draw_rows, rows, meaning)
    else:
        curves = _curves(findings, key)
        panels = _panels(findings, metric, curves[: _MOST_PANELS * len(COLOURS)])
        with_baselines = [bool(_baselines(findings, metric, panel)) for panel in panels]
        if any(with_baselines) or any(len(panel) > 1 for panel in panels):
            caption.append("Curves are shifted a little sideways, so that none hides another.")
        if meaning.baselines and not all(with_baselines):
            caption.append("Baselines that a panel's curves do not share are only in the tables.")
        if len(curves) > (count := sum(map(len, panels))):
            caption.append(f"These are the first {count} of {len(curves):,} curves.")
        extras = 2 * any(with_baselines) + findings.campaign
        heights = _height(panels, extras, False), _height(panels, extras, True)
        draw = partial(_draw_curves, findings, metric, key, panels)
    return Chart(metric, meaning.title, " ".join(caption), (dots.WIDTH_INCHES, heights[0]), draw, heights[1])


def difference_charts(findings: Findings, metric: str) -> list[Chart]:
    """Of the paired differences, on which a verdict rests. None without an interval."""
    found = [
        (point, gap)
        for point in findings.leasing
        if (gap := findings.difference(point, metric)) and gap.half is not None
    ]
    if not found:
        return []
    meaning, rows = (
        metric_named(metric),
        [Row(findings.name(p), Mark(gap.mean, gap.half)) for p, gap in found[:_MOST_ROWS]],
    )
    reference = "no lease" if findings.campaign else findings.setting(findings.key, findings.grid[findings.key][0])
    caption = (
        f"Each point less {reference}, run by run on the same channels, with 95% intervals. "
        "One that crosses the line is not shown to differ."
    )
    caption += f" These are {len(rows)} of {len(found):,}." * (len(found) > len(rows))

    def draw(figure: Figure) -> None:
        panel, narrow, (scale, words) = figure.subplots(), bool(is_narrow(figure)), dots.scaled(meaning)
        means, halves = zip(
            *((scale * gap.mean, scale * (gap.half or 0)) for _, gap in found[:_MOST_ROWS]), strict=True
        )
        panel.errorbar(means, range(len(rows)), xerr=halves, fmt="o", color=COLOURS[0], markersize=5, capsize=3)
        panel.axvline(0, color="k", linewidth=0.8)
        dots.name_rows(panel, rows, f"difference in {words}", narrow)
        panel.xaxis.set(major_locator=MaxNLocator(4), major_formatter=StrMethodFormatter("{x:z,.6g}"))

    heights = [dots.height(rows, narrow) + 0.3 for narrow in (False, True)]
    return [Chart("difference", "The paired difference", caption, (dots.WIDTH_INCHES, heights[0]), draw, heights[1])]
