"""The link between a paced device and its host: both directions share its throughput."""

import threading
import time
from collections.abc import Callable


class Cable:
    def __init__(self, now: Callable[[], float], mib_s: float, round_trip_ms: float) -> None:
        self.round_trip_s = round_trip_ms / 1e3
        self._now, self._bytes_per_s = now, mib_s * 2**20
        self._lock = threading.Lock()
        self._busy_until = 0.0

    def backlog_s(self, at: float) -> float:
        return self._busy_until - at

    def book(self, size: int, at: float) -> float:
        """Queues samples at a true time, behind all others, and gives the time when they have crossed.

        A line of text slips between their packets, and is not booked.
        """
        with self._lock:
            self._busy_until = max(self._busy_until, at) + size / self._bytes_per_s
            return self._busy_until

    def wait_until(self, at: float) -> None:
        """Delays are reckoned from a request's coming, so what serving it took lies within them and is not added."""
        time.sleep(max(at - self._now(), 0))
