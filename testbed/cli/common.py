"""Options and output that the commands share."""

import csv
import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ...common.errors import InputError

if TYPE_CHECKING:
    from rich.console import Console
if TYPE_CHECKING:
    from ...channels.role_assignment import Cast


Json = Annotated[bool, typer.Option("--json", help="Put the result, as JSON, on standard output.")]
Out = Annotated[
    Path | None,
    typer.Option("--out", metavar="DIR", help="A new or empty folder for the results; by default one in runs/."),
]
Seed = Annotated[int | None, typer.Option("--seed", metavar="N", help="Seed of everything random.")]
Epochs = Annotated[int | None, typer.Option("--epochs", metavar="N", help="How many epochs to run.")]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="SECTION.KEY=VALUE", help="Change a scenario key. Repeatable."),
]
ScenarioArgument = Annotated[
    str | None, typer.Argument(metavar="[SCENARIO]", help="A scenario file, or the name of a shipped one.")
]
ScenarioOption = Annotated[
    str | None, typer.Option("--scenario", metavar="SCENARIO", help="A scenario file, or the name of a shipped one.")
]
LabArgument = Annotated[str, typer.Argument(metavar="LAB", help="A lab file.")]
LabOption = Annotated[
    str | None,
    typer.Option(
        "--lab", metavar="FILE", help='Use the radios of this lab file, or "virtual" or "virtual-paced" ones.'
    ),
]
Transmit = Annotated[bool, typer.Option("--transmit", help="Let the radios transmit, within the lab file's limits.")]
Code = Annotated[bool, typer.Option("--code", help="Let a stored folder run the code that it names.")]
Files = Annotated[bool, typer.Option("--files", help="Let a stored folder read files outside it.")]
Ports = Annotated[bool, typer.Option("--ports", help="Let a stored folder open ports and interfaces.")]
Details = Annotated[bool, typer.Option("--details", help="Print further tables and every note.")]
Record = Annotated[bool, typer.Option("--record", help="Keep what each node received, as SigMF in iq/.")]


def console(stderr: bool = False) -> "Console":
    """A console that prints users' text as it is, never as markup."""
    from rich.console import Console

    stream = sys.stderr if stderr else sys.stdout
    width = None if stream.isatty() else 140
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False, width=width)


def print_json(value: Any) -> None:
    print(json.dumps(value, allow_nan=False), flush=True)


def complain(message: str) -> None:
    print(f"relaylab: {message}", file=sys.stderr)


@contextmanager
def progress(label: str) -> Iterator[Callable[[int, int], None]]:
    """A bar on standard error; yields the function to call with (done, total). It appears with the first call."""
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

    bar = Progress(label, BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), console=console(stderr=True))
    task = bar.add_task(label, total=None)

    def advance(done: int, total: int) -> None:
        bar.update(task, completed=done, total=total)
        bar.start()

    try:
        yield advance
    finally:
        if bar.live.is_started:
            bar.stop()


Primaries = Annotated[
    list[str] | None,
    typer.Option(
        "--primary", metavar="TX,RX", help="Cast two nodes as a primary. Without any, a cast is searched for."
    ),
]
Secondaries = Annotated[list[str] | None, typer.Option("--secondary", metavar="TX,RX", help="Cast a secondary.")]
Bands = Annotated[list[str] | None, typer.Option("--band", metavar="NAME", help="Each primary's band, in order.")]
NoiseDbm = Annotated[
    float, typer.Option("--noise-dbm", metavar="DBM", help="Noise level, for signal strengths, losses and paths.")
]
TxDbm = Annotated[float, typer.Option("--tx-dbm", metavar="DBM", help="What each node sends, for losses and paths.")]
Apart = Annotated[
    bool | None,
    typer.Option("--apart/--together", help="Whether sender n and receiver n are different nodes.", show_default=False),
]
StepS = Annotated[
    float | None,
    typer.Option("--step-s", metavar="S", help="Time between the steps of paths, to move them in air time."),
]
Columns = Annotated[
    list[str] | None,
    typer.Option(
        "--column",
        metavar="NAME=HEADING",
        help="A table's own heading, or place from 1, for time, tx, rx, band, snr, rssi…",
    ),
]
PrimaryOffset = Annotated[float, typer.Option("--primary-offset-db", metavar="DB", help="Added to the PTs' power.")]
SecondaryOffset = Annotated[float, typer.Option("--secondary-offset-db", metavar="DB", help="Added to the STs' power.")]
SamplesPerSymbol = Annotated[
    float, typer.Option("--samples-per-symbol", metavar="N", help="Es/N0 is a per-sample SNR times this.")
]
MeasuredFading = Annotated[
    bool, typer.Option("--measured-fading", help="With partial knowledge, expect the capture's fading, not Rayleigh.")
]


def _pairs(given: list[str] | None) -> tuple[tuple[str, str], ...]:
    """A name with a comma in it is quoted as in CSV."""
    rows = [next(csv.reader([text.replace("\n", " ")], skipinitialspace=True), []) for text in given or ()]
    for row, text in zip(rows, given or (), strict=True):
        if len(row) != 2 or not all(row):
            raise InputError(f"{text!r} is not a pair of nodes; write it as TX,RX")
    return tuple((tx, rx) for tx, rx in rows)


def columns_from(given: list[str] | None) -> dict[str, str]:
    columns = {}
    for text in given or ():
        name, equals, heading = text.partition("=")
        if not equals or name in columns:
            problem = "names a column a second time" if equals else "lacks its ="
            raise InputError(f"--column {text!r} {problem}; write each once, as in --column tx='node MAC'")
        columns[name] = heading
    return columns


def cast_from(options: dict[str, Any]) -> "Cast":
    """From a command's parsed options."""
    from ...channels.role_assignment import Cast

    plain = ("noise_dbm", "primary_offset_db", "secondary_offset_db", "samples_per_symbol", "measured_fading")
    plain += ("tx_dbm", "apart", "step_s")
    return Cast(
        primaries=_pairs(options["primary"]),
        secondaries=_pairs(options["secondary"]),
        bands=tuple(options["band"] or ()),
        columns=columns_from(options["column"]),
        **{name: options[name] for name in plain},
    )
