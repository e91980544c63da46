"""How a command ends: the answer, a short table, what went wrong and where the report is, on one screen."""

import re
import sys
import textwrap
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from rich import box
from rich.table import Table

from ...results.explain import wording
from ...results.explain.answer import goodput
from ...results.explain.story import story
from ...results.grid import label
from ...results.intervals import with_spread
from ...results.metrics import metric_named
from ...results.summary import RunResult, UserResult
from .common import console, print_json

if TYPE_CHECKING:
    from ...results.sweep import SweepResult

_WIDTH, _MOST_LINES, _MOST_ROWS, _MOST_POINTS = 80, 22, 10, 12
_MOST_METRICS, _COLUMN_WIDTH, _MOST_ACROSS = 5, 19, 5
_SPARE = re.compile(r" got under half of | more fell as short|^Primary ([2-9]|\d\d)|^\S+ to \S+: [\d,]+ datagrams")


def say(*sentences: str) -> None:
    """A pipe gets each on one line."""
    width = min(console().width, _WIDTH)
    for text in filter(None, sentences):
        console().out(
            textwrap.fill(text, width, break_long_words=False, break_on_hyphens=False) if sys.stdout.isatty() else text
        )


def print_table(headings: Sequence[str], rows: Iterable[Sequence[str]], caption: str, width: int | None = None) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for number, heading in enumerate(headings):
        table.add_column(heading, justify="right" if number else "left", overflow="fold")
    for row in rows:
        table.add_row(*row)
    console().print("", table, width=width)
    say(caption)


def _lines(sentences: Iterable[str]) -> int:
    return sum(len(textwrap.wrap(text, _WIDTH)) for text in sentences)


def print_screen(
    answer: Sequence[str], table: wording.Table, notes: Sequence[str], folder: Path, details: bool
) -> None:
    """Notes that only add a case to what is already said give way if the screen is full. Others never do."""
    room, shown = _MOST_LINES - _lines([*answer, table[2]]) - len(table[1]) - 6, list(notes)
    for note in () if details else filter(_SPARE.search, reversed(notes)):
        if _lines(shown) > room:
            shown.remove(note)
    say(*answer)
    if table[1]:
        print_table(*table, None if details else _WIDTH)
    console().out("")
    more = len(notes) - len(shown)
    rest = f"It has {more:,} more note{'s' * (more > 1)}, and every figure" if more else "It has every figure"
    say(*shown, f"The report is {folder / 'report.html'}", f"{rest}; --details prints more here." * (not details))


def _users(result: RunResult) -> wording.Table:
    def line(name: str, users: list[UserResult]) -> list[str]:
        leases = sum(user.leases for user in users)
        promised, carried = (
            sum((getattr(user, rate) or 0) * user.leases for user in users) / (leases or 1)
            for rate in ("promised_rate", "delivered_rate")
        )
        cells = [f"{promised:.2f}" if leases else "–"]
        if result.outage is not None:
            cells = [
                f"{sum(user.goodput_bps for user in users) / 1e3:,.1f}",
                f"{carried / promised:.0%}" if promised else "–",
            ]
        paid = sum(user.payments for user in users) * (1 if users[0].name.startswith("P") else -1)
        return [name, f"{leases:,}", *cells, f"{paid + 0.0:+,.2f}"]

    groups = {user.name: [user] for user in result.users}
    if len(groups) > _MOST_ROWS:
        sides = {
            side: [user for user in result.users if user.name[0] == side[0].upper()]
            for side in ("primaries", "secondaries")
        }
        groups = {f"{len(users):,} {side}": users for side, users in sides.items() if users}
    figures = ["promised rate"] if result.outage is None else ["kbit/s", "of promise"]
    return ["user", "leases", *figures, "payments"], [line(*group) for group in groups.items()], ""


def print_result(result: RunResult, as_json: bool, details: bool) -> None:
    if as_json:
        print_json(result.to_json())
        return
    kind = f"{result.epochs:,} epoch{'s' * (result.epochs != 1)}, {result.world}."
    if details:
        lines = wording.figures_of(result) | {
            f"Faults on {name}": text for name, text in wording.faults_of(result).items()
        }
        print_table(*wording.user_table(result))
        console().out("")
        say(*(f"{name}: {text}" for name, text in lines.items()))
        for make in wording.FURTHER_TABLES:
            if (table := make(result))[1]:
                print_table(*table)
        console().out("")
    if result.epochs and not result.leased_share:
        direct = result.primary_goodput_bps
        answer = "Nothing was leased." + (
            "" if direct is None else f" The primaries got {direct / 1e3:,.1f} kbit/s directly."
        )
    else:
        answer = goodput(result) or (
            f"The primaries leased in {result.leased_share:.0%} of their epochs, and reached "
            f"{wording.number(result.utility_share, '.1%')} of the central optimum's utility."
        )
    troubles = list(story(result))
    print_screen([f"{kind} {answer}", " ".join(troubles)], _users(result), result.notes, result.run_dir, details)


def _across(result: "SweepResult", metric: str) -> wording.Table | None:
    """One metric over a grid of two keys."""
    varied = [key for key, values in result.grid.items() if len(values) > 1]
    if len(varied) != 2 or any(len(row.point) != len(result.grid) for row in result.rows):
        return None
    down, across = sorted(varied, key=lambda key: -len(result.grid[key]))
    cells = {
        (label(row.point[down]), label(row.point[across])): with_spread(row.mean, row.ci_high)
        for row in result.rows
        if row.metric == metric
    }
    rows, columns = (list(map(label, result.grid[key])) for key in (down, across))
    if len(rows) > _MOST_ROWS or len(columns) > _MOST_ACROSS:
        return None
    caption = f"The {metric_named(metric).label}, with {across} across."
    return [down, *columns], [[row, *(cells.get((row, column), "–") for column in columns)] for row in rows], caption


def print_sweep(result: "SweepResult", details: bool) -> None:
    width = console().width if details else min(console().width, _WIDTH)
    headings, rows = result.table(max(1, min(_MOST_METRICS, width // _COLUMN_WIDTH - len(result.grid))))
    words = [
        one.replace(".", ".\n", 1) if one in result.grid else metric_named(one).label.replace(" (", "\n(")
        for one in headings
    ]
    table = words, rows, ""
    if len(rows) > _MOST_POINTS and not details:
        some = [rows[round(n * (len(rows) - 1) / (_MOST_POINTS - 1))] for n in range(_MOST_POINTS)]
        thinned = words, some, f"These are {_MOST_POINTS} of the {len(rows):,} points; results.csv has all."
        table = _across(result, headings[len(result.grid)]) or thinned
    means = f"means of {result.runs} runs ± 95%" if result.runs > 1 else "one run at each point, so no intervals"
    verdict = [line for line in result.verdict if details or not re.match("With .*: No winner", line)]
    print_screen([f"{result.world.capitalize()}: {means}.", *verdict], table, result.notes, result.folder, details)
