"""The one interface to a radio, simulated or real, and the part that all of them share."""

from collections import Counter
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from .bands import Samples
from .errors import RadioError

FAULTS = (
    "late_bursts",
    "refused_bursts",
    "overflows",
    "underflows",
    "lost_samples",
    "spilled_samples",
    "clipped_sent",
    "resyncs",
)


@dataclass(frozen=True)
class Chunk:
    """Received samples, with full scale at ±1. It is empty when none arrived within a moment."""

    index: int
    """The counter at the first sample. It never runs backwards."""
    samples: Samples
    gap: int = 0
    """How many samples were lost just before these. The counter has counted them."""
    resync: bool = False
    """An unknown time passed before these samples. Queued bursts were dropped; timing must be relearnt."""


class Radio(Protocol):
    """One full-duplex tuned span on its own sample counter. It hears its own bursts.

    One thread uses a radio, and must keep reading. A device's samples move meanwhile, in threads of their own.
    """

    @property
    def sample_rate(self) -> float:
        """Samples a second, received and sent."""
        ...

    @property
    def lead(self) -> int:
        """How many samples after the newest one read a burst may start, at the earliest."""
        ...

    @property
    def max_chunk(self) -> int:
        """The most samples that one ``read`` gives."""
        ...

    @property
    def ready(self) -> bool:
        """Whether the counter runs and, if the radio may transmit, bursts can be timed by it."""
        ...

    def read(self) -> Chunk:
        """The next samples received."""
        ...

    def send(self, index: int, samples: Samples) -> bool:
        """Queues a burst; overlapping ones add up. A late or forbidden one is counted and gives False."""
        ...

    def silence(self) -> int:
        """Drops the queued bursts, and gives the index from which nothing is sent: ``lead`` ahead at most."""
        ...

    def faults(self) -> dict[str, int]:
        """Counts of what went wrong so far, by name."""
        ...

    def close(self) -> None:
        """Leaves the radio silent and frees it. Closing twice is harmless."""
        ...


class QueuedRadio:
    """Keeps bursts until their time is near, and mixes them. Subclasses move the samples."""

    def __init__(self, sample_rate: float, lead: int, max_chunk: int, transmits: bool) -> None:
        self.sample_rate, self.lead, self.max_chunk = sample_rate, lead, max_chunk
        self.transmits = transmits
        self._counts: Counter[str] = Counter(dict.fromkeys(FAULTS, 0))
        self._bursts: list[tuple[int, Samples]] = []
        # One past the newest sample read, and one past the last sample handed on for sending.
        self._newest = self._fed = 0
        self._closed = False

    @property
    def ready(self) -> bool:
        return not self._closed

    def send(self, index: int, samples: Samples) -> bool:
        return self._queue(index, checked_burst(samples))

    def _accepting(self) -> bool:
        return self.transmits and self.ready

    def _queue(self, index: int, samples: Samples) -> bool:
        if not self._accepting():
            self._counts["refused_bursts"] += 1
            return False
        if index < self._earliest():
            self._counts["late_bursts"] += 1
            return False
        self._bursts.append((int(index), samples))
        return True

    def _drop_bursts_before(self, index: int) -> None:
        """Those that begin earlier were overtaken by a fault."""
        kept = [burst for burst in self._bursts if burst[0] >= index]
        self._counts["late_bursts"] += len(self._bursts) - len(kept)
        self._bursts = kept

    def silence(self) -> int:
        quiet = self._earliest()
        self._bursts = [(index, samples[: quiet - index]) for index, samples in self._bursts if index < quiet]
        return quiet

    def faults(self) -> dict[str, int]:
        return dict(self._counts)

    def close(self) -> None:
        self._closed = True
        self._bursts = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _earliest(self) -> int:
        return max(self._newest + self.lead, self._fed)

    def _check_open(self) -> None:
        if self._closed:
            raise RadioError("the radio is closed")

    def _nothing(self) -> Chunk:
        return Chunk(self._newest, np.empty(0, np.complex64))

    def _mix(self, first: int, end: int) -> Samples | None:
        """What is to be sent from ``first`` up to ``end``, within full scale; None if that is nothing."""
        self._fed = end
        mixed = mix(self._bursts, first, end)
        if mixed is None:
            return None
        self._bursts = [burst for burst in self._bursts if burst[0] + len(burst[1]) > end]
        values = mixed.view(np.float32)
        if clipped := count_beyond(mixed, 1.0):
            self._counts["clipped_sent"] += clipped
            np.clip(values, -1, 1, out=values)
        return mixed


def checked_burst(samples: Samples) -> Samples:
    """A private, contiguous complex64 copy: vendor libraries take buffers as unchecked pointers."""
    samples = np.array(samples, np.complex64, order="C")
    if samples.ndim != 1 or not np.isfinite(samples.view(np.float32)).all():
        raise ValueError("a burst must be a one-dimensional array of finite samples")
    return samples


def mix(bursts: list[tuple[int, Samples]], first: int, end: int) -> Samples | None:
    """The sum of the bursts from ``first`` up to ``end``; None if none has begun by then."""
    due = [(index, samples) for index, samples in bursts if index < end]
    if not due:
        return None
    mixed = np.zeros(end - first, np.complex64)
    for index, samples in due:
        part, at = samples[max(first - index, 0) : end - index], max(index - first, 0)
        mixed[at : at + len(part)] += part
    return mixed


def count_beyond(samples: Samples, level: float) -> int:
    """How many samples have a real or imaginary part beyond ±level."""
    values = samples.view(np.float32)
    if not len(values) or (values.max() <= level and values.min() >= -level):
        return 0
    return int(np.count_nonzero((np.abs(samples.real) > level) | (np.abs(samples.imag) > level)))
