"""``relaylab link``."""

from typing import Annotated, Any

import typer

from ..errors import InputError
from .common import Json, LabOption, Out, ScenarioOption, Seed, Settings, Transmit, console, print_json, progress


def command(
    protocol: Annotated[
        str, typer.Option(metavar="A,B,…", help="direct, a built-in way of relaying, or file.py:Class.")
    ] = "direct,af,df",
    rate: Annotated[
        str | None, typer.Option(metavar="NAME", help="The source's rate; by default modem.rate, or qpsk-1/2.")
    ] = None,
    snr_db: Annotated[str, typer.Option(metavar="A,B,…", help="Mean Es/N0 of every link.")] = "0,5,10,15,20",
    packets: Annotated[int, typer.Option(metavar="N", help="Packets for each point.")] = 1000,
    packet_bytes: Annotated[int | None, typer.Option(metavar="N", help="A packet's payload; by default 64.")] = None,
    offset_db: Annotated[
        list[str] | None,
        typer.Option(metavar="LINK=DB", help="Move the mean of direct, first_hop or second_hop. Repeatable."),
    ] = None,
    scenario: ScenarioOption = None,
    settings: Settings = None,
    seed: Seed = None,
    out: Out = None,
    lab: LabOption = None,
    transmit: Transmit = False,
    as_json: Json = False,
) -> None:
    """Measure error rates against SNR at a fixed rate, and plot them over the theory.

    One source, relay and destination, with no market. Each packet has a new Rayleigh fade, unless --set changes the
    channel. It is simulated unless --lab is given. Ctrl-C keeps the points that are finished.

    Example: relaylab link --protocol direct,af,df --rate qpsk-1/2 --snr-db 0,5,10 --packets 500
    """
    pairs = [part for text in offset_db or () for part in text.split(",")]
    if odd := [text for text in pairs if "=" not in text]:
        raise InputError(f"--offset-db {odd[0]}: write it as LINK=DB, such as direct=-10")
    offsets: Any = dict(text.split("=", 1) for text in pairs)

    from rich import box
    from rich.table import Column, Table

    from ..commands.linking import link
    from ..pages.link_page import HEADINGS, conditions, rows_of

    with progress("packets") as advance:
        result = link(
            protocol,
            snr_db,
            rate=rate,
            packets=packets,
            packet_bytes=packet_bytes,
            offsets_db=offsets,
            scenario=scenario,
            settings=settings or (),
            seed=seed,
            out=out,
            lab=lab,
            transmit=transmit,
            progress=advance,
        )
    if as_json:
        print_json(result.to_json())
        return
    table = Table(HEADINGS[0], *(Column(heading, justify="right") for heading in HEADINGS[1:]), box=box.SIMPLE_HEAD)
    for row in rows_of(result):
        table.add_row(*row)
    console().print(table)
    console().out(conditions(result), *result.notes, f"The report is {result.folder / 'report.html'}", sep="\n")
