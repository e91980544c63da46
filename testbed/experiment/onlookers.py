"""The listeners through which a caller follows a run."""

from typing import Any, Protocol

from pydantic_core import to_jsonable_python

from ..progress import Progress
from ..protocol.events import Event
from ..results.record import EpochRecord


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
