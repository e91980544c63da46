"""Sources that make their own datagrams, from the seed and in air time: Poisson, and on/off."""

import math
import random
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from hashlib import shake_128

from ..common.stored import Json
from .datagrams import DatagramReceiver, DatagramSender
from .flow import Flow
from .fragments import Fragment


def _exponential(rng: random.Random, mean: float) -> float:
    # Of all its methods, Python promises only that ``random`` stays the same between versions.
    return -mean * math.log(1 - rng.random())


class Generator(DatagramSender):
    """A queue that fills itself, with a copy of ``datagram`` at each of ``times_s``."""

    def __init__(self, times_s: Iterator[float], datagram: bytes, max_age_s: float | None) -> None:
        super().__init__(max_age_s)
        self._times_s, self._datagram = times_s, datagram
        self._next_s, self._made = next(times_s), 0

    def tick(self, now_s: float) -> None:
        while self._next_s <= now_s:
            # What has expired by then leaves room for it.
            super().tick(self._next_s)
            self.add(self._datagram, self._next_s)
            self._next_s, self._made = next(self._times_s), self._made + 1
        super().tick(now_s)

    def made(self) -> int:
        made, self._made = self._made, 0
        return made


class GeneratedFlow(Flow):
    """The packer is the source, so nothing passes between processes, and a replay needs no record of it."""

    kind: str

    @property
    def packet_bytes(self) -> int:
        return int(self.options["packet_bytes"])

    @property
    def spacing_s(self) -> float:
        """From one datagram to the next, at ``rate_bps``."""
        return 8 * self.packet_bytes / float(self.options["rate_bps"])

    @abstractmethod
    def _times_s(self, rng: random.Random) -> Iterator[float]: ...

    def times_s(self) -> Iterator[float]:
        """When its datagrams come, for ever."""
        return self._times_s(random.Random(f"{self.run_seed} {self.sender} arrivals"))

    def packer(self) -> Generator:
        datagram = shake_128(f"{self.run_seed} {self.sender} datagram".encode()).digest(self.packet_bytes)
        max_age_ms = self.options.get("max_age_ms")
        return Generator(self.times_s(), datagram, None if max_age_ms is None else float(max_age_ms) / 1e3)

    def unpacker(self) -> DatagramReceiver:
        return DatagramReceiver()

    def intake(self, fresh: bool, most_bytes: int) -> list[bytes]:
        return []

    def deliver(self, fragments: list[Fragment], epoch: int) -> None:
        """They are only counted."""

    def result(self) -> tuple[Mapping[str, Json], str]:
        figures, _ = super().result()
        return {**figures, "kind": self.kind}, (
            f"{self.counts['delivered']:,} datagrams of {self.packet_bytes:,} bytes were delivered from its "
            f"{self.kind} source."
        )


class PoissonFlow(GeneratedFlow):
    kind = "poisson"

    def _times_s(self, rng: random.Random) -> Iterator[float]:
        now_s, mean_s = 0.0, self.spacing_s
        while True:
            now_s += _exponential(rng, mean_s)
            yield now_s


class OnOffFlow(GeneratedFlow):
    """Evenly spaced while it is on. Spells are exponential, and it starts as if it had always run."""

    kind = "on-off"

    def _times_s(self, rng: random.Random) -> Iterator[float]:
        on_s, off_s, spacing_s = float(self.options["on_s"]), float(self.options["off_s"]), self.spacing_s
        start_s = 0.0 if rng.random() < on_s / (on_s + off_s) else _exponential(rng, off_s)
        # The time on until the next datagram. It carries over a pause, so short spells keep the rate too.
        due_s = rng.random() * spacing_s
        while True:
            spell_s = _exponential(rng, on_s)
            while due_s < spell_s:
                yield start_s + due_s
                due_s += spacing_s
            due_s -= spell_s
            start_s += spell_s + _exponential(rng, off_s)
