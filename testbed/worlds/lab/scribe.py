"""Logs other processes' lines as this one's."""

import logging
from queue import SimpleQueue

from .messages.reports import Logged
from .threads import spawn


class Scribe:
    """A thread does it, so that a slow disk or terminal stops no radio."""

    def __init__(self) -> None:
        self._lines: SimpleQueue[tuple[Logged, str] | None] = SimpleQueue()
        self._thread = spawn("writes the log", self._write, logging.getLogger(__name__).error)

    def log(self, line: Logged, source: str) -> None:
        self._lines.put((line, source))

    def close(self) -> None:
        self._lines.put(None)
        self._thread.join()

    def _write(self) -> None:
        for line, source in iter(self._lines.get, None):
            logger = logging.getLogger(line.logger if line.logger.startswith("relaylab.") else __name__)
            if logger.isEnabledFor(line.level):
                record = logger.makeRecord(logger.name, line.level, "", 0, line.text, (), None)
                record.created, record.source = line.time, source
                logger.handle(record)
