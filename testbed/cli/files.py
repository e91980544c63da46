"""The commands that read or write one file: ``init``, ``estimate``, ``inspect``, ``match`` and ``report``."""

import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ...common.errors import InputError
from .common import Apart, Columns, Json, NoiseDbm, Seed, Settings, TxDbm, columns_from, console, print_json, progress

if TYPE_CHECKING:
    from ..files.estimating import Estimate, Survey


Format = Annotated[
    str | None,
    typer.Option("--format", metavar="TYPE", help="Of raw IQ: cf32, cs16, cs8, cu8, sc16q11 or a SigMF datatype."),
]


SampleRate = Annotated[
    float | None,
    typer.Option("--sample-rate", metavar="HZ", help="Samples a second, if the file does not say."),
]


def init_command(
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
    from ...scenario.template import init

    path = init(name)
    if as_json:
        print_json({"path": str(path)})
    elif '\naddress = "tx=' in path.read_text(encoding="utf-8"):
        print(f"Wrote {path}. Start a flowgraph such as examples/flowgraph.py, then: relaylab run small --lab {path}")
    elif "\n[radios." in path.read_text(encoding="utf-8"):
        print(f"Wrote {path}. Put your radios' addresses in it, then: relaylab doctor {path}")
    else:
        print(f"Wrote {path}. Edit it, then: relaylab run {path}")


_MEANINGS = {
    "per_sample": "SNR is per sample while the pilot is on; --symbol-rate gives Es/N0.",
    "es_n0": "SNR is Es/N0 at the symbol rate given.",
}


def estimate_command(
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
        typer.Option(
            "--out",
            metavar="FILE",
            help="A new file for a manifest's capture, which is else printed. An .npz gets its paths.",
        ),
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
    swap_iq: Annotated[bool, typer.Option("--swap-iq", help="Exchange the recording's I and Q.")] = False,
    json: Json = False,
) -> None:
    """Find a known waveform in IQ: the position, carrier offset and SNR of each occurrence.

    Example: relaylab estimate packets.dat --format cs16 --sample-rate 20e6 --pilot preamble.cf32

    Example: relaylab estimate --manifest survey.csv --pilot pilot.cf32 --out links.csv
    """
    from ..files.estimating import estimate, estimate_manifest

    options: dict[str, Any] = {
        "format": format,
        "sample_rate": sample_rate,
        "pilot_format": pilot_format,
        "channel": channel,
        "max_cfo_hz": max_cfo_hz,
        "symbol_rate": symbol_rate,
        "swap_iq": swap_iq,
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
        swapped = any("--swap-iq" in note for note in result.notes)
        lines.append(
            "The pilot was not found." + " If it is weak and far off the carrier, try --max-cfo-hz." * (not swapped)
        )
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


_MOST_NAMES = 64


def terminal_progress(label: str) -> AbstractContextManager[Callable[[int, int], None] | None]:
    """These commands mostly take an instant, so a log gets no bar."""
    return progress(label) if sys.stderr.isatty() else nullcontext()


def inspect_command(
    path: Annotated[Path, typer.Argument(metavar="PATH", help="An IQ recording, a link capture or a run folder.")],
    format: Format = None,
    sample_rate: SampleRate = None,
    column: Columns = None,
    noise_dbm: NoiseDbm = -95,
    tx_dbm: TxDbm = 0,
    apart: Apart = None,
    json: Json = False,
) -> None:
    """Show what a recording, a link capture or a run holds.

    Example: relaylab inspect adsb.bin --format cu8 --sample-rate 2e6
    """
    from ..files.inspecting import inspect

    with terminal_progress("Reading") as report:
        summary = inspect(
            path,
            format=format,
            sample_rate=sample_rate,
            noise_dbm=noise_dbm,
            tx_dbm=tx_dbm,
            apart=apart,
            columns=columns_from(column),
            progress=report,
        )
    facts = dict(summary) if isinstance(summary, dict) else summary.to_json()
    if json:
        print_json(facts)
        return
    notes = facts.pop("notes", ())
    width = max(map(len, facts))
    console().out("\n".join([*(f"{key:<{width}}  {_text(value)}" for key, value in facts.items()), *notes]))


def _text(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} {_text(item)}" for key, item in value.items())
    if isinstance(value, list | tuple):
        return ", ".join(map(_text, value[:_MOST_NAMES])) + (", …" if len(value) > _MOST_NAMES else "")
    if isinstance(value, float):
        return f"{value:.12g}"
    if isinstance(value, str) and (not value.isprintable() or "," in value):
        return repr(value)
    return "unknown" if value is None else str(value)


def match_command(
    file: Annotated[
        str,
        typer.Argument(metavar="FILE", help="Markets in JSON Lines, a run folder, or - for standard input."),
    ],
    algorithm: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="paper, proxy, central, random, fixed, module:object or file.py:object; "
            "by default each line's, or paper.",
        ),
    ] = None,
    rates: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="shannon, modem, module:object or file.py:object; by default each line's, or shannon.",
        ),
    ] = None,
    explain: Annotated[bool, typer.Option("--explain", help="Tell the negotiation offer by offer.")] = False,
    settings: Settings = None,
    seed: Seed = None,
    as_json: Json = False,
) -> None:
    """Match markets of given SNRs, without radios.

    One market a line; matrices are [primary][secondary], and null is a missing link:

    \b
    {"snr_db": {"direct": [-10], "first_hop": [[0, 0]],
                "second_hop": [[20, 20]], "own": [[10, 5]]}}

    Example: relaylab match markets.jsonl --algorithm proxy --explain
    """
    from ...results.explain.narration import narrate
    from ..files.matching import match

    for result in match(file, algorithm, rates=rates, settings=settings or (), seed=seed, explain=explain):
        if as_json:
            print_json(result.to_json())
        else:
            print("\n".join(narrate(result)))


def report_command(
    runs: Annotated[
        list[Path], typer.Argument(metavar="RUN...", help="Run folders, or that of one sweep or link test.")
    ],
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="By default the run's report.html, or for several a new comparison.html."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Write one self-contained page about a run, or several side by side, and its figures as PDF and SVG.

    Example: relaylab report runs/paper runs/proxy --out comparison.html
    """
    from ...report.writing import figure_folder
    from ..reporting import write_report

    page, verdict = write_report(runs, out)
    if as_json:
        print_json({"report": str(page), "figures": str(figure_folder(page)), "verdict": verdict})
    else:
        console().out(*verdict, f"Wrote {page}, and its figures to {figure_folder(page)}", sep="\n")
