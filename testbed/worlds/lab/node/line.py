"""A radio process's line to its node: JSON lines over its standard input and output."""

import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from queue import SimpleQueue

from ..messages.commands import COMMANDS, Beat, Command, Start
from ..messages.jobs import ASSIGNMENT
from ..messages.reports import REPORTS, Failed, Logged, NodeReport
from ..threads import spawn

# A radio stops when it has not heard from the controller for this long.
SILENCE_S = 1.2


class _Forwarder(logging.Handler):
    def __init__(self, line: "Line") -> None:
        super().__init__()
        self._line = line

    def emit(self, record: logging.LogRecord) -> None:
        self._line.emit(Logged(record.levelno, self.format(record), record.name, record.created))


class Line:
    """Threads do the waiting, so a slow controller never delays a slot. Any thread's death ends the line."""

    def __init__(self) -> None:
        # Vendor libraries print, and must not do so into the line.
        self._output, self._input = os.fdopen(os.dup(1), "wb"), os.fdopen(os.dup(0), "rb")
        os.dup2(2, 1)
        sys.stdout = sys.stderr
        self._commands: SimpleQueue[Command] = SimpleQueue()
        self._events: SimpleQueue[NodeReport | None] = SimpleQueue()
        self.emit = self._events.put
        self._ended, self._heard, self._started = False, time.monotonic(), threading.Event()
        self.assignment = ASSIGNMENT.decode(self._input.readline())
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, self._end)
        package = logging.getLogger("relaylab")
        package.addHandler(_Forwarder(self))
        package.setLevel(self.assignment.job.log_level)
        package.propagate = False
        threading.excepthook = self._mourn
        spawn("hears the node", self._read, self.fail)
        self._writer = spawn("writes to the node", self._write, self.fail)

    @property
    def open(self) -> bool:
        """False once the node or the controller has said stop, died, or fallen silent."""
        if not self._ended and time.monotonic() - self._heard > SILENCE_S:
            # If it was this process that stood still, the news is waiting in the pipe.
            time.sleep(0.1)
            self._ended |= time.monotonic() - self._heard > SILENCE_S
        return not self._ended

    def await_start(self) -> bool:
        """Whether the controller has told it to open its radio."""
        while not self._started.wait(0.05) and self.open:
            pass
        return self.open

    def commands(self) -> Iterator[Command]:
        while not self._commands.empty():
            yield self._commands.get()

    def fail(self, cause: str) -> None:
        """Ends the run."""
        self.emit(Failed(f"on {self.assignment.settings.name}, {cause}"))
        self._end()

    def close(self) -> None:
        self._events.put(None)
        self._writer.join(5)

    def _mourn(self, death: threading.ExceptHookArgs) -> None:
        if death.exc_type is not SystemExit:
            self.fail(f"a thread failed with {death.exc_value!r}")

    def _end(self, *_: object) -> None:
        self._ended = True

    def _read(self) -> None:
        with suppress(OSError):
            for line in self._input:
                if not line.endswith(b"\n"):
                    break
                command, self._heard = COMMANDS.decode(line), time.monotonic()
                if isinstance(command, Start):
                    self._started.set()
                elif not isinstance(command, Beat):
                    self._commands.put(command)
        self._end()

    def _write(self) -> None:
        with suppress(OSError):
            for event in iter(self._events.get, None):
                try:
                    text = REPORTS.encode(event)
                except (TypeError, ValueError, RecursionError) as error:
                    self.fail(f"a report was no JSON: {error}")
                    continue
                self._output.write(text + b"\n")
                self._output.flush()
        self._end()
