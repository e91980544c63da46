"""``relaylab init``."""

from typing import Annotated

import typer

from .common import Json, print_json


def command(
    name: Annotated[
        str,
        typer.Argument(
            metavar="[NAME]",
            help="A shipped scenario (default, pluto-like, classroom, small, doppler), a shipped lab "
            "(one-radio, two-radios, bench, over-the-air, mixed, two-hosts, flowgraph), lab, "
            "or a name of your own for the default scenario.",
        ),
    ] = "scenario",
    as_json: Json = False,
) -> None:
    """Write a commented scenario or lab file, NAME.toml, to edit.

    Example: relaylab init classroom
    """
    from ..config.templates import init

    path = init(name)
    if as_json:
        print_json({"path": str(path)})
    elif '\naddress = "tx=' in path.read_text(encoding="utf-8"):
        print(f"Wrote {path}. Start a flowgraph such as examples/flowgraph.py, then: relaylab run small --lab {path}")
    elif "\n[radios." in path.read_text(encoding="utf-8"):
        print(f"Wrote {path}. Put your radios' addresses in it, then: relaylab doctor {path}")
    else:
        print(f"Wrote {path}. Edit it, then: relaylab run {path}")
