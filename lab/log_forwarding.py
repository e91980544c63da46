"""Logs other processes' lines as this one's."""

import logging
from contextvars import copy_context
from logging.handlers import QueueListener
from queue import SimpleQueue

from .messages.reports import Logged


class LogForwarder(QueueListener):
    """A thread does it, so that a slow disk or terminal stops no radio. The lines go to the run that made this."""

    def __init__(self) -> None:
        self._lines, self._context = SimpleQueue[logging.LogRecord](), copy_context()
        super().__init__(self._lines)
        self.start()

    def log(self, line: Logged, source: str) -> None:
        logger = logging.getLogger(line.logger if line.logger.startswith("relaylab.") else __name__)
        if logger.isEnabledFor(line.level):
            record = logger.makeRecord(logger.name, line.level, "", 0, line.text, (), None)
            record.created, record.source = line.time, source
            self._lines.put(record)

    def handle(self, record: logging.LogRecord) -> None:
        self._context.run(logging.getLogger(record.name).handle, record)
