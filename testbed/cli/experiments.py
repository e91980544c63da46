"""The commands that make results: ``run``, ``replay``, ``sweep``, ``link`` and ``reproduce``."""

import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any, cast

import typer

from ...common.errors import InputError
from .common import (
    Apart,
    Bands,
    Code,
    Columns,
    Details,
    Epochs,
    Files,
    Json,
    LabOption,
    MeasuredFading,
    NoiseDbm,
    Out,
    Ports,
    Primaries,
    PrimaryOffset,
    Record,
    SamplesPerSymbol,
    ScenarioArgument,
    ScenarioOption,
    Secondaries,
    SecondaryOffset,
    Seed,
    Settings,
    StepS,
    Transmit,
    TxDbm,
    cast_from,
    complain,
    console,
    print_json,
    progress,
)


def run_command(
    scenario: ScenarioArgument = None,
    settings: Settings = None,
    seed: Seed = None,
    epochs: Epochs = None,
    out: Out = None,
    level: Annotated[
        str, typer.Option(metavar="packet|radio", help="Draw each packet's fate, which is quick; or make the samples.")
    ] = "radio",
    lab: LabOption = None,
    transmit: Transmit = False,
    record: Record = False,
    live: Annotated[bool, typer.Option("--live", help="Show the run on a page at 127.0.0.1.")] = False,
    port: Annotated[int, typer.Option(metavar="N", min=0, max=65535, help="For --live; by default a free one.")] = 0,
    code: Code = False,
    files: Files = False,
    ports: Ports = False,
    details: Details = False,
    as_json: Json = False,
) -> None:
    """Run an experiment: sound, negotiate, relay and deliver.

    It is simulated unless --lab is given. Shipped scenarios: default, paper, pluto-like, classroom, small, doppler,
    equal-power.

    Example: relaylab run pluto-like --epochs 5 --set market.algorithm=proxy
    """
    if lab:
        from ...lab.node.children import load_ahead

        load_ahead()
    from ...scenario.loading import load_scenario

    # A mistake in the scenario is answered before the radio code loads.
    load_scenario(scenario, settings or (), seed=seed, epochs=epochs)

    from ...report.live import LivePage
    from ..running import run
    from .table import print_result

    with ExitStack() as stack:
        page = stack.enter_context(LivePage(port)) if live else None
        if page:
            print(f"Watch it at {page.url}", file=sys.stderr, flush=True)
        result = run(
            scenario,
            settings or (),
            level=cast(Any, level.lower()),
            seed=seed,
            epochs=epochs,
            out=out,
            lab=lab,
            transmit=transmit,
            record=record,
            live=page,
            code=code,
            files=files,
            ports=ports,
            progress=stack.enter_context(progress("epochs")),
        )
    print_result(result, as_json, details)


def replay_command(
    context: typer.Context,
    path: Annotated[Path, typer.Argument(metavar="PATH", help="A run folder or a link capture.")],
    level: Annotated[
        str | None,
        typer.Option(
            metavar="model|packet|radio|iq",
            help="Straight to matching; with packets' fates drawn; through simulated radios; or a recorded run's "
            "receivers on its own samples. By default iq if there is a recording, and otherwise radio.",
        ),
    ] = None,
    scenario: ScenarioOption = None,
    settings: Settings = None,
    seed: Seed = None,
    epochs: Epochs = None,
    out: Out = None,
    record: Record = False,
    primary: Primaries = None,
    secondary: Secondaries = None,
    band: Bands = None,
    column: Columns = None,
    noise_dbm: NoiseDbm = -95,
    tx_dbm: TxDbm = 0,
    apart: Apart = None,
    step_s: StepS = None,
    primary_offset_db: PrimaryOffset = 0,
    secondary_offset_db: SecondaryOffset = 0,
    samples_per_symbol: SamplesPerSymbol = 1,
    measured_fading: MeasuredFading = False,
    code: Code = False,
    files: Files = False,
    ports: Ports = False,
    details: Details = False,
    as_json: Json = False,
) -> None:
    """Replay a run or a link capture through the same nodes.

    Example: relaylab replay links.csv --level model --primary roof,hall --secondary lab,door
    """
    from ..replays.command import replay
    from .table import print_result

    options: dict[str, Any] = {"level": level and level.lower(), "cast": cast_from(context.params)}
    with progress("epochs") as advance:
        options |= {"seed": seed, "epochs": epochs, "out": out, "record": record, "progress": advance}
        result = replay(path, settings or (), scenario=scenario, code=code, files=files, ports=ports, **options)
    print_result(result, as_json, details)


