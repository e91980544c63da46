"""The ``relaylab`` command. Each subcommand is a function here, which imports what it needs when it is called."""

import atexit
import gc
import inspect
import io
import sys
from collections.abc import Callable
from functools import wraps
from typing import Annotated, Any

import typer

from ...common import logs
from ...common.errors import RunError
from . import experiments, files, labs
from .common import complain

COMMANDS = {
    "run": experiments.run_command,
    "init": files.init_command,
    "link": experiments.link_command,
    "match": files.match_command,
    "sweep": experiments.sweep_command,
    "reproduce": experiments.reproduce_command,
    "estimate": files.estimate_command,
    "replay": experiments.replay_command,
    "inspect": files.inspect_command,
    "report": files.report_command,
    "doctor": labs.doctor_command,
    "sound": labs.sound_command,
    "node": labs.node_command,
    "keys": labs.keys_command,
    "virtual-lab": labs.virtual_lab_command,
}


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"relaylab {version('relaylab')}")
        raise typer.Exit


Verbose = Annotated[
    int,
    typer.Option(
        "--verbose", "-v", count=True, show_default=False, help="Say more on standard error; -vv, everything."
    ),
]
Version = Annotated[bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")]


def _before_the_command(verbose: Verbose = 0, version: Version = False) -> None:
    logs.show_more(verbose)


def _with_verbose(command: Callable[..., None]) -> Callable[..., None]:
    @wraps(command)
    def verbosely(*, verbose: int, **arguments: Any) -> None:
        logs.show_more(verbose)
        try:
            command(**arguments)
        except SystemExit as error:
            from ...common.blame import failure, is_interruption

            # No command ends like this, so it was a driver or other code that it had loaded.
            if is_interruption(error):
                raise
            raise RunError(f"the command was ended early by {failure(error)}") from error

    signature = inspect.signature(command, eval_str=True)
    option = inspect.Parameter("verbose", inspect.Parameter.KEYWORD_ONLY, default=0, annotation=Verbose)
    vars(verbosely)["__signature__"] = signature.replace(parameters=[*signature.parameters.values(), option])
    verbosely.__annotations__ = {**command.__annotations__, "verbose": Verbose}
    return verbosely


def build() -> typer.Typer:
    app = typer.Typer(
        help="A radio testbed in which primary users lease spectrum to secondary users who relay for them."
        "\n\nExample: relaylab run",
        callback=_before_the_command,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    for name, command in COMMANDS.items():
        app.command(name)(_with_verbose(command))
    return app


def main() -> None:
    # Each full collection walks all that numba and matplotlib have loaded, and so does the last one, for nothing.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A pipe on Windows, or a plain locale, cannot hold β or every user's name.
        sys.stdout.reconfigure(errors="backslashreplace")
    with logs.console() as console:
        try:
            build()(prog_name="relaylab")
        except SystemExit as ending:
            if console.failed and not ending.code:
                sys.exit(1)
            raise
        except Exception as error:
            code = getattr(error, "exit_code", 1 if isinstance(error, OSError) else None)
            if code is None:
                raise
            complain(str(error))
            sys.exit(code)
