from typing import Annotated

import typer

from .common import Json, Seed, Settings, print_json


def command(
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
    from ..studies.matches import match
    from ..studies.narration import narrate

    for result in match(file, algorithm, rates=rates, settings=settings or (), seed=seed, explain=explain):
        if as_json:
            print_json(result.to_json())
        else:
            print("\n".join(narrate(result)))
