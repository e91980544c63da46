"""``relaylab run``."""

from typing import Annotated

import typer

from .common import Epochs, Json, Out, Seed, Settings, print_json, progress


def command(
    scenario: Annotated[
        str | None,
        typer.Argument(metavar="[SCENARIO]", help="A scenario file, or the name of a shipped one."),
    ] = None,
    settings: Settings = None,
    seed: Seed = None,
    epochs: Epochs = None,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Run an experiment: sound, negotiate, relay and deliver.

    Example: relaylab run pluto-like --epochs 5 --set market.algorithm=proxy
    """
    from ..config.loading import load_scenario

    chosen = load_scenario(scenario, settings or (), seed=seed, epochs=epochs)

    from ..running import run
    from .table import print_result

    with progress("epochs") as advance:
        result = run(chosen, out=out, progress=advance)
    if as_json:
        print_json(result.to_json())
    else:
        print_result(result)