def sweep_command(
    context: typer.Context,
    scenario: ScenarioArgument = None,
    over: Annotated[
        list[str] | None, typer.Option(metavar="KEY=A,B,C", help="A scenario key and its values. Repeat for a grid.")
    ] = None,
    level: Annotated[
        str | None,
        typer.Option(
            metavar="model|packet|radio",
            help="Matching alone; whole runs with packets' fates drawn; or on samples. "
            "By default model, if all keys allow, and otherwise radio.",
        ),
    ] = None,
    runs: Annotated[
        int | None, typer.Option(metavar="N", help="Runs at each point; by default 20, and 5 at radio level.")
    ] = None,
    epochs: Annotated[
        int | None, typer.Option(metavar="N", help="Epochs in each run; by default 500 at model level.")
    ] = None,
    settings: Settings = None,
    seed: Seed = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="A new folder, or that of this sweep to resume or extend it.")
    ] = None,
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="Local cores to use; by default all that it may use.")
    ] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="A dask.distributed scheduler.")] = None,
    outage_rate: Annotated[float, typer.Option(metavar="BITS", help="Outage is fewer bits a symbol than this.")] = 0.1,
    lab: LabOption = None,
    transmit: Transmit = False,
    capture: Annotated[Path | None, typer.Option(metavar="FILE", help="Take the links from this capture.")] = None,
    primary: Primaries = None,
    secondary: Secondaries = None,
    band: Bands = None,
    column: Columns = None,
    noise_dbm: NoiseDbm = -95,
    tx_dbm: TxDbm = 0,
    apart: Apart = None,
    step_s: StepS = None,
    primary_offset_db: PrimaryOffset = 0,
    secondary_offset_db: SecondaryOffset = 0,
    samples_per_symbol: SamplesPerSymbol = 1,
    measured_fading: MeasuredFading = False,
    code: Code = False,
    files: Files = False,
    ports: Ports = False,
    details: Details = False,
    as_json: Json = False,
) -> None:
    """Run a grid of settings on the same channel draws, with confidence intervals.

    Example: relaylab sweep --over network.secondaries=2,6,10 --over market.algorithm=paper,proxy,central
    """
    from ..sweeps.command import sweep
    from .table import print_sweep

    passed = ("runs", "epochs", "seed", "out", "workers", "scheduler", "outage_rate", "lab", "transmit", "capture")
    options: dict[str, Any] = {name: context.params[name] for name in (*passed, "code", "files", "ports")}
    try:
        with progress("runs") as advance:
            options |= {"level": level and level.lower(), "cast": cast_from(context.params), "progress": advance}
            result = sweep(scenario, over or (), settings or (), **options)
    except KeyboardInterrupt as stop:
        for note in getattr(stop, "__notes__", ()):
            complain(note)
        raise
    if as_json:
        print_json(result.to_json())
        return
    print_sweep(result, details)


def link_command(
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
    details: Details = False,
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

    from ..link_test.command import link
    from ..link_test.page import HEADINGS, conclusion, conditions, losses_table, rows_of
    from .table import print_screen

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
    table = (list[str](HEADINGS), rows_of(result), "") if details else losses_table(result)
    print_screen([conclusion(result), conditions(result)], table, result.notes, result.folder, details)


def reproduce_command(
    out: Out = None,
    markets: Annotated[int, typer.Option(metavar="N", help="Markets for each point.")] = 20_000,
    seed: Seed = None,
    workers: Annotated[int | None, typer.Option(metavar="N", help="Cores to use; by default all.")] = None,
    as_json: Json = False,
) -> None:
    """Redraw the paper's Figures 2 to 7, and test its claims.

    A claim that does not hold is a finding, not a failure: the exit code is still 0.

    Example: relaylab reproduce --out paper
    """
    from rich.table import Table

    from ..paper.command import reproduce

    with progress("Reproducing") as advance:
        result = reproduce(out, markets=markets, seed=seed or 0, workers=workers, progress=advance)
    if as_json:
        print_json(result.to_json())
        return
    table = Table("Source", "Claim", "Our result", "Holds if", "Holds", box=None)
    for claim in result.claims:
        table.add_row(claim.source, claim.claim, claim.result, claim.test, "yes" if claim.holds else "NO")
    console().print(table)
    print(f"\nModelled, {result.markets:,} markets a point. Figures, data and counterexamples are in {result.folder}")
