"""``replay``: a run folder or a link capture."""

import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Literal, get_args

from ...channels.role_assignment import Cast, CastCapture, cast_capture
from ...common.errors import InputError
from ...common.logs import Progress
from ...nodes.pricing import formula_rates
from ...results.store import LINKS, Census, coverage, read_info
from ...results.summary import RunResult
from ...scenario.consent import Consent, check_consent, kept_code
from ...scenario.keys import Scenario, named_code
from ...scenario.loading import ScenarioSource, Settings, flat_keys, given_keys, load_scenario, parse_settings
from ..packets.world import PacketWorld
from ..runner import conduct_and_report
from ..simulation.world import SimulatedWorld
from .iq import IqReplay
from .links import ModelReplay
from .reach import reach

Level = Literal["model", "packet", "radio", "iq"]


def _links_of_run(run: Path, scenario: Scenario, cast: Cast | None) -> CastCapture:
    """With notes on what the folder lacks. An epoch that the file ends inside is left out, not filled in."""
    faults, links = [], None
    if (run / "epochs.jsonl").is_file():
        links = coverage(run, LINKS)
        faults = [f"{run} {fault}" for fault in (Census.of(run).shortfall, links.shortfall) if fault]
        if links.epochs and not links.whole:
            raise InputError(f"there is no whole epoch to replay. {faults[-1]}")
    capture = cast_capture(run / LINKS, scenario, cast, formula_rates)
    kept = slice(int((capture.times <= links.whole_until + 1e-6).sum()) if links else None)
    return replace(capture.part(kept), notes=faults + capture.notes)


def _used_at(level: Level, scenario: Scenario) -> Scenario:
    """Without what a replay leaves unopened. It has no interferers, and of IQ it opens only the controller's sinks."""
    unopened: dict[str, None] = dict.fromkeys(("file", "udp_in", "tun_in", "tun_out") if level == "iq" else ())
    traffic = {
        sender: flow.model_copy(update=unopened) for sender, flow in scenario.traffic.items() if level != "model"
    }
    channel = scenario.channel if level == "iq" else Scenario().channel
    return scenario.model_copy(update={"events": (), "traffic": traffic, "channel": channel})


def _check_same_bursts(chosen: Scenario, recorded: Scenario) -> None:
    """A recording holds only what was sent, so any other setting would only seem to have been tried."""
    now, then = (dict(flat_keys(one.model_dump())) for one in (chosen, recorded))
    # These act behind the receiver, or name where its code, or the data that it was sent, is now.
    harmless = r"epochs|scoring\..*|traffic\.\w+\.(file|udp_in|udp_out|tun_in|tun_out)|events\.\d+\.signal"
    harmless += r"|estimation\.window" * (recorded.terms.knowledge == "complete")
    own_code = named_code(chosen).keys() & named_code(recorded).keys()
    for key in sorted(now.keys() | then.keys()):
        moved = key in own_code and (
            key.startswith(("relay", "traffic")) or now[key].split(":")[-1] == then[key].split(":")[-1]
        )
        if now.get(key) != then.get(key) and not (moved or (key in then and re.fullmatch(harmless, key))):
            raise InputError(
                f"{key} differs from the recorded run's, and a replay of IQ has only what was sent then; "
                "use --level radio to try it on this run's links"
            )


def replay(
    path: str | os.PathLike[str],
    settings: Settings = (),
    *,
    level: Level | None = None,
    scenario: ScenarioSource = None,
    cast: Cast | None = None,
    seed: int | None = None,
    epochs: int | None = None,
    out: str | os.PathLike[str] | None = None,
    record: bool = False,
    progress: Progress | None = None,
    code: bool = False,
    files: bool = False,
    ports: bool = False,
) -> RunResult:
    """Replays a run folder or a link capture into a new run folder.

    The default level is "iq" for a recorded run, and otherwise "radio". A run brings its own scenario. By default
    there is an epoch for each snapshot. ``code``, ``files`` and ``ports`` are as in ``run``.
    """
    path, settings = Path(path), parse_settings(settings)
    if level not in (None, *get_args(Level)):
        raise InputError(f"--level should be model, packet, radio or iq, not {level}")
    is_run = path.is_dir()
    if is_run:
        read_info(path)
    level = level or ("iq" if (path / "iq").is_dir() else "radio")
    if record and level != "radio":
        raise InputError("--record needs --level radio: at the other levels no new samples are made")
    source, consent = path if is_run and scenario is None else scenario, Consent(code, files, ports)
    chosen = load_scenario(source, settings, seed=seed, epochs=epochs)
    check_consent(source, [(_used_at(level, chosen), own := given_keys(settings))], consent)
    if is_run and source is not path:
        check_consent(path, [], consent)
    kept = kept_code(source, chosen, own)
    counted = epochs is not None or "epochs" in settings
    if level == "iq":
        if not is_run:
            raise InputError(f"--level iq needs the folder of a run made with --record; for {path} use radio or model")
        if cast not in (None, Cast()):
            raise InputError("a cast, offsets and bands are for link captures; use --level radio or model")
        whole = reach(path, chosen.epochs if counted else None)
        _check_same_bursts(chosen, recorded := load_scenario(path))
        chosen = load_scenario(chosen, kept, epochs=len(whole.marks))
        world = IqReplay(path, chosen, whole, chosen.estimation.window != recorded.estimation.window)
        return conduct_and_report(world, out=out, progress=progress)

    chosen = load_scenario(chosen, kept)
    capture = _links_of_run(path, chosen, cast) if is_run else cast_capture(path, chosen, cast, formula_rates)
    if not counted:
        capture = replace(capture, scenario=load_scenario(capture.scenario, epochs=len(capture.times)))
    if level == "radio":
        world = SimulatedWorld(capture.scenario, record=record, capture=capture)
    else:
        world = ModelReplay(capture) if level == "model" else PacketWorld(capture.scenario, capture)
    return conduct_and_report(world, out=out, progress=progress)
