"""``relaylab run``."""

import sys
from contextlib import ExitStack
from typing import Annotated

import typer

from .common import (
    Code,
    Epochs,
    Files,
    Json,
    LabOption,
    Out,
    Ports,
    Record,
    ScenarioArgument,
    Seed,
    Settings,
    Transmit,
    progress,
)


def command(
    scenario: ScenarioArgument = None,
    settings: Settings = None,
    seed: Seed = None,
    epochs: Epochs = None,
    out: Out = None,
    lab: LabOption = None,
    transmit: Transmit = False,
    record: Record = False,
    live: Annotated[bool, typer.Option("--live", help="Show the run on a page at 127.0.0.1.")] = False,
    port: Annotated[int, typer.Option(metavar="N", min=0, max=65535, help="For --live; by default a free one.")] = 0,
    code: Code = False,
    files: Files = False,
    ports: Ports = False,
    as_json: Json = False,
) -> None:
    """Run an experiment: sound, negotiate, relay and deliver.

    It is simulated unless --lab is given. Shipped scenarios: default, paper, pluto-like, classroom, small, doppler.

    Example: relaylab run pluto-like --epochs 5 --set market.algorithm=proxy
    """
    if lab:
        from ..worlds.lab.node.children import load_ahead

        load_ahead()
    from ..config.loading import load_scenario

    # A mistake in the scenario is answered before the radio code loads.
    load_scenario(scenario, settings or (), seed=seed, epochs=epochs)

    from ..commands.running import run
    from ..pages.live import LivePage
    from .table import print_result

    with ExitStack() as stack:
        page = stack.enter_context(LivePage(port)) if live else None
        if page:
            print(f"Watch it at {page.url}", file=sys.stderr, flush=True)
        result = run(
            scenario,
            settings or (),
            seed=seed,
            epochs=epochs,
            out=out,
            lab=lab,
            transmit=transmit,
            record=record,
            live=page,
            code=code,
            files=files,
            ports=ports,
            progress=stack.enter_context(progress("epochs")),
        )
    print_result(result, as_json)
