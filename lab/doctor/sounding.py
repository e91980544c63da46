"""``sound``: every link among a lab's radios, into a link capture."""

import os
import time
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path

from ...common.errors import InputError
from ...common.logs import Progress
from ...estimation import LinkRow, LinkWriter
from ...estimation.captures.path_files import PathWriter, is_for_paths
from ...scenario.consent import load_as_data
from ...scenario.loading import ScenarioSource
from ..virtual import check_transmit, open_lab
from .survey import Survey

MAX_ROUNDS = 100_000


def sound(
    lab: str | os.PathLike[str],
    out: str | os.PathLike[str] = "links.csv",
    *,
    transmit: bool = False,
    append: bool = False,
    rounds: int = 1,
    bands: int | None = None,
    names: Mapping[str, str] | None = None,
    scenario: ScenarioSource = None,
    progress: Progress | None = None,
) -> list[LinkRow]:
    """Measures each link ``rounds`` times on ``bands`` bands, by default one for each primary.

    ``names`` gives radios the names of the places where they stand, so that moved radios add new nodes. An ``out``
    that ends in .npz gets the paths that were fitted.
    """
    chosen, names, out = load_as_data(scenario), dict(names or {}), Path(out)
    if not 1 <= rounds <= MAX_ROUNDS or (bands is not None and not 1 <= bands <= 16):
        raise InputError(f"--rounds should be from 1 to {MAX_ROUNDS:,}, and --bands from 1 to 16")
    if out.exists() and not append:
        raise InputError(f"{out} exists; add to it with --append, or give --out another name")
    if not out.parent.is_dir():
        raise InputError(f"{out} is in a folder that does not exist")
    if out.exists() and not is_for_paths(out):
        # Refuses a file with other columns before anything is sent.
        LinkWriter(out, append=True).close()
    with open_lab(lab, chosen) as setup:
        check_transmit(lab, transmit)
        radios = setup.file.radios
        if unknown := set(names) - set(radios):
            raise InputError(f"--name: {setup.path} has no radio {min(unknown)}; it has {', '.join(radios)}")
        names = {radio: names.get(radio, radio).strip() for radio in radios}
        if len(radios) < 2 or len(set(names.values()) - {""}) < len(radios):
            raise InputError(f"a survey needs two or more radios in {setup.path}, each with a name of its own")
        if not any(setup.driver(radio).can_transmit for radio in radios):
            raise InputError(f"a survey needs a radio that transmits, and those of {setup.path} can only receive")
        fitted = setup.fit(chosen)
        bands = bands or fitted.network.primaries
        network = type(fitted.network)(primaries=bands, secondaries=0)
        rows: list[LinkRow] = []
        survey = Survey(setup, fitted.model_copy(update={"network": network}), True)
        paths = PathWriter(out, fitted.air.symbol_rate) if is_for_paths(out) else None
        with survey, ExitStack() as closing:
            table = None if paths else closing.enter_context(LinkWriter(out, append=True))
            closing.callback(lambda: paths and paths.write())
            for done in range(rounds):
                now = round(time.time(), 3)
                found = survey.links(
                    range(bands), progress and (lambda n, of, k=done: progress(k * of + n, rounds * of))
                )
                fresh = [LinkRow(now, names[r.tx], names[r.rx], r.band, r.snr_db, None, r.std_db) for r in found]
                if table:
                    table.write(fresh)
                elif paths:
                    for row, r in zip(fresh, found, strict=True):
                        paths.add(row, survey.paths[r.tx, r.rx, r.band])
                    # The whole file is written again, so ever more rarely.
                    if done & (done + 1) == 0:
                        paths.write()
                rows += fresh
    return rows
