"""A radio process's line to its node: JSON lines over its standard input and output."""

import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import count
from queue import SimpleQueue
from typing import BinaryIO

from ..messages.commands import COMMANDS, Beat, Command, Proceed, Start
from ..messages.jobs import ASSIGNMENT
from ..messages.reports import REPORTS, Failed, Logged, NodeReport, Waiting
from ..threads import spawn

_LOOK_S, _LOOKS_TO_ASK_AGAIN = 0.05, 20


class _Forwarder(logging.Handler):
    def __init__(self, line: "Line") -> None:
        super().__init__()
        self._line = line

    def emit(self, record: logging.LogRecord) -> None:
        self._line.emit(Logged(record.levelno, self.format(record), record.name, record.created))


class Line:
    """Threads do the waiting, so a slow controller never delays a slot. Any thread's death ends the line."""

    def __init__(self, from_node: BinaryIO, to_node: BinaryIO) -> None:
        self._input, self._output = from_node, to_node
        self._commands: SimpleQueue[Command] = SimpleQueue()
        self._events: SimpleQueue[NodeReport | None] = SimpleQueue()
        self.emit = self._events.put
        self.open = True
        """False once the node has said stop or died, or ``end`` was called."""
        self._heard, self._started, self._answered = time.monotonic(), threading.Event(), threading.Event()
        self._asked = 0
        self.assignment = ASSIGNMENT.decode(self._input.readline())
        spawn("hears the node", self._read, self.fail)
        self._writer = spawn("writes to the node", self._write, self.fail)

    @property
    def silent_s(self) -> float:
        """For how long nothing has come from the controller."""
        return time.monotonic() - self._heard

    def await_start(self) -> bool:
        """Whether the controller has told it to open its radio."""
        while not self._started.wait(_LOOK_S) and self.open:
            pass
        return self.open

    def await_controller(self, going_on: Callable[[], bool]) -> None:
        """Returns once the controller has taken every report so far, and all that it said before is here."""
        self._asked += 1
        self._answered.clear()
        for looks in count():
            # A connection that is made anew loses what was on its way.
            if looks % _LOOKS_TO_ASK_AGAIN == 0:
                self.emit(Waiting(self._asked))
            if self._answered.wait(_LOOK_S) or not going_on():
                return

    def commands(self) -> Iterator[Command]:
        while not self._commands.empty():
            yield self._commands.get()

    def fail(self, cause: str) -> None:
        """Ends the run."""
        self.emit(Failed(f"on {self.assignment.settings.name}, {cause}"))
        self.end()

    def end(self, *_: object) -> None:
        self.open = False

    def close(self) -> None:
        self._events.put(None)
        self._writer.join(5)

    def _read(self) -> None:
        with suppress(OSError):
            for line in self._input:
                if not line.endswith(b"\n"):
                    break
                command, self._heard = COMMANDS.decode(line), time.monotonic()
                if isinstance(command, Start):
                    self._started.set()
                elif command == Proceed(self._asked):
                    self._answered.set()
                elif not isinstance(command, Beat | Proceed):
                    self._commands.put(command)
        self.end()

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
        self.end()


def ending_signals() -> list[int]:
    """Windows sends Ctrl-Break to every process of a console, whatever its group."""
    return [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGBREAK") if hasattr(signal, name)]


def line_to_node() -> Line:
    """Takes this process's standard input and output for the line, and sends its log, signals and failures there."""
    # Vendor libraries print, and must not do so into the line.
    streams = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    sys.stdout = sys.stderr
    line = Line(*streams)
    for number in ending_signals():
        signal.signal(number, line.end)
    package = logging.getLogger("relaylab")
    package.addHandler(_Forwarder(line))
    package.setLevel(line.assignment.job.log_level)
    package.propagate = False

    def mourn(death: threading.ExceptHookArgs) -> None:
        if death.exc_type is not SystemExit:
            line.fail(f"a thread failed with {death.exc_value!r}")

    threading.excepthook = mourn
    return line
