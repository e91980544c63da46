"""A radio process's line to its node: JSON lines over its standard input and output."""

import json
import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from queue import SimpleQueue
from typing import Any

from .threads import spawn

Message = dict[str, Any]

# A radio stops when it has not heard from the controller for this long.
SILENCE_S = 1.2


def log_message(level: int, text: str, logger: str = __name__, created: float | None = None) -> Message:
    """A line for the controller's log."""
    return {"kind": "log", "level": level, "logger": logger, "time": created or time.time(), "text": text}


class Scribe:
    """Logs other processes' lines as this one's. A thread does it, so that a slow disk or terminal stops no radio."""

    def __init__(self) -> None:
        self._lines: SimpleQueue[tuple[Message, str] | None] = SimpleQueue()
        self._thread = spawn("writes the log", self._write, logging.getLogger(__name__).error)

    def log(self, message: Message, source: str) -> None:
        self._lines.put((message, source))

    def close(self) -> None:
        self._lines.put(None)
        self._thread.join()

    def _write(self) -> None:
        for message, source in iter(self._lines.get, None):
            name = str(message["logger"])
            logger = logging.getLogger(name if name.startswith("relaylab.") else __name__)
            if logger.isEnabledFor(message["level"]):
                record = logger.makeRecord(logger.name, message["level"], "", 0, message["text"], (), None)
                record.created, record.source = message["time"], source
                logger.handle(record)


def _plain(value: Any) -> Any:
    """NumPy's numbers and arrays, which a user's code may hand us."""
    if hasattr(value, "tolist"):
        return value.tolist()
    raise TypeError(f"a {type(value).__name__} cannot be sent to the controller")


class _Forwarder(logging.Handler):
    def __init__(self, line: "Line") -> None:
        super().__init__()
        self._line = line

    def emit(self, record: logging.LogRecord) -> None:
        self._line.emit(log_message(record.levelno, self.format(record), record.name, record.created))


class Line:
    """Threads do the waiting, so a slow controller never delays a slot. Any thread's death ends the line."""

    def __init__(self) -> None:
        # Vendor libraries print, and must not do so into the line.
        self._output, self._input = os.fdopen(os.dup(1), "wb"), os.fdopen(os.dup(0), "rb")
        os.dup2(2, 1)
        sys.stdout = sys.stderr
        self._commands: SimpleQueue[Message] = SimpleQueue()
        self._events: SimpleQueue[Message | None] = SimpleQueue()
        self.emit = self._events.put
        self._ended, self._heard, self._started = False, time.monotonic(), threading.Event()
        self.job: Message = json.loads(self._input.readline())
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, self._end)
        package = logging.getLogger("relaylab")
        package.addHandler(_Forwarder(self))
        package.setLevel(self.job["log_level"])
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

    def commands(self) -> Iterator[Message]:
        while not self._commands.empty():
            yield self._commands.get()

    def fail(self, cause: str) -> None:
        """Ends the run."""
        name = self.job["settings"]["name"]
        self.emit({"kind": "failed", "message": f"on {name}, {cause}", "exit_code": 1, "fatal": True})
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
                command, self._heard = json.loads(line), time.monotonic()
                if command["do"] == "start":
                    self._started.set()
                elif command["do"] != "alive":
                    self._commands.put(command)
        self._end()

    def _write(self) -> None:
        with suppress(OSError):
            for event in iter(self._events.get, None):
                try:
                    text = json.dumps(event, separators=(",", ":"), default=_plain)
                except (TypeError, ValueError, RecursionError) as error:
                    self.fail(f"a report was no JSON: {error}")
                    continue
                self._output.write(text.encode() + b"\n")
                self._output.flush()
        self._end()
