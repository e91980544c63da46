"""Watches a radio's process from inside, and silences the radio whatever its main thread is doing."""

import logging
import os
import sys
import threading
import time
import traceback

from ...sdr.drivers.streaming import Driver
from ...sdr.errors import SilenceError
from ..messages.reports import Pulse, Stuck, Vital
from ..threads import spawn
from .line import Line

# A radio that follows the wall clock stops when it has not heard from the controller for this long.
SILENCE_S = 1.2
# Where the air waits, a slow algorithm or a busy host does no harm.
STUCK_S, _LOCKSTEP_STUCK_S = 3.0, 60.0
_LOOK_S, _PULSE_S = 0.05, 0.25

_log = logging.getLogger(__name__)


class Guard:
    """A context manager around an open radio. Call ``pulse`` at each turn of the main loop.

    The device itself says whether it is in lock-step, so no lab file can lengthen a real radio's limits.
    """

    def __init__(self, line: Line, radio: Driver) -> None:
        self._line, self._radio = line, radio
        self._patience_s = _LOCKSTEP_STUCK_S if radio.lockstep else STUCK_S
        self._main = threading.get_ident()
        self._looks_since_pulse, self._pulse_at = 0, 0.0
        self._silencing, self._done = threading.Lock(), False

    def pulse(self) -> bool:
        """Whether to go on."""
        self._looks_since_pulse = 0
        if (now := time.monotonic()) >= self._pulse_at and not self._done:
            self._pulse_at = now + _PULSE_S
            self._line.emit(Pulse(self._patience_s))
        return self._commanded()

    def _commanded(self) -> bool:
        if not self._radio.lockstep and self._line.open and self._line.silent_s > SILENCE_S:
            # If it was this process that stood still, the news is waiting in the pipe.
            time.sleep(2 * _LOOK_S)
            if self._line.silent_s > SILENCE_S:
                self._line.emit(Vital("abandoned"))
                self._line.end()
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
                self._radio.close()
            except SilenceError as error:
                _log.warning("%s. Its node will try again.", error)
            else:
                self._line.emit(Vital("silent"))

    def _watch(self) -> None:
        # Looks are counted, not seconds: time in which the whole process stood still is not the main thread's fault.
        while self._commanded() and not self._done and self._looks_since_pulse * _LOOK_S < self._patience_s:
            time.sleep(_LOOK_S)
            self._looks_since_pulse += 1
            if self._looks_since_pulse == round(STUCK_S / _LOOK_S) and self._radio.lockstep:
                _log.warning("It has been busy %s for %g s, and the air waits for it.", self._where(), STUCK_S)
        if self._done or not self._line.open:
            self._silence()
            return
        self._line.emit(Stuck(f"for {self._patience_s:g} s {self._where()}"))
        self._silence()
        self._line.close()
        os._exit(1)

    def _where(self) -> str:
        stack = traceback.extract_stack(sys._current_frames()[self._main])
        _log.info("Its main thread is here:\n%s", "".join(stack.format()))
        return f"in {stack[-1].filename}, line {stack[-1].lineno}"
