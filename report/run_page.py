"""The page of one run or replay."""

import os
from collections.abc import Iterator, Mapping
from itertools import accumulate
from pathlib import Path
from typing import cast

from ..results.explain import wording
from ..results.explain.answer import answer, went_without
from ..results.explain.digest import Digest
from ..results.explain.notes import Ending
from ..results.store import COMPLETE, read_info
from ..results.summary import RunResult
from .epoch_browser import PAGE_BYTES, EpochBrowser
from .figures import chart_section
from .markup import asset, bullets, folded, link, table, tag
from .result_charts import delay_charts, waterfall
from .run_charts import small_charts, wide_charts

_FILES = {
    "epochs.jsonl": "all that is known of each epoch",
    "links.csv": "every SNR estimate",
    "ledger.csv": "every payment",
    "run.json": "versions, seed and status",
    "scenario.toml": "every setting",
    "lab.toml": "the radios",
    "run.log": "the log",
}
# Runs that are compared share one page.
_ROOM_IN_COMPARISON = PAGE_BYTES // 8


def _kind(result: RunResult) -> str:
    epochs = f"{result.epochs:,} epoch{'s' * (result.epochs != 1)}"
    return f"{epochs}, {result.world}" + ("" if result.status == COMPLETE else f"; {result.status}")


def _captioned(title: str, headings: list[str], lines: list[list[str]], caption: str, numbers: bool = True) -> str:
    return tag("h2", title) + table(headings, lines, numbers) + tag("p", caption, "caption") if lines else ""


def _pairs(digest: Digest) -> str:
    pairs = [
        (
            f"PT{p} to ST{s}",
            f"{leases:,.0f}",
            *(f"{total / leases:.2f}" for total in totals),
            ", ".join(digest.protocols[p, s]),
        )
        for (p, s), (leases, *totals) in sorted(digest.pairs.items())
    ]
    headings = ("pair", "leases", "mean price", "mean share", "mean τ", "relayed by")
    return folded("Who leased to whom", [table(headings, pairs, numbers=True)]) if pairs else ""


def _radios(result: RunResult, counted: bool) -> Iterator[str]:
    yield _captioned("Deadlines", *wording.radio_table(result))
    if (faults := wording.faults_of(result)) or result.outage is not None:
        none = tag("p", "None." if counted else "Not known: the run ended before they were counted.")
        yield tag("h2", "Radio faults") + (table(("radio", "counted"), faults.items()) if faults else none)
    if radios := result.details.get("radios"):
        keys = dict.fromkeys(key for radio in radios.values() for key in radio if key not in wording.DEADLINE_KEYS)
        rows = [[key, *(str(radio.get(key, "")) for radio in radios.values())] for key in keys]
        yield folded("Settings as the radios read them back", [table(["", *radios], rows)])


def _files(folder: Path, page_folder: Path, prefix: str) -> Iterator[str]:
    try:
        way = Path(os.path.relpath(folder.resolve(), page_folder.resolve()))
    except ValueError:
        # Windows has no way from one drive to another.
        way = Path("/", folder.resolve().as_posix())
    items = (f"<li>{link(way / name, name)}: {what}</li>" for name, what in _FILES.items() if (folder / name).is_file())
    yield f"<h2 id={prefix}files>Files</h2><ul class=files>{''.join(items)}</ul>"
    if (scenario := folder / "scenario.toml").is_file():
        yield folded("Scenario", [tag("pre", scenario.read_text(encoding="utf-8", errors="replace"))])


def run_sections(result: RunResult, figures: Path | None, prefix: str = "") -> Iterator[str]:
    """``figures`` is a folder beside the page. None is for the page that a run writes itself, which has no PDFs."""
    pdf, figures = figures is not None, figures or result.run_dir / "figures"
    browser = EpochBrowser(figures, prefix, _ROOM_IN_COMPARISON if prefix else PAGE_BYTES)
    digest = Digest(result, browser.add)
    yield tag("p", _kind(result), "kind")
    if (ending := Ending.of(info := read_info(result.run_dir), result.epochs)).cause:
        yield tag("p", ending.sentence(), "alarm")
    yield tag("p", answer(digest), "answer")
    if result.epochs:
        yield f"<p>Go to <a href=#{prefix}epochs>any epoch</a>, or to <a href=#{prefix}files>the files</a>.</p>"
        headings, lines, caption = wording.goodput_table(result)
        # The terminal indents lines under their side's.
        sides = accumulate((name for name, *_ in lines), lambda side, name: side if name[0] == " " else name)
        lines = [
            [name if name == side else f"{side} {name.strip()}", *cells]
            for side, (name, *cells) in zip(sides, lines, strict=True)
        ]
        yield _captioned("Goodput", headings, lines, caption)
        yield tag("h2", "Summary") + table((), wording.figures_of(result).items())
    yield bullets(result.notes)
    if roles := result.details.get("capture", {}).get("cast"):
        yield folded("The capture's nodes", [table(["role", "node"], cast(Mapping[str, str], roles).items())])
    if result.epochs:
        yield _captioned("Each flow's delay", *wording.delay_table(result))
        yield from (chart_section(chart, figures, prefix, pdf) for chart in delay_charts(digest.flows.delays))
        yield _captioned("What became of each flow", *wording.loss_table(result))
        headings, lines, caption = wording.breakdown_table(result)
        if lines:
            yield chart_section(waterfall(result.breakdown), figures, prefix, pdf)
            yield table(headings, lines, numbers=True) + tag("p", caption, "caption")
        if digest.pairs:
            yield _captioned("Each user", *wording.user_table(result)) + _pairs(digest)
        yield _captioned("Packets and EVM", *wording.packet_table(result))
        yield _captioned("Energy", *wording.energy_table(result))
        yield _captioned("Minimums and utility", *wording.utility_table(result))
        yield _captioned("What cheating gained", *wording.behaviour_table(result))
        yield _captioned("Why secondaries went without", *went_without(digest), numbers=False)
        yield from (chart_section(chart, figures, prefix, pdf) for chart in wide_charts(digest))
        small = (f"<section>{chart_section(chart, figures, prefix, pdf)}</section>" for chart in small_charts(digest))
        yield f"<div class=panels>{''.join(small)}</div>" + browser.section()
    yield from _radios(result, "faults" in info)
    yield from _files(result.run_dir, figures.parent, prefix)
    if not pdf and result.epochs:
        yield tag("p", "For the figures as PDF, run relaylab report on this folder.", "caption")
    yield folded("What the terms mean", [asset("terms.html")])
