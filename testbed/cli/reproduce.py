from typing import Annotated

import typer

from .common import Json, Out, Seed, console, print_json, progress


def command(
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

    from ..studies.reproduction import reproduce

    with progress("Reproducing") as advance:
        result = reproduce(out, markets=markets, seed=seed or 0, workers=workers, progress=advance)
    if as_json:
        print_json(result.to_json())
        return
    table = Table("Source", "Claim", "Our result", "Holds if", "Holds", box=None)
    for claim in result.claims:
        table.add_row(claim.source, claim.claim, claim.result, claim.test, "yes" if claim.holds else "NO")
    console().print(table)
    print(f"\nModelled, {result.markets:,} markets a point. The figures and their data are in {result.folder}")
