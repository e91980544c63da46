"""``sweep``: plans the runs, skips those that are done, and stores each as it ends."""

import hashlib
import os
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import asdict
from itertools import product
from typing import Literal, get_args

from ...channels.model_level import is_priced, model_level_notes, radio_keys, setting_of
from ...channels.remarks import MODEL_KEYS, channel_remarks
from ...channels.role_assignment import Cast, cast_capture
from ...common.errors import InputError, RunError
from ...common.logs import STATUS, Progress
from ...common.processes import usable_cores
from ...nodes.pricing import formula_rates
from ...results.grid import Grid, Over, parse_grid, points_of
from ...results.store import COMPLETE
from ...results.sweep import SweepResult, load_sweep, read_done, write_csv
from ...scenario.consent import Consent, check_consent, keep_code, kept_code
from ...scenario.keys import Scenario, named_code
from ...scenario.loading import ScenarioSource, Settings, given_keys, load_scenario, parse_settings
from ..packets.world import LABEL, packet_level_notes, sample_keys
from .cluster import run_on_cluster
from .folder import SweepFolder
from .pools import Outcomes, run_locally
from .trials import (
    Trial,
    baseline_owners,
    check_trial,
    digests_of,
    follows_leases,
    in_the_script,
    relay_power,
    seed_of,
    stretch_of,
)

Level = Literal["model", "packet", "radio"]

MAX_RUNS = 200_000
_CHANNEL_KEYS = [f"channel.{key}" for key in ("fading", *MODEL_KEYS)]
_MODEL_RUNS, _MODEL_EPOCHS, _RADIO_RUNS = 20, 500, 5
_USUAL_OUTAGE_RATE, _MOST_OUTAGE_RATE = 0.1, 50


def _needs_processes(scenarios: list[Scenario], level: str, workers: int) -> bool:
    """A user's code may end its process, so even one worker is apart, unless it would run the calling script again."""
    users_code = any(map(named_code, scenarios))
    if workers > 1:
        # Of the modem's prices, only those of amplifying are worked out without the GIL.
        in_python = any(one.market.rates == "modem" and one.relay.protocol != "af" for one in scenarios)
        return users_code or level != "model" or in_python
    return users_code and not any(map(in_the_script, scenarios))


def _kept(folder: SweepFolder, total: int) -> str:
    kept = f"{len(read_done(folder.path)):,} of {total:,} runs are kept"
    return f"{kept}, and the same command with --out {folder.path} resumes"


def _level(asked: Level | None, scenarios: Sequence[Scenario], grid: Grid, captured: bool) -> tuple[Level, list[str]]:
    """The level, and what to say of it."""
    swept = given_keys(grid)
    if asked == "packet":
        if same := [key for one in scenarios for key in sample_keys(one) if key in swept and key != "relay.protocol"]:
            raise InputError(f"{same[0]} has no meaning at packet level; use --level radio")
        return asked, packet_level_notes(scenarios)
    keys = {key: one for one in scenarios for key in radio_keys(one, captured)} if asked != "radio" else {}
    if not keys:
        return asked or "model", []
    if asked is None:
        named = ", ".join(setting_of(key, one) for key, one in keys.items())
        # They take far longer, so this is said at once too.
        STATUS.info("%s", note := f"These are whole runs, because model level cannot honour {named}.")
        return "radio", [note]
    for key, one in keys.items():
        # Its points would all be the same.
        if not is_priced(key, one) and any(f"{x}.".startswith(f"{key}.") for x in swept):
            raise InputError(f"{setting_of(key, one)} has no meaning at model level; use --level radio")
    return asked, model_level_notes(scenarios, captured)


def _follow(outcomes: Outcomes, folder: SweepFolder, total: int, progress: Progress) -> None:
    """Waits for the runs. If they stop early, it says what is kept."""
    try:
        with closing(outcomes):
            progress(len(folder.done), total)
            for number, _ in enumerate(outcomes, len(folder.done) + 1):
                progress(number, total)
    except KeyboardInterrupt as stop:
        if not (folder.was_complete and (folder.path / "results.csv").exists()):
            write_csv(load_sweep(folder.path))
        stop.add_note(f"stopped; {_kept(folder, total)}")
        raise
    except RunError as error:
        raise RunError(f"{error}; {_kept(folder, total)}") from error


