"""``relaylab sound``."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from ..errors import InputError
from .common import Json, LabArgument, ScenarioOption, Transmit, print_json, progress


def command(
    lab: LabArgument,
    transmit: Transmit = False,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The link capture to write.")] = Path("links.csv"),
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
    from ..worlds.lab.doctor.sounding import sound

    if odd := [text for text in name or () if "=" not in text]:
        raise InputError(f"--name {odd[0]}: write it as RADIO=PLACE")
    options: dict[str, Any] = {"rounds": rounds, "bands": bands, "names": dict(n.split("=", 1) for n in name or ())}
    with progress("senders") as advance:
        rows = sound(lab, out, transmit=transmit, append=append, scenario=scenario, progress=advance, **options)
    if as_json:
        print_json({"capture": str(out), "links": [asdict(row) for row in rows]})
    else:
        print(f"Wrote {len(rows)} readings to {out}; {sum(row.snr_db is None for row in rows)} links were not heard.")
