"""``relaylab node``."""

import sys
from contextlib import suppress
from typing import Annotated

import typer

from .common import LabArgument, Transmit


def command(
    lab: LabArgument,
    host: Annotated[str | None, typer.Option(metavar="NAME", help="Which of the lab's hosts this is.")] = None,
    transmit: Transmit = False,
    code: Annotated[
        list[str] | None,
        typer.Option(metavar="FILE.py:OBJECT", help="Code of yours that the controller's scenario may name."),
    ] = None,
) -> None:
    """Serve this computer's radios to a controller on another, until Ctrl-C.

    Example: relaylab node lab.toml --host far --transmit
    """
    from ..worlds.lab.node.server import serve_node

    with suppress(KeyboardInterrupt):
        serve_node(lab, host, transmit=transmit, code=code or (), say=lambda text: print(text, file=sys.stderr))