def sweep(
    scenario: ScenarioSource = None,
    over: Over = (),
    settings: Settings = (),
    *,
    level: Level | None = None,
    runs: int | None = None,
    epochs: int | None = None,
    seed: int | None = None,
    out: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    outage_rate: float = 0.1,
    lab: str | os.PathLike[str] | None = None,
    transmit: bool = False,
    capture: str | os.PathLike[str] | None = None,
    cast: Cast | None = None,
    progress: Progress | None = None,
    code: bool = False,
    files: bool = False,
    ports: bool = False,
) -> SweepResult:
    """Makes ``runs`` runs at each point of the grid ``over``, such as ``{"market.algorithm": ["paper", "proxy"]}``.

    Run n has the same seed at every point. Calling again with the same ``out`` resumes, or with more ``runs`` extends.
    The numbers do not depend on ``workers`` or ``scheduler``. Ctrl-C ends the workers, and keeps the runs that have
    finished. ``level`` is by default "model" if that honours every key, and otherwise "radio".
    ``code``, ``files`` and ``ports`` are as in ``run``.
    """
    settings = parse_settings(settings)
    base = load_scenario(scenario, settings, seed=seed, epochs=epochs)
    epochs = base.epochs if epochs is not None or "epochs" in settings else None
    grid = parse_grid(over or base.sweep)
    points, workers = points_of(grid), usable_cores() if workers is None else workers
    # A folder's own grid may name code too, and it overrides the user's settings.
    own = given_keys(settings)
    uses = [(load_scenario(base, one), own | given_keys(one) if over else own - given_keys(one)) for one in points]
    check_consent(scenario, uses, Consent(code, files, ports))
    points = [point | kept_code(scenario, *use) for point, use in zip(points, uses, strict=True)]
    if capture:
        # The search for a cast runs the scenario itself.
        check_consent(scenario, [(base, own)], Consent(code, files, ports))
        base = load_scenario(base, kept_code(scenario, base, own))
    refusals = {
        f"--level should be model, packet or radio, not {level}": level not in (None, *get_args(Level)),
        f"--lab has no meaning at {level} level; use --level radio": level in ("model", "packet") and lab,
        "--lab runs on its radios, so it goes with neither --scheduler nor --capture": lab and (scheduler or capture),
        "--transmit needs --lab FILE": transmit and not lab,
        "a cast, offsets and bands need --capture FILE": cast not in (None, Cast()) and not capture,
        "--capture fixes the network and the fading; sweep other keys": capture
        and any(key.lower().startswith(("network.", "epochs", *_CHANNEL_KEYS)) for key in grid),
        "--workers and --runs should be 1 or more": workers < 1 or (runs is not None and runs < 1),
        f"--outage-rate should be from 0 to {_MOST_OUTAGE_RATE} bits a symbol": not 0
        <= outage_rate
        <= _MOST_OUTAGE_RATE,
        "--outage-rate and scoring.outage_bps both state the outage rate; give one": outage_rate != _USUAL_OUTAGE_RATE
        and level != "model"
        and (base.scoring.outage_bps is not None or "scoring.outage_bps" in map(str.lower, grid)),
    }
    if refused := [message for message, applies in refusals.items() if applies]:
        raise InputError(refused[0])
    links = cast_capture(capture, base, cast, formula_rates) if capture else None
    if (
        links
        and links.paths
        and {"air.symbol_rate", "air.band_spacing_hz", "air.carrier_hz"} & set(map(str.lower, grid))
    ):
        raise InputError("the bands decide which SNRs a capture of paths gives; make a sweep for each, with --set")
    base = links.scenario if links else base
    level, notes = _level(
        level or ("radio" if lab else None), [load_scenario(base, one) for one in points], grid, bool(links)
    )
    runs = runs or (_RADIO_RUNS if level == "radio" else _MODEL_RUNS)
    if level == "model" and epochs is None:
        if base.epochs != Scenario().epochs and not links:
            notes.append(
                f"The scenario's epochs is not used: a run has {_MODEL_EPOCHS} markets, unless --epochs is given."
            )
        base = load_scenario(base, epochs=_MODEL_EPOCHS)
    if links:
        runs = min(runs, len(links.times))
        notes += [*links.notes, f"Each of the {runs} runs is a stretch of consecutive snapshots."]
    if (total := (len(points) + bool(lab)) * runs) > MAX_RUNS:
        raise InputError(f"this sweep has {total:,} runs, and the limit is {MAX_RUNS:,}; use fewer points or --runs")
    scenarios = [load_scenario(base, point) for point in points]
    for one in scenarios:
        check_trial(one, level, bool(lab) or (workers == 1 and not scheduler))
    notes += dict.fromkeys(remark for one in scenarios for remark in channel_remarks(one, captured=bool(links)))
    powers = dict.fromkeys(relay_power(one, links) for one in scenarios if not lab)
    notes += [f"There is no baseline at equal energy where {why}." for why in powers if isinstance(why, str)]
    if not lab and any(follows_leases(one, links) for one in scenarios):
        notes.append("Where τ or power differs by pair, equal energy is the mean over each run's own leases.")
    owners = baseline_owners(scenarios, links) if level != "model" and not lab else []
    digests, campaign = [digests_of(one) for one in scenarios], None
    if lab:
        from .campaign import Campaign

        campaign = Campaign(lab, transmit, base, [settings | point for point in points], outage_rate)

    # These only choose the readings, which the digest covers.
    covered = ("columns", "tx_dbm", "apart") + ("step_s",) * (not links or not links.paths)
    cast_used = links and {key: value for key, value in asdict(links.cast).items() if key not in covered}
    definition = {
        "grid": grid,
        "order of keys": list(grid),
        "level": level,
        "runs": runs,
        "epochs": epochs,
        "scenario": base.model_dump(mode="json"),
        "code": digests,
        "outage_rate": outage_rate,
        "lab": lab and str(lab),
        "capture": links and {"sha256": hashlib.sha256(links.snr_db.tobytes()).hexdigest(), "cast": cast_used},
    }
    world = ("replayed links, " if links else "") + {"model": "modelled", "packet": LABEL, "radio": "simulated"}[level]
    about = {"world": "campaign" if campaign else world, "notes": notes, "baselines_from": owners}
    with SweepFolder(out, definition, base, **about) as folder:
        for one in scenarios:
            keep_code(one, folder.path)

        def trials() -> Iterator[Trial]:
            for run, point in product(range(runs), range(len(points))):
                if (point, run) not in folder.done:
                    one = scenarios[point].model_copy(update={"seed": seed_of(scenarios[point].seed, run)})
                    block = stretch_of(links, one, run, runs, epochs) if links else None
                    one, owns = block.scenario if block else one, not owners or owners[point] == point
                    yield Trial(point, run, level, one, digests[point], outage_rate, block, owns)

        if campaign:
            outcomes = campaign.run(folder.path, runs, lambda run: seed_of(base.seed, run), folder.done, folder.keep)
        elif scheduler:
            outcomes = run_on_cluster(trials(), scheduler, folder.keep)
        else:
            workers = min(workers, total - len(folder.done))
            outcomes = run_locally(trials(), workers, _needs_processes(scenarios, level, workers), folder.keep)
        try:
            _follow(outcomes, folder, total, progress or (lambda done, total: None))
        finally:
            if campaign and campaign.found_world:
                folder.update(world=campaign.found_world)
        folder.update(status=COMPLETE)

        from ...report.writing import write_page

        result = load_sweep(folder.path)
        write_csv(result)
        write_page([folder.path], None)
    return result
