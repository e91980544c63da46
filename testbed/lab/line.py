"""A radio process's line to its node: JSON lines over its standard input and output."""

import json
import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from queue import SimpleQueue
from typing import Any

Message = dict[str, Any]

# A radio stops when it has not heard from the controller for this long.
SILENCE_S = 1.2


class Line:
    """Threads do the waiting, so a slow controller never delays a slot."""

    def __init__(self) -> None:
        # Vendor libraries print, and must not do so into the line.
        self._output, self._input = os.fdopen(os.dup(1), "wb"), os.fdopen(os.dup(0), "rb")
        os.dup2(2, 1)
        self._commands: SimpleQueue[Message] = SimpleQueue()
        self._events: SimpleQueue[Message | None] = SimpleQueue()
        self.emit = self._events.put
        self._ended, self._heard = False, time.monotonic()
        self.job: Message = json.loads(self._input.readline())
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, self._end)
        threading.Thread(target=self._read, daemon=True).start()
        self._writer = threading.Thread(target=self._write, daemon=True)
        self._writer.start()

    @property
    def open(self) -> bool:
        """False once the node or the controller has said stop, died, or fallen silent."""
        if time.monotonic() - self._heard > SILENCE_S:
            # If it was this process that stood still, the news is waiting in the pipe.
            time.sleep(0.1)
        return not self._ended and time.monotonic() - self._heard <= SILENCE_S

    def commands(self) -> Iterator[Message]:
        while not self._commands.empty():
            yield self._commands.get()

    def close(self) -> None:
        self._events.put(None)
        self._writer.join(5)

    def _end(self, *_: object) -> None:
        self._ended = True

    def _read(self) -> None:
        with suppress(OSError, ValueError):
            for line in self._input:
                command, self._heard = json.loads(line), time.monotonic()
                if command["do"] != "alive":
                    self._commands.put(command)
        self._end()

    def _write(self) -> None:
        with suppress(OSError):
            for event in iter(self._events.get, None):
                self._output.write(json.dumps(event, separators=(",", ":")).encode() + b"\n")
                self._output.flush()
        self._end()
