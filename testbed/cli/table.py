"""The table that closes a run or a replay."""

from rich import box
from rich.table import Table

from ..results import wording
from ..results.summary import RunResult
from .common import console, print_json


def print_result(result: RunResult, as_json: bool) -> None:
    if as_json:
        print_json(result.to_json())
        return
    title = f"{result.epochs} epochs, {result.world}"
    headings, rows, caption = wording.user_table(result)
    users = Table(title=title, caption=caption, box=box.SIMPLE_HEAD, caption_justify="left")
    for heading in headings:
        users.add_column("\n".join(heading.rsplit(" ", 1)), justify="left" if heading == "user" else "right")
    for row in rows:
        users.add_row(*row)
    lines = wording.figures_of(result) | {f"Faults on {name}": text for name, text in wording.faults_of(result).items()}
    figures = Table.grid(padding=(0, 2))
    for label, text in lines.items():
        figures.add_row(label, text)
    out = console()
    out.print(users, "", figures)
    out.out("", *result.notes, f"The report is {result.run_dir / 'report.html'}", sep="\n")
