"""When the virtual air moves on: in lock-step with its hosts, or by the wall clock."""

import logging
import threading
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from ..air.medium import Medium

_log = logging.getLogger(__name__)
# An air that is this far behind the wall clock gives the time up, and says so.
_GIVE_UP_S = 0.5


class Streamer(Protocol):
    @property
    def streaming(self) -> bool: ...


class _Want(NamedTuple):
    """A request that waits for the air. Each has a bell of its own, so that a step wakes only those it serves."""

    device: Streamer
    ready: Callable[[], bool]
    bell: threading.Condition


class Barrier:
    """Lock-step: the air moves on only while every streaming device's host is waiting for it.

    So a slow host loses no samples, and nothing depends on the machine's load. Hold ``lock`` to use it.
    """

    paced = False

    def __init__(self, medium: Medium) -> None:
        self.medium = medium
        self.lock = threading.RLock()
        self.devices: list[Streamer] = []
        self.worst_lag_s = 0.0
        self._wants: list[_Want] = []
        self._closed = False

    def now(self) -> float:
        """True time."""
        return self.medium.seconds

    def catch_up(self) -> None:
        """Brings the air to the present, so that what a host hands over late is late."""

    def wait(self, device: Streamer, ready: Callable[[], bool], patience_s: float | None = None) -> bool:
        """False if the air has stood still for ``patience_s`` of the wall clock."""
        want = _Want(device, ready, threading.Condition(self.lock))
        self._wants.append(want)
        try:
            while not ready():
                if self._closed:
                    raise ConnectionAbortedError("the virtual lab has closed")
                if self._all_wait():
                    self._step([other for other in self._wants if other is not want])
                    continue
                before_s = self.medium.seconds
                if not want.bell.wait(patience_s) and self.medium.seconds == before_s:
                    return ready()
            return True
        finally:
            self._wants.remove(want)

    def _all_wait(self) -> bool:
        waiting = [want.device for want in self._wants if not want.ready()]
        return all(device in waiting for device in self.devices if device.streaming)

    def _step(self, sleepers: Sequence[_Want]) -> None:
        self.medium.step()
        for want in sleepers:
            if want.ready():
                want.bell.notify()

    def wake(self) -> None:
        """For when a stream has opened or closed, so that the air may no longer be waiting for its host."""
        for want in self._wants:
            want.bell.notify()

    def close(self) -> None:
        with self.lock:
            self._closed = True
            self.wake()


class Pacer(Barrier):
    """The air follows the wall clock and waits for nobody. A block is taken from the transmitters as it begins."""

    paced = True

    def __init__(self, medium: Medium) -> None:
        super().__init__(medium)
        self._began = time.perf_counter()
        threading.Thread(target=self._tick, name="virtual air", daemon=True).start()

    def now(self) -> float:
        return time.perf_counter() - self._began

    def catch_up(self) -> None:
        now = self.now()
        lag_s = now - self.medium.seconds
        if any(device.streaming for device in self.devices):
            self.worst_lag_s = max(self.worst_lag_s, lag_s)
        if lag_s > _GIVE_UP_S:
            _log.warning("The virtual air fell %.1f s behind: this computer is too busy for its paced radios.", lag_s)
            self._began += lag_s
            now -= lag_s
        while self.medium.seconds <= now:
            self._step(self._wants)

    def _all_wait(self) -> bool:
        return False

    def _tick(self) -> None:
        try:
            while not self._closed:
                with self.lock:
                    self.catch_up()
                time.sleep(max(self.medium.seconds - self.now(), 0))
        except Exception:
            _log.exception("The virtual air failed.")
            self.close()
