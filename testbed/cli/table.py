"""The table that closes a run or a replay."""

from rich import box
from rich.console import Group
from rich.table import Table
from rich.text import Text

from ...results.explain import wording
from ...results.summary import RunResult
from .common import console, print_json


def _table(headings: list[str], rows: list[list[str]], caption: str, title: str | None = None) -> Group:
    table = Table(title=title, box=box.SIMPLE_HEAD)
    for number, heading in enumerate(headings):
        table.add_column(
            "\n".join(heading.rsplit(" ", 1)) if number else heading, justify="right" if number else "left"
        )
    for row in rows:
        table.add_row(*row)
    return Group(table, Text(caption, style="table.caption"))


def print_result(result: RunResult, as_json: bool) -> None:
    if as_json:
        print_json(result.to_json())
        return
    lines = wording.figures_of(result) | {f"Faults on {name}": text for name, text in wording.faults_of(result).items()}
    figures = Table.grid(padding=(0, 2))
    for label, text in lines.items():
        figures.add_row(label, text)
    out = console()
    out.print(_table(*wording.user_table(result), f"{result.epochs} epochs, {result.world}"), "", figures)
    tables = (
        wording.breakdown_table,
        wording.packet_table,
        wording.utility_table,
        wording.behaviour_table,
        wording.radio_table,
    )
    for make in (*tables, wording.loss_table, wording.delay_table, wording.goodput_table):
        if (table := make(result))[1]:
            out.print(_table(*table))
    out.out("", *result.notes, f"The report is {result.run_dir / 'report.html'}", sep="\n")
