"""``relaylab replay``."""

from pathlib import Path
from typing import Annotated, Any

import typer

from . import cast_options as casts
from .common import Code, Epochs, Files, Json, Out, Ports, Record, ScenarioOption, Seed, Settings, progress


def command(
    context: typer.Context,
    path: Annotated[Path, typer.Argument(metavar="PATH", help="A run folder or a link capture.")],
    level: Annotated[
        str | None,
        typer.Option(
            metavar="model|radio|iq",
            help="Straight to matching; through simulated radios; or a recorded run's receivers on its own samples. "
            "By default iq if there is a recording, and otherwise radio.",
        ),
    ] = None,
    scenario: ScenarioOption = None,
    settings: Settings = None,
    seed: Seed = None,
    epochs: Epochs = None,
    out: Out = None,
    record: Record = False,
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
    """Replay a run or a link capture through the same nodes.

    Example: relaylab replay links.csv --level model --primary roof,hall --secondary lab,door
    """
    from ..commands.replaying import replay
    from .table import print_result

    options: dict[str, Any] = {"level": level and level.lower(), "cast": casts.cast_from(context.params)}
    with progress("epochs") as advance:
        options |= {"seed": seed, "epochs": epochs, "out": out, "record": record, "progress": advance}
        result = replay(path, settings or (), scenario=scenario, code=code, files=files, ports=ports, **options)
    print_result(result, as_json)
