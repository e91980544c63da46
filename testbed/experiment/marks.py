"""The listener without which a recording cannot be replayed."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from ..frontend.journal import MARKS, open_journal
from ..protocol.events import Event, Mark
from ..results.record import EpochRecord
from .experiment import Experiment


class Marks:
    """Writes down how far each role was when an epoch closed. When an event came decides which epoch it is in."""

    def __init__(self, iq_folder: Path) -> None:
        iq_folder.mkdir(parents=True, exist_ok=True)
        self._file = open_journal(iq_folder / MARKS, {})
        self._streams: dict[str, Mark] = {}

    def hear(self, event: Event) -> None:
        if event.mark:
            self._streams[event.mark.token] = event.mark

    def epoch(self, record: EpochRecord) -> None:
        requests: dict[str, int] = {}
        for mark in self._streams.values():
            # The later of two streams with one name has yet to find that it is taken.
            requests.setdefault(mark.stream, mark.requests)
        self._file.append({"epoch": record["epoch"], "events": requests})

    def close(self) -> None:
        self._file.close()


@contextmanager
def marking(experiment: Experiment) -> Iterator[Path]:
    """Yields the folder for a run's recordings."""
    with closing(Marks(folder := experiment.folder / "iq")) as marks:
        # Its line in epochs.jsonl makes an epoch a finished one, so its mark is written first.
        experiment.listeners.insert(0, marks)
        yield folder
