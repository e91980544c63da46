"""A sweep's folder while the sweep runs."""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

from ..config.loading import dump_scenario, load_scenario
from ..config.scenario import Scenario
from ..errors import InputError
from ..folders import new_folder, replace_file, software
from ..jsonl import LineFile
from ..progress import Progress
from ..results.store import COMPLETE, CUT_SHORT, read_object
from .metrics import DEFINITIONS
from .pools import Outcomes
from .results import SWEEP_FORMAT, read_done


def _lacking(stored: Mapping[str, Any], full: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in full.items():
        if isinstance(value, dict) and value:
            yield from _lacking(stored.get(key, {}), value, f"{prefix}{key}.")
        elif key not in stored:
            yield prefix + key, value


def _completed(stored: Mapping[str, Any], full: Mapping[str, Any]) -> dict[str, Any]:
    inner = {key: _completed(stored[key], full[key]) for key in stored if isinstance(full.get(key), dict)}
    return {**full, **stored, **inner}


def _as_read_today(folder: Path) -> dict[str, Any]:
    path = folder / "scenario.toml"
    return load_scenario(path).model_dump(mode="json") if path.is_file() else {}


def newer_keys(out: str | os.PathLike[str] | None) -> dict[str, Any]:
    """The scenario keys that did not yet exist when a stored sweep was begun, with the values that it ran by."""
    if out is None or not Path(out, "sweep.json").is_file():
        return {}
    stored = read_object(Path(out, "sweep.json")).get("definition", {}).get("scenario", {})
    return {key: value for key, value in _lacking(stored, _as_read_today(Path(out))) if value is not None}


class SweepFolder:
    """A new folder, or the one in which the sweep of this ``definition`` was begun. ``done`` has what it holds."""

    def __init__(
        self,
        out: str | os.PathLike[str] | None,
        definition: Mapping[str, object],
        base: Scenario,
        world: str,
        notes: list[str],
    ) -> None:
        if out is not None and Path(out, "sweep.json").is_file():
            self.path, self._info = Path(out), read_object(Path(out, "sweep.json"))
            stored = self._info.get("definition", {})
            stored = stored | {"scenario": _completed(stored.get("scenario", {}), _as_read_today(self.path))}
            if changed := [
                key for key, value in json.loads(json.dumps(definition)).items() if stored.get(key) != value
            ]:
                raise InputError(
                    f"{out} holds a sweep with another {changed[0]}; repeat its options to resume, or use a new --out"
                )
        else:
            self.path = new_folder(out, "{}-sweep")
            self._info = {"format": SWEEP_FORMAT, "status": CUT_SHORT, "world": world, "software": software()}
            self._info |= {"notes": notes, "definition": definition}
        self.update()
        if not (self.path / "scenario.toml").exists():
            replace_file(self.path / "scenario.toml", dump_scenario(base))
        # A kill may have cut the last line, or only its end.
        LineFile(self.path / "runs.jsonl", resume=True).close()
        self.done = read_done(self.path)

    @property
    def was_complete(self) -> bool:
        """If so, its results.csv is of all the runs, even if runs.jsonl has lost some."""
        return self._info.get("status") == COMPLETE

    def update(self, **info: str) -> None:
        self._info |= info
        replace_file(self.path / "sweep.json", json.dumps(self._info, indent=1) + "\n")

    def store(self, outcomes: Outcomes, total: int, progress: Progress) -> None:
        """Keeps each run as it ends."""
        with closing(outcomes), closing(LineFile(self.path / "runs.jsonl", resume=True)) as file:
            progress(len(self.done), total)
            for number, (point, run, metrics) in enumerate(outcomes, len(self.done) + 1):
                line = {"format": SWEEP_FORMAT, "definitions": DEFINITIONS, "point": point, "run": run}
                file.append(line | {"metrics": metrics})
                progress(number, total)
