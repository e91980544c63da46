"""A radio on a device whose converters do not wait: a thread moves the samples each way, whatever its user is doing.

A turnaround is divided so:

    | a chunk fills | the user works | the device's queue: the lead by which it is fed |
"""

import logging
import threading
from abc import abstractmethod
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from ...common.awake import awake_s
from ..bands import Samples
from ..device import LOCKSTEP_FIRMWARE, DeviceRadio, RadioSettings, TransmitPermit
from ..errors import RadioError, SilenceError
from ..radio import Chunk, checked_burst
from .pace import Pace, Slacks, Timing

# Shares of a turnaround: filling a chunk, and the queue that feeds the transmitter. The rest is for the host's work.
CHUNK_SHARE, FEED_SHARE = 1 / 8, 0.65
# No burst is taken at less than this share of a turnaround ahead; a chunk and the band filters take the rest.
_LEAD_SHARE = 0.8
WIRE_BYTES = 4
_MOMENT_S = 0.5
# A lock-step device waits for the slowest host of its lab.
_HUNG_S, _LOCKSTEP_HUNG_S = 3.0, 120.0
# A user who is further behind than this loses the oldest samples.
_BACKLOG_S = 2.0

_log = logging.getLogger(__name__)


class Step(NamedTuple):
    """One part of closing a device."""

    what: str
    do: Callable[[], object]
    silences: bool = False


