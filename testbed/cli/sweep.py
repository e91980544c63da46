"""``relaylab sweep``."""

from pathlib import Path
from typing import Annotated, Any

import typer

from . import cast_options as casts
from .common import (
    Code,
    Files,
    Json,
    LabOption,
    Ports,
    ScenarioArgument,
    Seed,
    Settings,
    Transmit,
    complain,
    console,
    print_json,
    progress,
)

_MOST_METRICS, _COLUMN_WIDTH = 5, 19


def command(
    context: typer.Context,
    scenario: ScenarioArgument = None,
    over: Annotated[
        list[str] | None, typer.Option(metavar="KEY=A,B,C", help="A scenario key and its values. Repeat for a grid.")
    ] = None,
    level: Annotated[
        str | None,
        typer.Option(metavar="model|radio", help="Matching alone, or whole runs. By default model, if all keys allow."),
    ] = None,
    runs: Annotated[
        int | None, typer.Option(metavar="N", help="Runs at each point; by default 20 at model level and 5 on radios.")
    ] = None,
    epochs: Annotated[
        int | None, typer.Option(metavar="N", help="Epochs in each run; by default 500 at model level.")
    ] = None,
    settings: Settings = None,
    seed: Seed = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="A new folder, or that of this sweep to resume or extend it.")
    ] = None,
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="Local cores to use; by default all that it may use.")
    ] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="A dask.distributed scheduler.")] = None,
    outage_rate: Annotated[float, typer.Option(metavar="BITS", help="Outage is fewer bits a symbol than this.")] = 0.1,
    lab: LabOption = None,
    transmit: Transmit = False,
    capture: Annotated[Path | None, typer.Option(metavar="FILE", help="Take the links from this capture.")] = None,
    primary: casts.Primaries = None,
    secondary: casts.Secondaries = None,
    band: casts.Bands = None,
    column: casts.Columns = None,
    noise_dbm: casts.NoiseDbm = -95,
    primary_offset_db: casts.PrimaryOffset = 0,
    secondary_offset_db: casts.SecondaryOffset = 0,
    samples_per_symbol: casts.SamplesPerSymbol = 1,
    measured_fading: casts.MeasuredFading = False,
    code: Code = False,
    files: Files = False,
    ports: Ports = False,
    as_json: Json = False,
) -> None:
    """Run a grid of settings on the same channel draws, with confidence intervals.

    Example: relaylab sweep --over network.secondaries=2,6,10 --over market.algorithm=paper,proxy,central
    """
    from rich import box
    from rich.table import Table

    from ..commands.sweeping import sweep
    from ..sweeps.glossary import meaning_of

    passed = ("runs", "epochs", "seed", "out", "workers", "scheduler", "outage_rate", "lab", "transmit", "capture")
    options: dict[str, Any] = {name: context.params[name] for name in (*passed, "code", "files", "ports")}
    try:
        with progress("runs") as advance:
            options |= {"level": level and level.lower(), "cast": casts.cast_from(context.params), "progress": advance}
            result = sweep(scenario, over or (), settings or (), **options)
    except KeyboardInterrupt as stop:
        for note in getattr(stop, "__notes__", ()):
            complain(note)
        raise
    if as_json:
        print_json(result.to_json())
        return
    headings, rows = result.table(max(1, min(_MOST_METRICS, console().width // _COLUMN_WIDTH - len(result.grid))))
    title = f"means of {result.runs} runs ± 95%" if result.runs > 1 else "one run at each point, so no intervals"
    table = Table(title=f"{result.world}: {title}", box=box.SIMPLE_HEAD)
    for heading in headings:
        if heading in result.grid:
            table.add_column(heading, overflow="fold", min_width=min(len(heading), _COLUMN_WIDTH))
        else:
            table.add_column(meaning_of(heading).label, max_width=_COLUMN_WIDTH - 3, overflow="fold")
    for row in rows:
        table.add_row(*row)
    console().print(table)
    ending = f"All figures are in {result.folder}: results.csv and report.html"
    console().out(*result.verdict, *result.notes, ending, sep="\n")
