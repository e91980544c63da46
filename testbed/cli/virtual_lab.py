"""``relaylab virtual-lab``."""

import time
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from .common import Json, ScenarioArgument, Seed, Settings, print_json


def command(
    scenario: ScenarioArgument = None,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The lab file to write.")] = Path("virtual-lab.toml"),
    settings: Settings = None,
    seed: Seed = None,
    paced: Annotated[
        bool, typer.Option("--paced", help="Follow the wall clock, behind links as slow as a real Pluto's.")
    ] = False,
    radios: Annotated[
        int | None, typer.Option(metavar="1|2", help="Share this many Plutos among the nodes; the STs get the second.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Serve a virtual Pluto for each node of a scenario on loopback, until Ctrl-C.

    Example: relaylab virtual-lab small
    """
    from ..worlds.lab.virtual.labs import virtual_lab

    served = virtual_lab(scenario, settings or (), seed=seed, out=out, paced=paced, radios=radios)
    with suppress(KeyboardInterrupt), served as path:
        if as_json:
            print_json({"lab": str(path)})
        else:
            print(
                f"Serving. In another terminal: relaylab run {scenario or 'default'} --lab {path} --transmit",
                flush=True,
            )
        while True:
            time.sleep(1)
