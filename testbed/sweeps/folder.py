"""A sweep's folder while the sweep runs."""

import json
import os
import threading
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from filelock import FileLock, Timeout

from ...common.errors import InputError
from ...common.folders import check_links, new_folder, replace_file, software
from ...common.stored import LineFile
from ...results.store import COMPLETE, CUT_SHORT
from ...results.sweep import DEFINITIONS, SWEEP_FORMAT, SweepDefinition, SweepInfo, read_done, read_sweep_info
from ...scenario.keys import Scenario
from ...scenario.loading import dump_scenario
from .trials import Outcome


class SweepFolder:
    """A context manager for a new folder, or the one in which the sweep of this ``definition`` was begun.

    It is one sweep's at a time. ``done`` has the runs that it held at first, and ``about`` goes into a new sweep.json.
    """

    def __init__(
        self, out: str | os.PathLike[str] | None, definition: Mapping[str, object], base: Scenario, **about: object
    ) -> None:
        begun = out is not None and any(Path(out, name).is_file() for name in ("sweep.json", "sweep.lock"))
        self.path = Path(out or "") if begun else new_folder(out, "{}-sweep")
        check_links(self.path)
        self._keeping = threading.Lock()
        with ExitStack() as stack:
            try:
                stack.enter_context(FileLock(self.path / "sweep.lock", timeout=0))
            except Timeout:
                raise InputError(
                    f"another sweep is writing to {self.path}; wait for it, or use another --out"
                ) from None
            if (self.path / "sweep.json").is_file():
                self._info = dict(_resumed(self.path, json.loads(json.dumps(definition))))
            else:
                self._info = {"format": SWEEP_FORMAT, "definitions": DEFINITIONS, "status": CUT_SHORT}
                self._info |= {"software": software(), **about, "definition": definition}
            self.update()
            if not (self.path / "scenario.toml").exists():
                replace_file(self.path / "scenario.toml", dump_scenario(base))
            # A kill may have cut the last line, or only its end.
            self._file = LineFile(self.path / "runs.jsonl", resume=True)
            stack.callback(self._file.close)
            self.done = read_done(self.path)
            self._closing = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._keeping:
            self._closing.close()

    @property
    def was_complete(self) -> bool:
        """If so, its results.csv is of all the runs, even if runs.jsonl has lost some."""
        return self._info.get("status") == COMPLETE

    def update(self, **info: str) -> None:
        self._info |= info
        replace_file(self.path / "sweep.json", json.dumps(self._info, indent=1) + "\n")

    def keep(self, outcome: Outcome) -> None:
        """Any thread may call it, as soon as its run has ended."""
        point, run, metrics = outcome
        line = {"format": SWEEP_FORMAT, "definitions": DEFINITIONS, "point": point, "run": run, "metrics": metrics}
        with self._keeping:
            self._file.append(line)


def _resumed(folder: Path, definition: SweepDefinition) -> SweepInfo:
    """Its sweep.json, with as many runs as are now asked for."""
    stored = (info := read_sweep_info(folder))["definition"]
    if info.get("definitions") != DEFINITIONS:
        raise InputError(
            f"{folder} holds a sweep of an earlier relaylab, whose runs cannot be mixed with today's; "
            "`relaylab report` still draws it, and a new --out sweeps again"
        )
    if changed := [key for key, value in definition.items() if key != "runs" and stored.get(key) != value]:
        if changed[0] == "code":
            raise InputError(f"{folder} holds a sweep with another version of your code; use a new --out")
        raise InputError(
            f"{folder} holds a sweep with another {changed[0]}; repeat its options to resume, or use a new --out"
        )
    if (runs := stored["runs"]) == definition["runs"]:
        return info
    if definition["capture"]:
        raise InputError(f"{folder} divides its capture into {runs} runs; give --runs {runs}, or use a new --out")
    if definition["runs"] < runs:
        raise InputError(
            f"{folder} holds a sweep of {runs} runs; give --runs {runs} to resume it, or more to extend it"
        )
    info["status"], info["definition"] = CUT_SHORT, definition
    return info
