"""``relaylab inspect``"""

import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Annotated, Any

import typer

from .cast_options import Columns, NoiseDbm, columns_from
from .common import Json, console, print_json, progress

Format = Annotated[
    str | None,
    typer.Option("--format", metavar="TYPE", help="Of raw IQ: cf32, cs16, cs8, cu8, sc16q11 or a SigMF datatype."),
]
SampleRate = Annotated[
    float | None,
    typer.Option("--sample-rate", metavar="HZ", help="Samples a second, if the file does not say."),
]

_MOST_NAMES = 64


def terminal_progress(label: str) -> AbstractContextManager[Callable[[int, int], None] | None]:
    """These commands mostly take an instant, so a log gets no bar."""
    return progress(label) if sys.stderr.isatty() else nullcontext()


def command(
    path: Annotated[Path, typer.Argument(metavar="PATH", help="An IQ recording, a link capture or a run folder.")],
    format: Format = None,
    sample_rate: SampleRate = None,
    column: Columns = None,
    noise_dbm: NoiseDbm = -95,
    json: Json = False,
) -> None:
    """Show what a recording, a link capture or a run holds.

    Example: relaylab inspect adsb.bin --format cu8 --sample-rate 2e6
    """
    from ..files import inspect

    with terminal_progress("Reading") as report:
        summary = inspect(
            path,
            format=format,
            sample_rate=sample_rate,
            noise_dbm=noise_dbm,
            columns=columns_from(column),
            progress=report,
        )
    facts = dict(summary) if isinstance(summary, dict) else summary.to_json()
    if json:
        print_json(facts)
        return
    notes = facts.pop("notes", ())
    width = max(map(len, facts))
    console().out("\n".join([*(f"{key:<{width}}  {_text(value)}" for key, value in facts.items()), *notes]))


def _text(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} {_text(item)}" for key, item in value.items())
    if isinstance(value, list | tuple):
        return ", ".join(map(_text, value[:_MOST_NAMES])) + (", …" if len(value) > _MOST_NAMES else "")
    if isinstance(value, float):
        return f"{value:.12g}"
    if isinstance(value, str) and (not value.isprintable() or "," in value):
        return repr(value)
    return "unknown" if value is None else str(value)
