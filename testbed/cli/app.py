"""The ``relaylab`` command. Each subcommand is the ``command`` function of the module of its name."""

import io
import sys
from importlib import import_module

import typer

from .common import complain

COMMANDS = (
    "run",
    "init",
    "match",
    "sweep",
    "reproduce",
    "estimate",
    "replay",
    "inspect",
    "report",
    "doctor",
    "sound",
    "node",
    "keys",
    "virtual-lab",
)


def build() -> typer.Typer:
    app = typer.Typer(
        help="A radio testbed in which primary users lease spectrum to secondary users who relay for them."
        "\n\nExample: relaylab run",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    for name in COMMANDS:
        app.command(name)(import_module(f".{name.replace('-', '_')}", __package__).command)
    return app


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A pipe on Windows, or a plain locale, cannot hold β or every user's name.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        build()(prog_name="relaylab")
    except Exception as error:
        code = getattr(error, "exit_code", 1 if isinstance(error, OSError) else None)
        if code is None:
            raise
        complain(str(error))
        sys.exit(code)
