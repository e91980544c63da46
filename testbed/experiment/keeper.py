"""The listener that keeps a run in its folder, and sums it up."""

import time
from contextlib import suppress
from pathlib import Path

from ..config.loading import dump_scenario
from ..config.scenario import Scenario
from ..errors import RunError
from ..protocol.events import Event
from ..results.baselines import Baselines
from ..results.details import RunDetails, RunInfo
from ..results.record import EpochRecord
from ..results.store import COMPLETE, CUT_SHORT, RunStore
from ..results.summary import RunResult, Tally
from .events import Described, FaultsCounted, Remarked, Started


class Keeper:
    def __init__(self, folder: Path, scenario: Scenario, world: str, baselines: Baselines) -> None:
        self._baselines = baselines
        self._store = RunStore(folder, dump_scenario(scenario), scenario.seed, world, scenario.epochs)
        self._tally, self._epochs = Tally(), 0
        self._details: RunDetails = {}
        self._notes: list[str] = []
        self._faults: dict[str, dict[str, int]] = {}
        self._started = time.perf_counter()

    def hear(self, event: Event) -> None:
        match event:
            case Described(details):
                self._details |= details
            case Remarked(text):
                self._notes.append(text)
            case FaultsCounted(faults):
                self._faults[event.node] = faults
            case Started(world):
                self._store.update({"world": world, **self._so_far()})
                self._started = time.perf_counter()

    def epoch(self, record: EpochRecord) -> None:
        self._store.append(record)
        self._tally.add(record)
        self._epochs += 1

    def _so_far(self) -> RunInfo:
        if baselines := self._baselines.details:
            self._details["baselines"] = baselines
        return {"details": self._details, "notes": self._notes}

    def close(self, error: BaseException | None) -> None:
        """Writes how the run ended."""
        store, wall_seconds = self._store, round(time.perf_counter() - self._started - self._baselines.spent_s, 3)
        store.close()
        ending: RunInfo = {"wall_seconds": wall_seconds, "faults": self._faults}
        ending |= self._so_far()
        if error is None:
            store.update(ending | {"status": COMPLETE if self._epochs >= store.info["epochs"] else CUT_SHORT})
            return
        with suppress(OSError):
            store.update(ending | {"cause": str(error) or type(error).__name__})
        if isinstance(error, OSError):
            raise RunError(f"{error}; the {self._epochs} finished epochs are kept in {store.folder}") from error

    def result(self) -> RunResult:
        return self._tally.result(self._store.folder, self._store.info)
