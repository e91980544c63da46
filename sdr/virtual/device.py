"""What virtual Plutos and USRPs share: an analogue side, a receive queue, and faults on a script."""

import threading
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import BinaryIO, Literal

from .._buffer import SampleQueue
from ..air.impairments import draw_clock
from ..air.medium import OWN_SNR_DB, RfChain
from ..bands import Samples
from ..device import LOCKSTEP_FIRMWARE
from .barrier import Barrier
from .monitor import Monitor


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


Reply = Callable[[bytes], None]
Fault = Literal["stall", "drop", "late", "wedge", "jump", "unplug"]


@dataclass(frozen=True, kw_only=True)
class Warts:
    """What is wrong with one device or its cabling."""

    ppm: float | None = None
    """Its oscillator's error; by default drawn like any simulated radio's."""
    tx_loss_db: float = 0.0
    """A forgotten attenuator, or a failed amplifier."""
    own_snr_db: float = OWN_SNR_DB
    """How well it hears its own transmitter at the usual gains."""
    cabled_antenna: str = "RX2"
    """SoapySDR: the receive port that has the cable. A model that has no such port has it at its usual one."""
    reference: bool = True
    """SoapySDR: whether 10 MHz and PPS are connected."""
    ignores: tuple[str, ...] = ()
    """SoapySDR: setters that succeed and do nothing, such as "gain"."""
    delay_us: float = 30.0
    """SoapySDR: how long after its timestamp a burst is heard by its own receiver; by default a B2xx's."""
    busy: bool = False
    """Pluto: another program holds it, as only one can over USB."""
    link_mib_s: float | None = None
    """Paced: what its link carries in both directions together; by default what the real one's does."""
    round_trip_ms: float = 0.5
    """Paced: what a request costs."""
    cabled_channel: int = 0
    """SoapySDR: the channel that has the cables."""
    transmitters: int = 1
    """Pluto: 2 for one in the mode 2r2t, an ANTSDR or a LibreSDR."""
    old_module: bool = False
    """LimeSDR, bladeRF: the module of Debian 12, which has no clock source, nor a bladeRF's second channel."""


class VirtualDevice(ABC):
    """``log`` keeps the latest settings written, and ``samples_sent`` counts all that were given to transmit."""

    LINK_MIB_S: float

    def __init__(self, barrier: Barrier, name: str, warts: Warts, rate: float, carrier_hz: float) -> None:
        medium = barrier.medium
        self.name, self.warts = name, warts
        self.log: deque[tuple[str, str]] = deque(maxlen=10_000)
        self.samples_sent = 0
        self.firmware = f"{LOCKSTEP_FIRMWARE}, paced" if barrier.paced else LOCKSTEP_FIRMWARE
        self.monitor = Monitor(name, medium.plan)
        self._barrier = barrier
        self._cable = (
            Cable(barrier.now, warts.link_mib_s or self.LINK_MIB_S, warts.round_trip_ms) if barrier.paced else None
        )
        self._converting: tuple[int, Samples] | None = None
        clock = draw_clock(medium.impairments, medium.seed, name, rate)
        clock = clock if warts.ppm is None else replace(clock, ppm=warts.ppm)
        self._chain = RfChain(name, clock, carrier_hz, self._supply, self._deliver)
        self._chain.listening, self._chain.own_snr_db = False, warts.own_snr_db
        self.ppm = clock.ppm
        self._received = SampleQueue()
        self._capacity = self._sampled = self._stalled_until = self._dropping = self._late_by = 0
        self._refused: set[str] = set()
        self._script: list[tuple[int, Fault, int]] = []
        medium.chains.append(self._chain)
        barrier.devices.append(self)

    @property
    @abstractmethod
    def streaming(self) -> bool:
        """Whether the air waits for this device's host."""

    @property
    @abstractmethod
    def silent(self) -> bool:
        """Whether nothing is queued, and nothing leaves it but an oscillator's leak at the least gain."""

    @abstractmethod
    def serve(self, requests: BinaryIO, reply: Reply) -> None:
        """Answers one connection until it ends."""

    @abstractmethod
    def _supply(self, first: int, end: int) -> Samples | None: ...

    @abstractmethod
    def _overflow(self) -> None: ...

    def _suffer(self, fault: Fault, samples: int) -> None:
        if fault == "stall":
            self._stalled_until = self._sampled + samples
        elif fault == "drop":
            self._dropping = samples
        elif fault == "late":
            self._late_by = samples
        elif fault == "unplug":
            self._chain.cabled = False

    def script(self, after_samples: int, fault: Fault, samples: int = 0) -> None:
        """Brings a fault once that many more samples have been received.

        "stall" keeps the host from reading for ``samples``, "late" holds its next write up for that long, and
        "drop" loses that many. "unplug" pulls the cable from its receive port. On a SoapySDR device "wedge" is an
        overflow and then timeouts until the stream is reopened, and "jump" moves its clock.
        """
        with self._barrier.lock:
            self._script = sorted([*self._script, (self._sampled + after_samples, fault, samples)])

    def refuse(self, setting: str) -> None:
        """From now on, writing that setting fails: a Pluto's "powerdown" or a USRP's "gain", for example."""
        self._refused.add(setting)

    def _deliver(self, index: int, samples: Samples) -> None:
        """A paced air works each block out as it begins, so the host must not have it before the next."""
        if not self._barrier.paced:
            self._land(index, samples)
            return
        converted, self._converting = self._converting, (index, samples)
        if converted:
            self._ship(*converted)

    def _ship(self, index: int, samples: Samples) -> None:
        self._land(index, samples)

    def _land(self, index: int, samples: Samples) -> None:
        """Puts samples where the host's next read finds them."""
        self._sampled += len(samples)
        while self._script and self._script[0][0] <= self._sampled:
            self._suffer(*self._script.pop(0)[1:])
        dropped = min(self._dropping, len(samples))
        self._dropping -= dropped
        # A full queue keeps its stale samples and loses the new ones.
        kept = samples[dropped:][: max(self._capacity - len(self._received), 0)]
        self._received.put(index + dropped, kept)
        if len(kept) < len(samples):
            self._overflow()

    def _has(self, count: int) -> bool:
        return len(self._received) >= count and self._sampled >= self._stalled_until

    def _listen(self, capacity: int) -> None:
        """Opens the receive stream, or with a capacity of 0 closes it."""
        self._capacity, self._chain.listening, self._stalled_until = capacity, capacity > 0, 0
        self._chain.tail = self._converting = None
        self._received.clear()
        self._barrier.wake()

    def _await_write(self) -> None:
        until, self._late_by = self._position + self._late_by, 0
        self._barrier.wait(self, lambda: self._position >= until)

    def _watch(self, first: int, samples: Samples | None) -> None:
        chain = self._chain
        self.monitor.samples(first, samples, chain.clock.rate, chain.tx_hz, chain.clock.seconds)

    def _set_clock(self, rate: float, ppm: float) -> None:
        self._chain.set_clock(self._barrier.medium.seconds, rate, ppm)

    @property
    def _position(self) -> int:
        """The index up to which its transmitter has been emptied."""
        return round(self._chain.clock.position(self._barrier.medium.seconds))
