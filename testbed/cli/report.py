"""``relaylab report``."""

from pathlib import Path
from typing import Annotated

import typer

from .common import Json, console, print_json


def command(
    runs: Annotated[
        list[Path], typer.Argument(metavar="RUN...", help="Run folders, or that of one sweep or link test.")
    ],
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="By default the run's report.html, or for several a new comparison.html."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Write one self-contained page about a run, or several side by side, and its figures as PDF and SVG.

    Example: relaylab report runs/paper runs/proxy --out comparison.html
    """
    from ..pages.report import figure_folder, write_report

    page, verdict = write_report(runs, out)
    if as_json:
        print_json({"report": str(page), "figures": str(figure_folder(page)), "verdict": verdict})
    else:
        console().out(*verdict, f"Wrote {page}, and its figures to {figure_folder(page)}", sep="\n")
