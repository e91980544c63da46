"""How a command ends: the answer, a short table, what went wrong and where the report is, on one screen."""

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

_WIDTH, _MOST_LINES, _MOST_ROWS = 80, 22, 10
_MOST_METRICS, _COLUMN_WIDTH, _MOST_ACROSS = 5, 19, 5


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
    """As many notes as the screen has room for, and at least one. With ``details``, all."""
    room, count = _MOST_LINES - _lines([*answer, table[2]]) - len(table[1]) - 6, len(notes)
    while count > 1 and not details and _lines(notes[:count]) > room:
        count -= 1
    say(*answer)
    if table[1]:
        print_table(*table, None if details else _WIDTH)
    console().out("")
    more = len(notes) - count
    rest = f"It has {more:,} more note{'s' * (more > 1)}" if more else "It has every figure"
    say(
        *notes[:count],
        f"The report is {folder / 'report.html'}",
        f"{rest}; --details prints them here." * (not details),
    )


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
    figures = ["promised rate"] if result.outage is None else ["kbit/s", "carried of promised"]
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
    table = [one if one in result.grid else metric_named(one).label.replace(" (", "\n(") for one in headings], rows, ""
    if len(rows) > _MOST_ROWS and not details:
        first = table[0], rows[:_MOST_ROWS], f"These are {_MOST_ROWS} of the {len(rows):,} points; results.csv has all."
        table = _across(result, headings[len(result.grid)]) or first
    means = f"means of {result.runs} runs ± 95%" if result.runs > 1 else "one run at each point, so no intervals"
    print_screen(
        [f"{result.world.capitalize()}: {means}.", *result.verdict], table, result.notes, result.folder, details
    )
