"""The page of one run or replay."""

import os
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import accumulate
from pathlib import Path
from typing import cast

from ..results.explain import wording
from ..results.explain.answer import answer, went_without
from ..results.explain.digest import Digest
from ..results.explain.notes import Ending
from ..results.explain.story import story
from ..results.store import COMPLETE, read_info
from ..results.summary import RunResult
from .epoch_browser import PAGE_BYTES, EpochBrowser
from .figures import Chart, chart_section
from .markup import asset, bullets, folded, link, table, tag, with_contents
from .result_charts import delay_charts, waterfall
from .run_charts import map_charts, small_charts, wide_charts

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
    if (faults := wording.faults_of(result)) or result.outage is not None:
        none = tag("p", "None." if counted else "Not known: the run ended before they were counted.")
        yield tag("h2", "Radio faults") + (table(("radio", "counted"), faults.items()) if faults else none)
    if radios := result.details.get("radios"):
        keys = dict.fromkeys(key for radio in radios.values() for key in radio)
        rows = [
            [
                key.removesuffix("_hz").replace("_", " "),
                *(wording.plain(radio.get(key), key) for radio in radios.values()),
            ]
            for key in keys
            if key not in (*wording.DEADLINE_KEYS, "roles", "pid")
        ]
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
    info, draw = read_info(result.run_dir), partial(chart_section, figures=figures, prefix=prefix, pdf=pdf)
    opening = [tag("p", _kind(result), "kind")]
    if (ending := Ending.of(info, result.epochs)).cause:
        opening.append(tag("p", ending.sentence(), "alarm"))
    opening += [tag("p", answer(digest), "answer"), bullets(story(result), "story")]
    opening += map(draw, map_charts(digest) if result.epochs else ())
    parts = [
        *_results(digest, draw, browser),
        *_radios(result, "faults" in info),
        *_files(result.run_dir, figures.parent, prefix),
    ]
    if not pdf and result.epochs:
        parts.append(tag("p", "For the figures as PDF, run relaylab report on this folder.", "caption"))
    yield with_contents(opening, [*parts, tag("h2", "What the terms mean"), asset("terms.html")], prefix)


def _results(digest: Digest, draw: Callable[[Chart], str], browser: EpochBrowser) -> Iterator[str]:
    result = digest.result
    if result.epochs:
        headings, lines, caption = wording.goodput_table(result)
        # The terminal indents lines under their side's.
        sides = accumulate((name for name, *_ in lines), lambda side, name: side if name[0] == " " else name)
        lines = [
            [name if name == side else f"{side} {name.strip()}".replace(" flows", "' flows"), *cells]
            for side, (name, *cells) in zip(sides, lines, strict=True)
        ]
        yield _captioned("Goodput", headings, lines, caption)
        yield tag("h2", "Summary") + table((), wording.figures_of(result).items())
    yield (tag("h2", "Notes") + bullets(result.notes)) * bool(result.notes)
    yield _captioned("Radios", *wording.radio_table(result))
    if roles := result.details.get("capture", {}).get("cast"):
        yield folded("The capture's nodes", [table(["role", "node"], cast(Mapping[str, str], roles).items())])
    if result.epochs:
        yield _captioned("Each flow's delay", *wording.delay_table(result))
        yield from map(draw, delay_charts(digest.flows.delays))
        yield _captioned("What became of each flow", *wording.loss_table(result))
        headings, lines, caption = wording.breakdown_table(result)
        if lines:
            yield draw(waterfall(result.breakdown))
            yield table(headings, lines, numbers=True) + tag("p", caption, "caption")
        if digest.pairs:
            yield _captioned("Each user", *wording.user_table(result)) + _pairs(digest)
        yield _captioned("Packets and EVM", *wording.packet_table(result))
        yield _captioned("Energy", *wording.energy_table(result))
        yield _captioned("Minimums and utility", *wording.utility_table(result))
        yield _captioned("What cheating gained", *wording.behaviour_table(result))
        yield _captioned("Why secondaries went without", *went_without(digest), numbers=False)
        yield from map(draw, wide_charts(digest))
        small = (f"<section>{draw(chart)}</section>" for chart in small_charts(digest))
        yield f"<div class=panels>{''.join(small)}</div>" + browser.section()
