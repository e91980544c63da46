"""``relaylab doctor``."""

from typing import Annotated

import typer

from .common import Json, LabArgument, ScenarioOption, Settings, Transmit, console, print_json, progress


def command(
    lab: LabArgument,
    transmit: Transmit = False,
    level: Annotated[bool, typer.Option("--level", help="Level the gains, and write the calibration file.")] = False,
    want_db: Annotated[
        float | None, typer.Option(metavar="DB", help="Level every link to this SNR, not to the scenario's.")
    ] = None,
    scenario: ScenarioOption = None,
    settings: Settings = None,
    as_json: Json = False,
) -> None:
    """Check a lab, from its libraries to its links, and say what to change.

    Without --transmit the radios only listen. The exit code is 1 if a fault was found.

    Example: relaylab doctor lab.toml --transmit
    """
    from rich import box
    from rich.table import Table

    from ..worlds.lab.doctor.checkup import doctor

    with progress("links") as advance:
        checkup = doctor(
            lab, scenario, settings or (), transmit=transmit, level=level, want_db=want_db, progress=advance
        )
    if as_json:
        print_json(checkup.to_json())
        raise typer.Exit(not checkup.ok)
    out = console()
    for band in sorted({link.band for link in checkup.links}):
        cells = {
            (link.tx, link.rx): "unheard" if link.snr_db is None else f"{link.uncapped_snr_db:.1f}"
            for link in checkup.links
            if link.band == band
        }
        table = Table("from \\ to", *checkup.radios, title=f"Measured SNR on band {band}, dB", box=box.SIMPLE_HEAD)
        for tx in checkup.radios:
            table.add_row(tx, *(cells.get((tx, rx), "") for rx in checkup.radios))
        out.print(table)
    findings = Table.grid(padding=(0, 2))
    for finding in checkup.findings:
        style = {"ok": None, "warning": "yellow", "fault": "red"}[finding.level]
        findings.add_row(finding.level, finding.topic, finding.text, style=style)
    out.print(findings)
    raise typer.Exit(not checkup.ok)
