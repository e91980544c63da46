"""``relaylab estimate``"""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..errors import InputError
from .cast_options import Columns, columns_from
from .common import Json, console, print_json
from .inspect import Format, SampleRate, terminal_progress

if TYPE_CHECKING:
    from ..files import Estimate, Survey

_MEANINGS = {
    "per_sample": "SNR is per sample while the pilot is on; --symbol-rate gives Es/N0.",
    "es_n0": "SNR is Es/N0 at the symbol rate given.",
}


def command(
    pilot: Annotated[
        Path,
        typer.Option("--pilot", metavar="FILE", help="The samples that were sent, at the recording's rate."),
    ],
    recording: Annotated[
        Path | None, typer.Argument(metavar="[RECORDING]", help="IQ in any kind of file that inspect reads.")
    ] = None,
    manifest: Annotated[
        Path | None,
        typer.Option("--manifest", metavar="CSV", help="Many recordings, under the header file,time,tx,rx,band."),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option("--out", metavar="FILE", help="A new file for a manifest's capture; else it is printed."),
    ] = None,
    column: Columns = None,
    format: Format = None,
    sample_rate: SampleRate = None,
    pilot_format: Annotated[
        str | None, typer.Option("--pilot-format", metavar="TYPE", help="The same for the pilot's file.")
    ] = None,
    channel: Annotated[int, typer.Option("--channel", metavar="N", help="Which channel, from 0.")] = 0,
    max_cfo_hz: Annotated[
        float | None,
        typer.Option("--max-cfo-hz", metavar="HZ", help="Search this far off the carrier at full sensitivity."),
    ] = None,
    symbol_rate: Annotated[
        float | None, typer.Option("--symbol-rate", metavar="HZ", help="Report Es/N0, not SNR per sample.")
    ] = None,
    json: Json = False,
) -> None:
    """Find a known waveform in IQ: the position, carrier offset and SNR of each occurrence.

    Example: relaylab estimate packets.dat --format cs16 --sample-rate 20e6 --pilot preamble.cf32

    Example: relaylab estimate --manifest survey.csv --pilot pilot.cf32 --out links.csv
    """
    from ..files import estimate, estimate_manifest

    options: dict[str, Any] = {
        "format": format,
        "sample_rate": sample_rate,
        "pilot_format": pilot_format,
        "channel": channel,
        "max_cfo_hz": max_cfo_hz,
        "symbol_rate": symbol_rate,
    }
    if manifest is not None and recording is None:
        with terminal_progress("Recordings") as progress:
            survey = estimate_manifest(manifest, pilot, out, columns=columns_from(column), progress=progress, **options)
        _show_survey(survey, out, json)
    elif recording is not None and manifest is None:
        if out is not None:
            raise InputError("--out is for the capture that --manifest makes; use --json to keep one result")
        if column:
            raise InputError("--column is for the headings of a --manifest")
        with terminal_progress("Samples") as progress:
            result = estimate(recording, pilot, progress=progress, **options)
        if json:
            print_json(result.to_json())
        else:
            _show_estimate(result)
    else:
        raise InputError("give either one RECORDING or --manifest CSV")


def _show_estimate(result: "Estimate") -> None:
    lines = []
    if result.detections:
        unit = "Hz" if result.sample_rate else "cycles/sample"
        lines.append(f"{'sample':>12} {f'offset ({unit})':>24} {'SNR (dB)':>9} {'± (dB)':>7} {'taps':>5}")
        for found in result.detections:
            offset = f"{result.cfo_hz(found):.1f}" if result.sample_rate else f"{found.cfo:.3e}"
            lines.append(f"{found.sample:>12} {offset:>24} {found.snr_db:>9.2f} {found.std_db:>7.2f} {found.taps:>5}")
        lines.append(f"{len(result.detections)} found. Estimated {_MEANINGS[result.snr_kind]}")
    else:
        lines.append("The pilot was not found. If it is weak and far off the carrier, try --max-cfo-hz.")
    console().out("\n".join([*lines, *result.notes]))


def _show_survey(survey: "Survey", out: Path | None, json: bool) -> None:
    from ...estimation.links import csv_header, csv_rows

    per_sample = survey.snr_kind == "per_sample"
    if json:
        print_json(survey.to_json() | {"capture": None if out is None else str(out)})
        return
    if out is None:
        sys.stdout.buffer.write(csv_header(per_sample) + csv_rows(survey.links, per_sample))
    written = f"{len(survey.links)} readings" + ("." if out is None else f" written to {out}.")
    lines = [f"{written} Estimated {_MEANINGS[survey.snr_kind]}", *survey.notes]
    console(stderr=out is None).out("\n".join(lines))
