"""The page of one run or replay."""

import json
from collections.abc import Iterator
from pathlib import Path

from ..results import wording
from ..results.store import COMPLETE
from ..results.summary import RunResult
from .digest import Digest
from .figures import chart_section
from .markup import folded, table, tag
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
