"""A clock for waiting on others: time in which this process stood still is not their fault.

Whatever must silence a transmitter in time keeps to ``time.monotonic``.
"""

import threading
import time
from collections.abc import Callable

_LONGEST_STEP_S = 1.0


class AwakeClock:
    """Seconds, of which at most one passes from one reading to the next. So a wait reads it more often than that."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock, self._reading = clock, threading.Lock()
        self._read_at, self._seconds = clock(), 0.0

    def __call__(self) -> float:
        with self._reading:
            before, self._read_at = self._read_at, self._clock()
            self._seconds += min(self._read_at - before, _LONGEST_STEP_S)
            return self._seconds


awake_s = AwakeClock()