class Driver(DeviceRadio):
    """A ``Radio`` on a device. A subclass owns its addresses, its opening, and the attributes that say what it can do.

    Its constructor connects, and ``configure`` makes the settings; ``close`` must silence the device after either.
    For a device with timestamps, subclass ``TimedDriver``, which needs public names only. Other subclasses hold
    ``_news`` to touch the bursts or the counters, and never while waiting.

    A lock-step virtual device stands still while its host works. There the threads take turns with the user, so that
    work takes no time on the air unless ``hold`` says so.
    """

    def __init__(self, settings: RadioSettings, permit: TransmitPermit | None) -> None:
        super().__init__(settings, permit)
        lock, self._closing = threading.RLock(), threading.Lock()
        self._news, self._to_receive, self._to_transmit = (threading.Condition(lock) for _ in range(3))
        self._threads: list[threading.Thread] = []
        self._error: BaseException | None = None
        self._inbox: deque[Chunk] = deque()
        # One past the newest sample that has arrived, and in lock-step how far that may go.
        self._arrived = self._allowed = 0
        self._feed_lead = self._unread_resyncs = 0
        self._fetching = self._feeding = False
        self._empty_reads, self._feeding_since = 0, 0.0
        self._pace, self._slacks = Pace(settings.sample_rate), Slacks()
        self._moved = self._measured_from = 0

    @abstractmethod
    def configure(self) -> None:
        """Makes and checks every setting. It calls ``accept_rate``, and ``expect_tx_gain`` if the radio transmits."""

    @abstractmethod
    def _fetch(self) -> None:
        """Waits for the device's next samples, and ``_put``s them."""

    @abstractmethod
    def _wanted_at(self) -> int | None:
        """The device's position at which ``_feed`` has work, if it has any."""

    @abstractmethod
    def _feed(self) -> None: ...

    @abstractmethod
    def _closing_steps(self) -> list[Step]: ...

    def _examine(self, chunk: Chunk) -> None:
        """Looks at what the user is about to get, in the user's thread."""

    @property
    def lockstep(self) -> bool:
        """Whether the device waits for its host, so that the wall clock means nothing to it."""
        return bool(self.stepped_by) or self.readback.get("firmware") == LOCKSTEP_FIRMWARE

    @property
    def ready(self) -> bool:
        """Whether the counter runs and, if the radio may transmit, bursts can be timed by it."""
        return not self._closed and self._newest > 0 and not self._unread_resyncs

    @property
    def backlog(self) -> int:
        """How many samples have arrived that have not been read."""
        return self._arrived - self._newest

    def read(self) -> Chunk:
        """The next received samples. The first call starts the streams."""
        self._check_open()
        with self._news:
            if not self._threads:
                self._start()
            if self.lockstep and not self._inbox:
                self._allow(self._arrived + 1)
            if not self._await(lambda: bool(self._inbox)):
                self._check_threads()
                return self._nothing()
            self._empty_reads = 0
            self._check_threads()
            chunk = self._inbox.popleft()
            self._unread_resyncs -= chunk.resync
            if gap := chunk.index - self._newest:
                self._counts["lost_samples"] += gap
                chunk = replace(chunk, gap=gap)
            self._newest = chunk.index + len(chunk.samples)
        try:
            self._examine(chunk)
        except OSError as error:
            self._fail(error)
        return chunk

    def hold(self, seconds: float) -> None:
        """In lock-step, lets that much time pass on the air, as if the user had been at work."""
        with self._news:
            self._allow(self._arrived + round(seconds * self.sample_rate))
            while not self._await(lambda: True):
                self._check_open()

    def send(self, index: int, samples: Samples) -> bool:
        """Queues a burst; overlapping ones add up. A late or forbidden one is counted and gives False."""
        samples = checked_burst(samples)
        with self._news:
            if self._accepting():
                urgent = index < self._newest + self.settings.turnaround_s * self.sample_rate + self.max_chunk
                slack = index - (self._earliest() if index < self._earliest() else self._horizon())
                self._slacks.add(1e3 * slack / self.sample_rate, urgent)
            return self._queue(index, samples)

    def silence(self) -> int:
        """Drops the queued bursts, and gives the index from which nothing is sent."""
        with self._news:
            return super().silence()

    def faults(self) -> dict[str, int]:
        """Counts of what went wrong so far, by name."""
        with self._news:
            return super().faults()

    def timing(self) -> Timing:
        """How well the host has kept up, since it opened or since ``restart_timing``."""
        with self._news:
            seconds = (self._arrived - self._measured_from) / self.sample_rate
            measured = self.readback.get("link_mib_s")
            mib_s = measured if measured and isinstance(measured, int | float) else self.settings.link_mib_s
            return Timing(
                self._slacks.least_ms,
                self._slacks.median_ms(),
                None if self.lockstep else round(1e3 * self._pace.worst_stall_s, 1),
                round(WIRE_BYTES * self._moved / seconds / 2**20 / mib_s, 3) if mib_s and seconds else None,
            )

    def restart_timing(self) -> None:
        """Makes ``timing`` forget what has happened so far."""
        with self._news:
            self._slacks, self._pace.worst_stall_s = Slacks(), 0.0
            self._moved, self._measured_from = 0, self._arrived

    def close(self) -> None:
        """Any thread may call it. Every step is tried; if one that silences the radio failed, that is then raised."""
        with self._closing:
            if self._closed:
                return
            with self._news:
                super().close()
                self._wake()
            failed = []
            for step in self._closing_steps():
                try:
                    step.do()
                except Exception as error:
                    _log.info("%s could not %s: %s", self.settings.name, step.what, error)
                    failed += [f"{step.what} ({error})"] * step.silences
        if failed:
            raise SilenceError(
                f"{self.settings.name} MAY STILL BE TRANSMITTING: could not {', nor '.join(failed)}; switch it off"
            )

    def __exit__(self, kind: object = None, error: object = None, *_: object) -> None:
        try:
            self.close()
        except SilenceError as failure:
            if error is None:
                raise
            _log.error("%s.", failure)

    def accept_rate(self, found: float) -> None:
        """Adopts the sample rate that the device really has, and with it sets ``lead`` and ``max_chunk``."""
        super().accept_rate(found)
        turnaround = self.settings.turnaround_s * self.sample_rate
        self.lead, self._feed_lead = int(_LEAD_SHARE * turnaround), int(FEED_SHARE * turnaround)
        self.max_chunk = max(int(CHUNK_SHARE * turnaround) // 64 * 64, 64)
        self._pace = Pace(self.sample_rate)

    def _present(self) -> int:
        """How far the device has got, as well as the host can tell."""
        return self._arrived if self.lockstep else max(self._arrived, self._pace.position())

    def _horizon(self) -> int:
        """Samples before this one have been handed to the device."""
        return self._fed

    def _earliest(self) -> int:
        return max(self._newest + self.lead, self._horizon())

    def _put(self, index: int, samples: Samples, resync: bool = False) -> None:
        with self._news:
            if resync:
                self._counts["resyncs"] += 1
                self._unread_resyncs += 1
                self._bursts = []
                self._pace.forget()
            self._arrived = index + len(samples)
            self._moved += len(samples)
            if len(samples):
                self._pace.arrived(self._arrived)
            self._inbox.append(Chunk(index, samples, 0, resync))
            while self._arrived - self._inbox[0].index > _BACKLOG_S * self.sample_rate and len(self._inbox) > 1:
                if self._inbox.popleft().resync:
                    self._unread_resyncs -= self._inbox[0].resync
                    self._inbox[0] = replace(self._inbox[0], resync=True)
            self._wake()

    def _check_threads(self) -> None:
        """A vendor's library can hang in a call that has no timeout."""
        self._empty_reads += not self._inbox
        waited_s = max(self._empty_reads * _MOMENT_S, awake_s() - self._feeding_since if self._feeding else 0)
        if waited_s > (_LOCKSTEP_HUNG_S if self.lockstep else _HUNG_S):
            raise RadioError(f"{self.settings.name} stopped answering (nothing for {waited_s:.0f} s); check its cable")

    def _join(self, timeout_s: float) -> bool:
        """Whether the threads have ended."""
        for thread in self._threads:
            thread.join(timeout_s)
        return not any(thread.is_alive() for thread in self._threads)

    def _loops(self) -> dict[str, Callable[[], None]]:
        """What each thread does, by name."""
        return {"receiver": self._receive} | ({"transmitter": self._transmit} if self.transmits else {})

    def _start(self) -> None:
        for name, loop in self._loops().items():
            self._threads.append(threading.Thread(target=self._guard, args=(loop,), name=name, daemon=True))
            self._threads[-1].start()

    def _guard(self, loop: Callable[[], None]) -> None:
        try:
            loop()
        except BaseException as error:
            self._fail(error)

    def _fail(self, error: BaseException) -> None:
        """Every thread ends at once, so nothing more is sent. The user's next ``read`` raises the error."""
        with self._news:
            self._error = self._error or (None if self._closed else error)
            self._wake()

    @property
    def _ending(self) -> bool:
        return self._closed or self._error is not None

    def _receive(self) -> None:
        while True:
            with self._news:
                self._fetching = False
                if self.lockstep:
                    self._wake()
                    self._to_receive.wait_for(
                        lambda: self._ending or (self._arrived < self._allowed and self._fed_up())
                    )
                if self._ending:
                    return
                self._fetching = True
            self._fetch()

    def _transmit(self) -> None:
        while True:
            with self._news:
                self._feeding = False
                if self.lockstep:
                    self._wake()
                while not self._ending and (not self._due() or (self.lockstep and self._fetching)):
                    at = None if self.lockstep else self._wanted_at()
                    self._to_transmit.wait(None if at is None else (at - self._present()) / self.sample_rate)
                if self._ending:
                    return
                self._feeding, self._feeding_since = True, awake_s()
            self._feed()

    def _wake(self) -> None:
        """After a change that a thread may be waiting for. In lock-step only the one whose turn it is can go on."""
        if not self.lockstep or self._ending:
            for waiting in (self._news, self._to_receive, self._to_transmit):
                waiting.notify_all()
        elif self._fetching or self._feeding:
            return
        elif self._due():
            self._to_transmit.notify()
        else:
            (self._to_receive if self._arrived < self._allowed else self._news).notify_all()

    def _due(self) -> bool:
        at = self._wanted_at() if self.transmits else None
        return at is not None and at <= self._present()

    def _fed_up(self) -> bool:
        return not self._feeding and not self._due()

    def _allow(self, index: int) -> None:
        self._allowed = max(self._allowed, index)
        self._wake()

    def _await(self, condition: Callable[[], bool]) -> bool:
        """Waits a moment for the condition and, in lock-step, for both threads to rest."""

        def met() -> bool:
            resting = not self.lockstep or (self._arrived >= self._allowed and not self._fetching and self._fed_up())
            return resting and condition()

        self._news.wait_for(lambda: self._ending or met(), _MOMENT_S)
        if self._closed:
            return False
        if isinstance(self._error, OSError | RuntimeError) and not isinstance(self._error, RadioError):
            raise RadioError(f"{self.settings.name} stopped answering ({self._error}); check its cable")
        if self._error:
            raise self._error
        return met()
