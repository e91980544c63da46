"""The options that say how a link capture is used, for ``replay`` and ``sweep``."""

import csv
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..errors import InputError

if TYPE_CHECKING:
    from ..channels.casting import Cast

Primaries = Annotated[
    list[str] | None,
    typer.Option(
        "--primary", metavar="TX,RX", help="Cast two nodes as a primary. Without any, a cast is searched for."
    ),
]
Secondaries = Annotated[list[str] | None, typer.Option("--secondary", metavar="TX,RX", help="Cast a secondary.")]
Bands = Annotated[list[str] | None, typer.Option("--band", metavar="NAME", help="Each primary's band, in order.")]
NoiseDbm = Annotated[
    float, typer.Option("--noise-dbm", metavar="DBM", help="Noise level, for traces of signal strength.")
]
Columns = Annotated[
    list[str] | None,
    typer.Option("--column", metavar="NAME=HEADING", help="A table's own heading for time, tx, rx, band, snr, rssi…"),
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
    from ..channels.casting import Cast

    plain = ("noise_dbm", "primary_offset_db", "secondary_offset_db", "samples_per_symbol", "measured_fading")
    return Cast(
        primaries=_pairs(options["primary"]),
        secondaries=_pairs(options["secondary"]),
        bands=tuple(options["band"] or ()),
        columns=columns_from(options["column"]),
        **{name: options[name] for name in plain},
    )
