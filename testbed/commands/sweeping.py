"""``sweep``: plans the runs, skips those that are done, and stores each as it ends."""

import hashlib
import os
from collections.abc import Iterator
from dataclasses import asdict
from typing import Literal

from ..channels.casting import Cast, cast_capture
from ..channels.remarks import MODEL_KEYS, channel_remarks
from ..config.loading import ScenarioSource, Settings, load_scenario, parse_settings
from ..config.scenario import Scenario, named_code
from ..errors import InputError, RunError
from ..progress import Progress
from ..results.store import COMPLETE
from ..sweeps.cluster import run_on_cluster
from ..sweeps.folder import SweepFolder, newer_keys
from ..sweeps.grid import Over, needs_radios, parse_grid, points_of
from ..sweeps.pools import run_locally
from ..sweeps.results import SweepResult, load_sweep, read_done, write_csv
from ..sweeps.trials import Trial, check_trial, digests_of, in_the_script, seed_of, stretch_of

MAX_RUNS = 200_000
_CHANNEL_KEYS = [f"channel.{key}" for key in ("fading", *MODEL_KEYS)]
_MODEL_RUNS, _MODEL_EPOCHS, _RADIO_RUNS = 20, 500, 5
_USUAL_OUTAGE_RATE, _MOST_OUTAGE_RATE = 0.1, 50


def _needs_processes(scenarios: list[Scenario], level: str, workers: int) -> bool:
    """A user's code may end its process, so even one worker is apart, unless it would run the calling script again."""
    users_code = any(map(named_code, scenarios))
    if workers > 1:
        return users_code or level == "radio"
    return users_code and not any(map(in_the_script, scenarios))


def _kept(folder: SweepFolder, total: int) -> str:
    kept = f"{len(read_done(folder.path)):,} of {total:,} runs are kept"
    return f"{kept}, and the same command with --out {folder.path} resumes"


def sweep(
    scenario: ScenarioSource = None,
    over: Over = (),
    settings: Settings = (),
    *,
    level: Literal["model", "radio"] | None = None,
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
) -> SweepResult:
    """Makes ``runs`` runs at each point of the grid ``over``, such as ``{"market.algorithm": ["paper", "proxy"]}``.

    Run n has the same seed at every point. Calling again with the same ``out`` resumes. The numbers do not
    depend on ``workers`` or ``scheduler``. Ctrl-C ends the workers, and keeps the runs that have finished.
    """
    settings = parse_settings(settings)
    base = load_scenario(scenario, newer_keys(out) | settings, seed=seed, epochs=epochs)
    epochs = base.epochs if epochs is not None or "epochs" in settings else None
    grid = parse_grid(over or base.sweep)
    radio_key = needs_radios(grid, base.market.rates == "modem" or "modem" in grid.get("market.rates", ()))
    radio_key = radio_key or ("a delay line" if base.channel.taps() and not capture else None)
    level = level or ("radio" if lab or radio_key or base.events or base.traffic or base.behaviour else "model")
    workers = (os.cpu_count() or 1) if workers is None else workers
    refusals = {
        f"--level should be model or radio, not {level}": level not in ("model", "radio"),
        f"{radio_key or '--lab'} has no meaning at model level; use --level radio": level == "model"
        and (radio_key or lab),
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
        and level == "radio"
        and (base.scoring.outage_bps is not None or "scoring.outage_bps" in map(str.lower, grid)),
    }
    if refused := [message for message, applies in refusals.items() if applies]:
        raise InputError(refused[0])
    runs = runs or (_MODEL_RUNS if level == "model" else _RADIO_RUNS)
    if level == "model" and epochs is None:
        base = load_scenario(base, epochs=_MODEL_EPOCHS)
    links, notes = cast_capture(capture, base, cast) if capture else None, []
    if links:
        base, runs = links.scenario, min(runs, len(links.times))
        notes = [*links.notes, f"Each of the {runs} runs is a stretch of consecutive snapshots."]
    points = points_of(grid)
    if (total := (len(points) + bool(lab)) * runs) > MAX_RUNS:
        raise InputError(f"this sweep has {total:,} runs, and the limit is {MAX_RUNS:,}; use fewer points or --runs")
    scenarios = [load_scenario(base, point) for point in points]
    for one in scenarios:
        check_trial(one, level, bool(lab) or (workers == 1 and not scheduler))
    notes += dict.fromkeys(remark for one in scenarios for remark in channel_remarks(one, captured=bool(links)))
    digests, campaign = [digests_of(one) for one in scenarios], None
    if lab:
        from ..sweeps.campaign import Campaign

        campaign = Campaign(lab, transmit, base, [settings | point for point in points], outage_rate)

    # The columns only choose the readings, which the digest covers.
    cast_used = links and {key: value for key, value in asdict(links.cast).items() if key != "columns"}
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
    world = ("replayed links, " if links else "") + ("modelled" if level == "model" else "simulated")
    folder = SweepFolder(out, definition, base, "campaign" if campaign else world, notes)
    done = folder.done

    def trials() -> Iterator[Trial]:
        for run, point in (
            (run, point) for run in range(runs) for point in range(len(points)) if (point, run) not in done
        ):
            one = scenarios[point].model_copy(update={"seed": seed_of(scenarios[point].seed, run)})
            block = stretch_of(links, one, run, runs, epochs) if links else None
            yield Trial(point, run, level, block.scenario if block else one, digests[point], outage_rate, block)

    if campaign:
        outcomes = campaign.run(folder.path, runs, lambda run: seed_of(base.seed, run), done)
    elif scheduler:
        outcomes = run_on_cluster(trials(), scheduler)
    else:
        workers = min(workers, total - len(done))
        outcomes = run_locally(trials(), workers, _needs_processes(scenarios, level, workers))
    try:
        folder.store(outcomes, total, progress or (lambda done, total: None))
    except KeyboardInterrupt as stop:
        if not (folder.was_complete and (folder.path / "results.csv").exists()):
            write_csv(load_sweep(folder.path))
        stop.add_note(f"stopped; {_kept(folder, total)}")
        raise
    except RunError as error:
        raise RunError(f"{error}; {_kept(folder, total)}") from error
    finally:
        if campaign and campaign.found_world:
            folder.update(world=campaign.found_world)
    folder.update(status=COMPLETE)

    from ..pages.report import report

    result = load_sweep(folder.path)
    write_csv(result)
    report(folder.path)
    return result
