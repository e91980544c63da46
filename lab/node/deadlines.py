"""Says whose fault it was when a role's burst came too late."""

import logging
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from ...common.blame import users_code
from ...matching import Agent, Algorithm, HubView, Lease, Peer, PrimaryView, SecondaryView
from ...sdr.drivers.streaming import CHUNK_SHARE, FEED_SHARE, Driver

SIGNAL_PROCESSING, STALL = "signal processing", "a stall of the host or its link"

_log = logging.getLogger(__name__)


class Deadlines:
    """Keeps account of where the time went since the radio's process was last abreast of its samples.

    In lock-step, work takes no time, except that each call into the algorithm is charged ``algorithm_s``.
    """

    def __init__(self, radio: Driver, algorithm: str, algorithm_s: float, missed: Counter[str]) -> None:
        self._radio, self._blamed, self._charge_s, self._missed = radio, f"algorithm {algorithm}", algorithm_s, missed
        self._allowed_s = (1 - FEED_SHARE - CHUNK_SHARE) * radio.settings.turnaround_s
        self._algorithm_s, self._cpu_s = 0.0, time.thread_time()

    def begin_step(self) -> None:
        if not self._radio.backlog:
            self._algorithm_s, self._cpu_s = 0.0, time.thread_time()

    @contextmanager
    def in_algorithm(self) -> Iterator[None]:
        began = time.perf_counter()
        yield
        if self._radio.lockstep and self._charge_s:
            self._radio.hold(self._charge_s)
        self._algorithm_s += self._charge_s if self._radio.lockstep else time.perf_counter() - began

    @property
    def overdue(self) -> bool:
        """Whether an answer to what is being heard now comes after the others have listened for it."""
        return self._radio.backlog > self._radio.settings.turnaround_s * self._radio.sample_rate

    def miss(self, what: str) -> None:
        working_s = 0.0 if self._radio.lockstep else time.thread_time() - self._cpu_s
        if self._algorithm_s > self._allowed_s / 2:
            cause, took = self._blamed, f" took {1e3 * self._algorithm_s:.0f} ms"
        elif working_s > self._allowed_s:
            cause, took = SIGNAL_PROCESSING, f" took {1e3 * working_s:.0f} ms"
        else:
            cause, took = STALL, ""
        self._missed[cause] += 1
        level = logging.WARNING if self._missed[cause] == 1 else logging.INFO
        allowed = f"; the turnaround leaves {1e3 * self._allowed_s:.0f} ms for work" * bool(took)
        _log.log(level, "Missed the deadline of %s: %s%s%s.", what, cause, took, allowed)


class _TimedAgent(Agent):
    def __init__(self, agent: Agent, deadlines: Deadlines) -> None:
        self._agent, self._deadlines = agent, deadlines

    def _timed(self, call: Callable[..., Any], *arguments: Any) -> list[tuple[Peer, bytes]]:
        with self._deadlines.in_algorithm():
            return list(call(*arguments))

    def start(self) -> list[tuple[Peer, bytes]]:
        return self._timed(self._agent.start)

    def receive(self, peer: Peer, message: bytes) -> list[tuple[Peer, bytes]]:
        return self._timed(self._agent.receive, peer, message)

    def absent(self, peer: Peer) -> list[tuple[Peer, bytes]]:
        return self._timed(self._agent.absent, peer)

    @property
    def settled(self) -> bool:
        return self._agent.settled

    @property
    def lease(self) -> Lease | None:
        return self._agent.lease


class TimedAlgorithm(Algorithm):
    """The same algorithm, on the stopwatch."""

    def __init__(self, algorithm: Algorithm, deadlines: Deadlines) -> None:
        self._algorithm, self._deadlines = algorithm, deadlines
        self.name, self.uses_hub = algorithm.name, algorithm.uses_hub

    def _made(self, make: Callable[[Any, dict[str, Any]], Agent], view: Any, memory: dict[str, Any]) -> Agent:
        with self._deadlines.in_algorithm(), users_code(self.name, self._algorithm):
            return _TimedAgent(make(view, memory), self._deadlines)

    def primary(self, view: PrimaryView, memory: dict[str, Any]) -> Agent:
        return self._made(self._algorithm.primary, view, memory)

    def secondary(self, view: SecondaryView, memory: dict[str, Any]) -> Agent:
        return self._made(self._algorithm.secondary, view, memory)

    def hub(self, view: HubView, memory: dict[str, Any]) -> Agent:
        return self._made(self._algorithm.hub, view, memory)

    def describe(self, message: bytes, sender: Peer) -> dict[str, Any]:
        return self._algorithm.describe(message, sender)
