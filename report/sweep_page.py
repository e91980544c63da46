"""The page of a sweep."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from ..results.explain.findings import Findings, Gain, times
from ..results.explain.verdicts import RULE
from ..results.intervals import summed_up
from ..results.metrics import BASELINES, metric_named
from ..results.sweep import SweepResult
from .figures import chart_section
from .markup import bullets, folded, link, table, tag, with_contents
from .sweep_charts import chart_of, difference_charts

_MOST_LINES, _MOST_UNFOLDED, _OVERVIEW = 200, 12, 5


def _table(title: str, headings: Sequence[str], lines: Sequence[Sequence[str]], numbers: bool = True) -> str:
    whole = table(headings, lines[:_MOST_LINES], numbers)
    if len(lines) > _MOST_LINES:
        whole += tag("p", f"The first {_MOST_LINES} of {len(lines):,}; results.csv has every point.", "caption")
    return whole if len(lines) <= _MOST_UNFOLDED else folded(f"{title} ({len(lines):,})", [whole])


def _gain_cells(gain: Gain | None) -> list[str]:
    return ["–" if not gain or gain.ratio is None else f"× {times(gain.ratio)}", str(gain.difference) if gain else "–"]


def _gains(findings: Findings, metric: str, brackets: str) -> str:
    lines = [
        [findings.name(point), *(cell for gain in findings.gains(point) for cell in _gain_cells(gain))]
        for point in findings.leasing
    ]
    headings = ("point", "over alone", "minus alone", "over equal energy", "minus equal energy")
    modelled = ", which on radios are a model, given only where it holds" * findings.campaign
    caption = (
        f"The {metric_named(metric).label} against two baselines{modelled}. Alone: the same "
        "channel without secondaries. Equal energy: alone, with the mean power of a relayed frame if that is more. "
        f"Ratios are of means.{brackets}"
    )
    return tag("h2", "Against sending alone") + tag("p", caption, "caption") + _table("Each point", headings, lines)


def _details(findings: Findings, metric: str) -> Iterator[str]:
    """Its verdicts, and each point's mean and paired difference."""
    if metric not in BASELINES and len(verdicts := findings.verdicts(metric)) > 1:
        lines = [(name, verdict.text) for name, verdict in verdicts.items()]
        yield _table("Verdicts", ("with", "verdict"), lines, numbers=False)
    lines = [
        (
            findings.name(point),
            f"{len(findings.sample(point, metric)):,}",
            summed_up(findings.sample(point, metric)),
            "reference" if findings.reference(point) == point else str(findings.difference(point, metric) or "–"),
        )
        for point in range(len(findings.points))
    ]
    yield _table("Each point", ("point", "runs", "mean", "paired difference"), lines)


def sweep_sections(result: SweepResult, findings: Findings, figures: Path | None) -> Iterator[str]:
    runs = f"{result.runs:,} run{'s' * (result.runs > 1)}{' planned' * (result.status != 'complete')}"
    yield tag("p", f"{runs} at each point, {result.world}; {result.status}", "kind")
    yield "<div class=answer>" + "".join(tag("p", line) for line in result.verdict) + "</div>"
    yield bullets(result.notes)
    if findings.metrics:
        opening = (chart_section(chart, figures) for chart in difference_charts(findings, findings.metrics[0]))
        yield with_contents(opening, _results(result, findings, figures))


def _results(result: SweepResult, findings: Findings, figures: Path | None) -> Iterator[str]:
    spread = any(row.ci_high is not None for row in result.rows)
    brackets = " Brackets hold 95% intervals, paired by run." * spread
    points, overview = range(len(findings.points)), findings.metrics[:_OVERVIEW]
    lines = [[findings.name(p), *(summed_up(findings.sample(p, metric)) for metric in overview)] for p in points]
    caption = "Means over runs ± the 95% interval." if spread else "No point has two runs, so no intervals."
    yield tag("h2", "Results") + tag("p", f"The grid is {' × '.join(result.grid)}. {caption}", "caption")
    yield _table("Each point", ["point", *(metric_named(metric).label for metric in overview)], lines)
    if findings.gained:
        yield _gains(findings, findings.gained, brackets)
    if len(findings.leasing) > 1 and spread:
        judged = [metric for metric in findings.metrics if metric not in BASELINES]
        yield tag("h2", "Verdicts") + tag("p", f"The values of {findings.key} are compared. {RULE}", "caption")
        yield table(
            ("figure", "verdict"), [(metric_named(metric).heading, findings.tally(metric)) for metric in judged]
        )
    for metric in (metric for metric in findings.metrics if metric_named(metric).charted):
        yield chart_section(chart_of(findings, metric), figures)
    reference = findings.setting(findings.key, findings.grid[findings.key][0])
    reference += ", with the other keys the same" * (len(findings.varied) > 1)
    if findings.campaign:
        reference = "the measured runs without secondaries, which have the first point's other settings"
    yield tag("h2", "Every metric") + tag("p", f"Differences are from {reference}.{brackets}", "caption")
    for metric in findings.metrics:
        yield folded(f"{metric}: {metric_named(metric).label}", _details(findings, metric))
    if figures and figures.parent.resolve() == result.folder.resolve():
        names = [name for name in ("results.csv", "runs.jsonl", "scenario.toml") if (result.folder / name).is_file()]
        yield f"<h2>Data</h2><p>{' · '.join(link(name, name) for name in names)}</p>"
