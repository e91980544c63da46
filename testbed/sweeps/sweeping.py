"""``sweep``: plans the runs, skips those that are done, and stores each as it ends."""

import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import closing
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ...matching import load_algorithm
from ...matching.links import check_batch_size
from ..config.loading import ScenarioSource, Settings, dump_scenario, load_scenario, parse_settings
from ..config.scenario import Scenario
from ..errors import InputError
from ..protocol.plan import Plan
from ..protocol.rates import resolve_rates
from ..replays.casting import Cast, CastCapture, cast_capture
from ..results.experiment import Progress
from ..results.store import COMPLETE, CUT_SHORT, new_folder, read_object, replace_file, software
from .grid import Over, needs_radios, parse_grid, points_of
from .pools import Outcomes, run_locally, run_on_cluster
from .results import SWEEP_FORMAT, SweepResult, load_sweep, read_done, write_csv
from .trials import Trial, digests_of

MAX_RUNS = 200_000
_MODEL_RUNS, _MODEL_EPOCHS, _RADIO_RUNS = 20, 500, 5


def _seed_of(seed: int, run: int) -> int:
    return int(np.random.SeedSequence([seed, run]).generate_state(1)[0])


def _check(scenario: Scenario, level: str) -> None:
    if scenario.traffic:
        raise InputError("a sweep carries the test pattern; remove [traffic] from its scenario")
    if level == "radio":
        Plan(scenario)
        return
    check_batch_size(scenario.epochs, scenario.network.primaries, scenario.network.secondaries)
    resolve_rates(scenario.market, scenario.relay)
    load_algorithm(scenario.market.algorithm, scenario.market)


def _block(capture: CastCapture, scenario: Scenario, run: int, runs: int, most: int | None) -> CastCapture:
    """A run on a capture is a stretch of consecutive snapshots."""
    first, end = (n * len(capture.times) // runs for n in (run, run + 1))
    part = slice(first, min(end, first + (most or end)))
    means = None if capture.mean_snr_db is None else capture.mean_snr_db[part]
    scenario = scenario.model_copy(update={"epochs": part.stop - first})
    return replace(
        capture, scenario=scenario, snr_db=capture.snr_db[part], mean_snr_db=means, times=capture.times[part]
    )


def _folder_for(out: str | os.PathLike[str] | None, definition: dict[str, Any]) -> tuple[Path, dict[str, Any]]:
    """A new folder, or the one in which this same sweep was begun, with what it has stored."""
    if out is None or not (path := Path(out, "sweep.json")).is_file():
        return new_folder(out, "sweep"), {}
    stored = read_object(path.read_bytes(), str(path))
    if changed := [key for key, value in definition.items() if stored.get("definition", {}).get(key) != value]:
        raise InputError(
            f"{out} holds a sweep with another {changed[0]}; repeat its options to resume, or use a new --out"
        )
    return Path(out), stored


def _store(folder: Path, outcomes: Outcomes, done: int, total: int, progress: Progress) -> None:
    with closing(outcomes), (folder / "runs.jsonl").open("ab") as file:
        progress(done, total)
        for count, (point, run, metrics) in enumerate(outcomes, done + 1):
            line = {"format": SWEEP_FORMAT, "point": point, "run": run, "metrics": metrics}
            file.write(json.dumps(line, allow_nan=False).encode() + b"\n")
            file.flush()
            progress(count, total)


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
    depend on ``workers`` or ``scheduler``.
    """
    settings = parse_settings(settings)
    base = load_scenario(scenario, settings, seed=seed, epochs=epochs)
    epochs = base.epochs if epochs is not None or "epochs" in settings else None
    grid = parse_grid(over or base.sweep)
    radio_key = needs_radios(grid, base.market.rates == "modem" or "modem" in grid.get("market.rates", ()))
    level = level or ("radio" if lab or radio_key else "model")
    workers = (os.cpu_count() or 1) if workers is None else workers
    refusals = {
        f"--level should be model or radio, not {level}": level not in ("model", "radio"),
        f"{radio_key or '--lab'} has no meaning at model level; use --level radio": level == "model"
        and (radio_key or lab),
        "--lab runs on its radios, so it goes with neither --scheduler nor --capture": lab and (scheduler or capture),
        "--transmit needs --lab FILE": transmit and not lab,
        "a cast, offsets and bands need --capture FILE": cast not in (None, Cast()) and not capture,
        "--capture fixes the network and the fading; sweep other keys": capture
        and any(key.lower().startswith(("network.", "channel.fading", "epochs")) for key in grid),
        "--workers and --runs should be 1 or more": workers < 1 or (runs is not None and runs < 1),
        "--outage-rate should be 0 or more": not outage_rate >= 0,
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
        _check(one, level)
    digests, campaign = [digests_of(one) for one in scenarios], None
    if lab:
        from .campaign import Campaign

        campaign = Campaign(lab, transmit, base, [settings | point for point in points])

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
        "capture": links and {"sha256": hashlib.sha256(links.snr_db.tobytes()).hexdigest(), "cast": asdict(links.cast)},
    }
    folder, stored = _folder_for(out, json.loads(json.dumps(definition)))
    world = ("replayed links, " if links else "") + ("modelled" if level == "model" else "simulated")
    info = {"format": SWEEP_FORMAT, "status": CUT_SHORT, "world": campaign.world if campaign else world}
    info = stored or info | {"software": software(), "notes": notes, "definition": definition}
    replace_file(folder / "sweep.json", json.dumps(info, indent=1) + "\n")
    replace_file(folder / "scenario.toml", dump_scenario(base))
    with (folder / "runs.jsonl").open("a+b") as file:
        # A kill may have cut the last line.
        file.seek(0)
        file.truncate(file.read().rfind(b"\n") + 1)
    done = read_done(folder)

    def trials() -> Iterator[Trial]:
        for run, point in (
            (run, point) for run in range(runs) for point in range(len(points)) if (point, run) not in done
        ):
            one = scenarios[point].model_copy(update={"seed": _seed_of(scenarios[point].seed, run)})
            block = _block(links, one, run, runs, epochs) if links else None
            yield Trial(point, run, level, block.scenario if block else one, digests[point], outage_rate, block)

    if campaign:
        outcomes = campaign.run(folder, runs, lambda run: _seed_of(base.seed, run), done)
    elif scheduler:
        outcomes = run_on_cluster(trials(), scheduler)
    else:
        compiled = level == "model" and not any(any(digest) for digest in digests)
        outcomes = run_locally(trials(), min(workers, max(total - len(done), 1)), compiled)
    _store(folder, outcomes, len(done), total, progress or (lambda done, total: None))
    info |= {"status": COMPLETE} | ({"world": campaign.world} if campaign and len(done) < total else {})
    replace_file(folder / "sweep.json", json.dumps(info, indent=1) + "\n")

    from ..pages.report import report

    result = load_sweep(folder)
    write_csv(result)
    report(folder)
    return result
