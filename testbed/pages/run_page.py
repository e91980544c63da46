"""The page of one run or replay, and the page that compares several."""

import json
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from ..config.toml import read_toml
from ..results import wording
from ..results.store import COMPLETE
from ..results.summary import RunResult
from .digest import Digest
from .figures import COLOURS, Chart
from .markup import folded, picture, table, tag
from .run_charts import charts_of


def answer(digest: Digest) -> str:
    result = digest.result
    if not digest.pairs:
        return "Nothing was leased. The notes below say why." if result.epochs else "No epoch was finished."
    partners = []
    for p in range(min(digest.primaries, 4)):
        leases = {s: int(sums[0]) for (primary, s), sums in digest.pairs.items() if primary == p}
        best = max(leases, key=leases.__getitem__, default=None)
        partners.append(
            f"PT{p} never leased"
            if best is None
            else f"PT{p} leased most to ST{best} ({leases[best]} of {result.epochs} epochs)"
        )
    gain = ""
    if result.outage is not None:
        times = f", {result.primary_bits / result.direct_bits:.1f} times the" if result.direct_bits else " against the"
        gain = (
            f" The primaries delivered {result.primary_bits / 1e3:,.0f} kbit{times} {result.direct_bits / 1e3:,.0f} "
            f"estimated for their direct links alone. The secondaries delivered "
            f"{result.secondary_bits / 1e3:,.0f} kbit."
        )
    optimum = f" The leases reach {wording.number(result.utility_share, '.1%')} of the central optimum's utility."
    return f"{'; '.join(partners)}.{gain}{optimum}"


def chart_section(chart: Chart, figures: Path | None, prefix: str = "") -> str:
    return (
        tag("h2", chart.title)
        + tag("p", chart.caption, "caption")
        + picture(chart.render(figures, prefix), chart.title)
    )


def _offer_browser(digest: Digest) -> str:
    sample = digest.negotiations
    which = "every negotiation" if sample.every == 1 else f"one negotiation in {sample.every}"
    numbers = json.dumps(sample.items, separators=(",", ":")).replace("<", "\\u003c")
    return (
        f"<div class=offers><p><label>Step through {which}: "
        f"<input type=range min=0 value=0 max={len(sample.items) - 1}>"
        '</label><br><output></output></p><svg viewBox="0 0 420 320" width=420></svg>'
        f'<script type="application/json">{numbers}</script></div>'
    )


def _kind(result: RunResult) -> str:
    return f"{result.epochs:,} epochs, {result.world}" + ("" if result.status == COMPLETE else f"; {result.status}")


def run_sections(result: RunResult, figures: Path | None, prefix: str = "") -> Iterator[str]:
    digest, details = Digest(result), result.details
    yield tag("p", _kind(result), "kind") + tag("p", answer(digest), "answer")
    yield table((), wording.figures_of(result).items())
    headings, users, caption = wording.user_table(result)
    yield table(headings, users, numbers=True) + tag("p", caption, "caption")
    if result.notes:
        yield "<ul>" + "".join(tag("li", note) for note in result.notes) + "</ul>"
    if cast := details.get("capture", {}).get("cast"):
        yield table(["role", *cast], [["the capture's node", *cast.values()]])
    pairs = [
        (f"PT{p}", f"ST{s}", f"{leases:.0f}", f"{price / leases:.2f}", f"{share / leases:.2f}")
        for (p, s), (leases, price, share) in sorted(digest.pairs.items())
    ]
    yield folded(
        "Who leased to whom", [table(("primary", "secondary", "leases", "mean price", "mean share"), pairs, True)]
    )
    for chart in charts_of(digest):
        yield chart_section(chart, figures, prefix) + (_offer_browser(digest) if chart.name == "offers" else "")
    headings, lines, caption = wording.radio_table(result)
    if lines:
        yield tag("h2", "Deadlines") + table(headings, lines, numbers=True) + tag("p", caption, "caption")
    faults = wording.faults_of(result)
    yield tag("h2", "Radio faults") + (table(("radio", "counted"), faults.items()) if faults else tag("p", "None."))
    if radios := details.get("radios"):
        keys = list(
            dict.fromkeys(key for radio in radios.values() for key in radio if key not in wording.DEADLINE_KEYS)
        )
        rows = [[key, *(str(radio.get(key, "")) for radio in radios.values())] for key in keys]
        yield folded("Settings as the radios read them back", [table(["", *radios], rows)])
    if (scenario := result.run_dir / "scenario.toml").is_file():
        yield folded("Scenario", [tag("pre", scenario.read_text(encoding="utf-8", errors="replace"))])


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
