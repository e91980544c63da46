"""A driver for a device with timestamps: it turns the device's time into a sample counter, and bursts into writes."""

import logging
import time
from abc import abstractmethod
from collections import deque

import numpy as np

from ..bands import Samples
from ..device import RadioSettings, TransmitPermit
from ..errors import RadioError
from .streaming import Driver, Step

# Silence before each burst, while the transmit chain switches on.
_PAD_S = 50e-6
# A USRP is idle only two ticks after a burst, and finds one late that begins sooner. These are taken from the pad.
_BETWEEN_BURSTS = 2
# Twice what a USRP holds.
_KEPT_WRITES = 16

_log = logging.getLogger(__name__)


class TimedDriver(Driver):
    """A ``Driver`` for a device that stamps what it receives, and sends at a given time.

    Connect in the constructor, and write ``configure``, ``receive``, ``transmit``, ``mute`` and ``release``.
    ``receive`` and ``transmit`` are called from a thread each, and must return within about half a second. An OSError
    from either means that the device has gone. ``mute`` and ``release`` may come without ``configure``.
    """

    timestamps = True
    # Whether silence is sent as zeros, within one burst that ends only on closing or after a stall.
    _sends_silence = False

    def __init__(self, settings: RadioSettings, permit: TransmitPermit | None) -> None:
        super().__init__(settings, permit)
        # A timestamp and the counter's value at it.
        self._anchor: tuple[int, int] | None = None
        # When each recent write ends by the device's clock, and how many of its samples were not silence.
        self._written: deque[tuple[int, int]] = deque(maxlen=_KEPT_WRITES)
        self._gap_expected = False
        # Where the open burst goes on, and that sample's time, if there is one.
        self._open_at: tuple[int, int] | None = None

    @abstractmethod
    def receive(self, count: int) -> tuple[Samples, int | None] | None:
        """Up to ``count`` new complex64 samples with the device's time at the first, in ns; None if none came.

        The time may be None for samples that adjoin the last. Call ``report_gap`` if the device lost any.
        """

    @abstractmethod
    def transmit(self, samples: Samples, time_ns: int, ends_burst: bool) -> int:
        """Hands over samples for a time on the device's clock, and gives how many it took; the rest come again.

        If it takes none, the rest are dropped and a timeout is counted. Late samples must be dropped, not sent.
        """

    @abstractmethod
    def mute(self) -> None:
        """Turns the transmitter down, and raises if it cannot. Only a radio that has a permit is asked to."""

    @abstractmethod
    def release(self) -> None:
        """Frees the device. Both threads have ended."""

    def check_sent(self) -> None:
        """Follows each turn of the transmitting thread: the place to ask what became of bursts, and ``count_fault``."""

    @property
    def tx_delay_s(self) -> float:
        """How long after its timestamp a burst is heard by its own receiver. Bursts are stamped that much earlier."""
        return self.settings.tx_delay_s or 0.0

    def count_fault(self, name: str, count: int = 1) -> None:
        """Adds to one of ``faults()``, such as "late_bursts" or "underflows"."""
        with self._news:
            self._counts[name] += count

    def report_gap(self, fault: str = "overflows") -> None:
        """Counts a fault, after which a step forward in time is lost samples and not a clock that jumped."""
        self._gap_expected = True
        self.count_fault(fault)

    @property
    def _pad(self) -> int:
        return max(round(_PAD_S * self.sample_rate), 1)

    def _horizon(self) -> int:
        return self._fed + self._pad

    def _fetch(self) -> None:
        received = self.receive(self.max_chunk)
        if received is None or not len(received[0]):
            return
        with self._news:
            index, resync = self._place(received[1])
            self._put(index, np.ascontiguousarray(received[0], np.complex64), resync)
        self._gap_expected = False
        if resync:
            _log.info("%s lost count of its samples: its clock jumped.", self.settings.name)

    def _place(self, time_ns: int | None) -> tuple[int, bool]:
        """The counter at the first sample just read, and whether an unknown time passed before it."""
        if time_ns is None:
            if self._anchor is None or self._gap_expected:
                raise RadioError(f"{self.settings.name} gives samples without timestamps, so it cannot keep to slots")
            return self._arrived, False
        if self._anchor is not None:
            index = self._anchor[1] + round((time_ns - self._anchor[0]) * self.sample_rate / 1e9)
            if abs(index - self._arrived) <= 1:
                return self._arrived, False
            if self._gap_expected and 0 < index - self._arrived < 10 * self.sample_rate:
                return index, False
        jumped, self._anchor = self._anchor is not None, (time_ns, self._arrived)
        return self._arrived, jumped

    def _wanted_at(self) -> int | None:
        return None if self._anchor is None else self._fed + self.max_chunk // 2 - self._feed_lead

    def _feed(self) -> None:
        """Hands over the next stretch. The end of a burst goes with its last samples, or the device underflows."""
        with self._news:
            assert self._anchor is not None
            present = self._present()
            first, end = self._fed, present + self._feed_lead + (0 if self.lockstep else self.max_chunk // 2)
            if first < present + self._pad:
                first = end
                self._drop_bursts_before(end + self._pad)
            block = self._mix(first, end)
            goes_on = self._sends_silence or any(index < end + self._pad for index, _ in self._bursts)
            seconds = (first - self._anchor[1]) / self.sample_rate - self.tx_delay_s
            time_ns = self._anchor[0] + round(1e9 * seconds)
        # Within a burst the device takes no notice of the time, so only what adjoins may follow.
        if self._open_at and abs(self._open_at[1] - time_ns) > 1e9 / self.sample_rate:
            self._end_burst()
        if block is None and first < end and (goes_on or self._open_at):
            block = np.zeros(end - first, np.complex64)
        if block is not None:
            skipped = 0 if self._open_at else _BETWEEN_BURSTS
            self._write(block[skipped:], first + skipped, time_ns + round(1e9 * skipped / self.sample_rate), goes_on)
        self.check_sent()

    def _write(self, block: Samples, index: int, time_ns: int, goes_on: bool) -> bool:
        """Every piece is stamped: after a late one was dropped, one without a time would go out at once."""
        self._written.append((time_ns + round(1e9 * len(block) / self.sample_rate), int(np.count_nonzero(block))))
        done = 0
        while done < len(block):
            count = self.transmit(block[done:], time_ns + round(1e9 * done / self.sample_rate), not goes_on)
            with self._news:
                self._moved += max(count, 0)
                self._counts["timeouts"] += count <= 0
            if count <= 0:
                return False
            done += count
            self._open_at = index + done, time_ns + round(1e9 * done / self.sample_rate)
        self._open_at = self._open_at if goes_on else None
        return True

    def _end_burst(self) -> None:
        if self._open_at and not self._write(np.zeros(1, np.complex64), *self._open_at, goes_on=False):
            raise RuntimeError("it takes no more samples")

    def _closing_steps(self) -> list[Step]:
        silencing = [
            Step("end its burst", self._end_burst, silences=True),
            # A change of gain within a burst can spike.
            Step("wait for its burst's end", self._await_burst),
            Step("turn its transmit gain down", self.mute, silences=True),
        ]
        return [
            Step("stop its threads", self._await_threads),
            *(silencing if self.transmits else ()),
            Step("close it", self._close_device),
        ]

    def _await_threads(self) -> None:
        """Every call into the device times out."""
        self._join(0.6)

    def _await_burst(self) -> None:
        """What the device already holds cannot be called back. The received timestamps tell when it has gone."""
        if not self._written or not self._join(0):
            return
        until = time.monotonic() + self.settings.turnaround_s + 0.3
        while time.monotonic() < until:
            _, time_ns = self.receive(self.max_chunk) or (None, None)
            if time_ns is not None and time_ns > self._written[-1][0] + 1e9 * self.tx_delay_s:
                return

    def _close_device(self) -> None:
        if not self._join(5.0):
            raise TimeoutError("a transfer does not end")
        self.release()
