"""A sweep's folder while the sweep runs."""

import json
import os
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path

from ..config.loading import dump_scenario
from ..config.scenario import Scenario
from ..errors import InputError
from ..folders import new_folder, replace_file, software
from ..jsonl import LineFile
from ..progress import Progress
from ..results.store import CUT_SHORT, read_object
from .pools import Outcomes
from .results import SWEEP_FORMAT, read_done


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
        replace_file(self.path / "scenario.toml", dump_scenario(base))
        # A kill may have cut the last line, or only its end.
        LineFile(self.path / "runs.jsonl", resume=True).close()
        self.done = read_done(self.path)

    def update(self, **info: str) -> None:
        self._info |= info
        replace_file(self.path / "sweep.json", json.dumps(self._info, indent=1) + "\n")

    def store(self, outcomes: Outcomes, total: int, progress: Progress) -> None:
        """Keeps each run as it ends."""
        with closing(outcomes), closing(LineFile(self.path / "runs.jsonl", resume=True)) as file:
            progress(len(self.done), total)
            for number, (point, run, metrics) in enumerate(outcomes, len(self.done) + 1):
                file.append({"format": SWEEP_FORMAT, "point": point, "run": run, "metrics": metrics})
                progress(number, total)
