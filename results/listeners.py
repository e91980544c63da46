"""The listeners that keep a run in its folder, and through which a caller follows it."""

import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any, Protocol

from pydantic_core import to_jsonable_python

from ..common.errors import RunError
from ..common.logs import Progress
from ..nodes.events import Event, Mark
from ..nodes.journal import MARKS, open_journal
from ..scenario.keys import Scenario
from ..scenario.loading import dump_scenario
from .baselines import Baselines
from .details import RunDetails, RunInfo
from .events import Described, FaultsCounted, Remarked, Started
from .experiment import Experiment
from .record import EpochRecord
from .store import COMPLETE, CUT_SHORT, RunStore
from .summary import RunResult, Tally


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

    def amend(self) -> None:
        """After the last epoch, with what the baselines could not know before."""
        if change := self._baselines.amendment():
            tally = Tally()
            self._store.amend(lambda record: change(record) or tally.add(record))
            self._tally = tally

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


class Onlooker(Protocol):
    """Such as the live page. It is given events and records as JSON."""

    def note(self, event: Any) -> None: ...

    def epoch(self, record: Any) -> None: ...


class ShowLive:
    def __init__(self, onlooker: Onlooker) -> None:
        self._onlooker = onlooker

    def hear(self, event: Event) -> None:
        self._onlooker.note(to_jsonable_python(event, bytes_mode="base64"))

    def epoch(self, record: EpochRecord) -> None:
        self._onlooker.epoch(record)


class ShowProgress:
    def __init__(self, progress: Progress, epochs: int) -> None:
        self._progress, self._epochs = progress, epochs

    def hear(self, event: Event) -> None:
        """Only whole epochs count."""

    def epoch(self, record: EpochRecord) -> None:
        self._progress(record["epoch"] + 1, self._epochs)


class Marks:
    """Writes down how far each role was when an epoch closed. When an event came decides which epoch it is in."""

    def __init__(self, iq_folder: Path) -> None:
        iq_folder.mkdir(parents=True, exist_ok=True)
        self._file = open_journal(iq_folder / MARKS)
        self._streams: dict[str, Mark] = {}

    def hear(self, event: Event) -> None:
        if event.mark:
            self._streams[event.mark.token] = event.mark

    def epoch(self, record: EpochRecord) -> None:
        lines: dict[str, int] = {}
        for mark in self._streams.values():
            # The later of two streams with one name has yet to find that it is taken.
            lines.setdefault(mark.stream, mark.lines)
        self._file.append({"epoch": record["epoch"], "events": lines})

    def close(self) -> None:
        self._file.close()


@contextmanager
def marking(experiment: Experiment) -> Iterator[Path]:
    """Yields the folder for a run's recordings."""
    with closing(Marks(folder := experiment.folder / "iq")) as marks:
        # Its line in epochs.jsonl makes an epoch a finished one, so its mark is written first.
        experiment.listeners.insert(0, marks)
        yield folder
