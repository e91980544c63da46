"""Watches a radio's process from inside, and silences the radio whatever its main thread is doing."""

import logging
import os
import sys
import threading
import time
import traceback
from collections.abc import Callable

from .....sdr.errors import SilenceError
from ..messages.reports import Stuck, Vital
from ..threads import spawn
from .line import Line

STUCK_S = 3.0
_LOOK_S, _PULSE_S = 0.05, 0.25

_log = logging.getLogger(__name__)


class Guard:
    """A context manager around an open radio. Call ``pulse`` at each turn of the main loop."""

    def __init__(self, line: Line, close_radio: Callable[[], None]) -> None:
        self._line, self._close_radio = line, close_radio
        self._main = threading.get_ident()
        self._looks_since_pulse, self._pulse_at = 0, 0.0
        self._silencing, self._done = threading.Lock(), False

    def pulse(self) -> bool:
        """Whether to go on."""
        self._looks_since_pulse = 0
        if (now := time.monotonic()) >= self._pulse_at and not self._done:
            self._pulse_at = now + _PULSE_S
            self._line.emit(Vital("pulse"))
        return self._line.open

    def __enter__(self) -> "Guard":
        spawn("guards the radio", self._watch, self._line.fail)
        return self

    def __exit__(self, *_: object) -> None:
        self._silence()

    def _silence(self) -> None:
        with self._silencing:
            if self._done:
                return
            self._done = True
            self._line.emit(Vital("closing"))
            try:
                self._close_radio()
            except SilenceError as error:
                _log.warning("%s. Its node will try again.", error)
            else:
                self._line.emit(Vital("silent"))

    def _watch(self) -> None:
        # Looks are counted, not seconds: time in which the whole process stood still is not the main thread's fault.
        patience_s = self._line.assignment.patience_s
        while self._line.open and not self._done and self._looks_since_pulse * _LOOK_S < patience_s:
            time.sleep(_LOOK_S)
            self._looks_since_pulse += 1
            if self._looks_since_pulse == round(STUCK_S / _LOOK_S) and patience_s > STUCK_S:
                _log.warning("It has been busy %s for %g s, and the air waits for it.", self._where(), STUCK_S)
        if self._done or not self._line.open:
            self._silence()
            return
        self._line.emit(Stuck(self._where()))
        self._silence()
        self._line.close()
        os._exit(1)

    def _where(self) -> str:
        stack = traceback.extract_stack(sys._current_frames()[self._main])
        _log.info("Its main thread is here:\n%s", "".join(stack.format()))
        return f"in {stack[-1].filename}, line {stack[-1].lineno}"
