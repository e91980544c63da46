"""The commands for radios: ``doctor``, ``sound``, ``node``, ``keys`` and ``virtual-lab``."""

import sys
import time
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from ...common.errors import InputError
from .common import (
    Json,
    LabArgument,
    ScenarioArgument,
    ScenarioOption,
    Seed,
    Settings,
    Transmit,
    console,
    print_json,
    progress,
)


def doctor_command(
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

    from ...lab.doctor.checkup import doctor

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


def sound_command(
    lab: LabArgument,
    transmit: Transmit = False,
    out: Annotated[
        Path, typer.Option(metavar="FILE", help="The link capture to write. An .npz gets its paths.")
    ] = Path("links.csv"),
    append: Annotated[bool, typer.Option("--append", help="Add to an earlier survey.")] = False,
    name: Annotated[
        list[str] | None, typer.Option(metavar="RADIO=PLACE", help="Name a radio by where it stands now. Repeatable.")
    ] = None,
    rounds: Annotated[int, typer.Option(metavar="N", help="How many times to measure each link.")] = 1,
    bands: Annotated[int | None, typer.Option(metavar="N", help="By default one for each primary.")] = None,
    scenario: ScenarioOption = None,
    as_json: Json = False,
) -> None:
    """Survey all links among a lab's radios into a link capture.

    Example: relaylab sound lab.toml --transmit --append --name one=roof --name two=hall
    """
    from ...lab.doctor.sounding import sound

    if odd := [text for text in name or () if "=" not in text]:
        raise InputError(f"--name {odd[0]}: write it as RADIO=PLACE")
    options: dict[str, Any] = {"rounds": rounds, "bands": bands, "names": dict(n.split("=", 1) for n in name or ())}
    with progress("senders") as advance:
        rows = sound(lab, out, transmit=transmit, append=append, scenario=scenario, progress=advance, **options)
    if as_json:
        print_json({"capture": str(out), "links": [asdict(row) for row in rows]})
    else:
        print(f"Wrote {len(rows)} readings to {out}; {sum(row.snr_db is None for row in rows)} links were not heard.")


def node_command(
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
    from ...lab.node.server import serve_node

    with suppress(KeyboardInterrupt):
        serve_node(lab, host, transmit=transmit, code=code or (), say=lambda text: print(text, file=sys.stderr))


def keys_command(lab: LabArgument, as_json: Json = False) -> None:
    """Make the CURVE keys and the allow-list for a lab with several hosts. Existing keys are kept.

    Example: relaylab keys two-hosts.toml
    """
    from ...lab.files.keys import make_keys

    needs = {holder: list(map(str, paths)) for holder, paths in make_keys(lab).items()}
    if as_json:
        print_json(needs)
        return
    for holder, paths in needs.items():
        print(f"{holder} needs, in the same place beside its lab file: {', '.join(paths)}")


def virtual_lab_command(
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
    from ...lab.virtual import virtual_lab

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
