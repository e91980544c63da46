"""Simulated radios on one continuous span, driven from one thread in virtual time."""

import math
from dataclasses import replace

import numpy as np

from .._buffer import SampleQueue
from .._keys import key
from ..bands import BandPlan, Samples
from ..radio import Chunk, QueuedRadio
from .channel import Channel
from .impairments import Clock, Impairments, draw_clock
from .medium import Medium, RfChain

# The turnaround is split as on a real host. The rest is left for a channeliser's filters.
_LEAD_SHARE = 0.6
_CHUNK_SHARE = 0.2
# A radio that is not read keeps this much, and then loses the oldest samples.
_BUFFER_S = 1.0


class SpanAir:
    """The same radios, clocks and fading as an ``Air`` with these arguments, as ``Radio`` objects.

    Always read the radio that ``behind`` names. A radio left behind finds its bursts late, as on hardware.
    Chunk sizes are random, and change no sample. Fading moves in steps of a few milliseconds at most.
    """

    def __init__(
        self, plan: BandPlan, channel: Channel, impairments: Impairments, seed: int, sample_rate: float
    ) -> None:
        plan.check_rate(sample_rate)
        self.plan, self.channel, self.impairments, self.seed = plan, channel, impairments, seed
        self.sample_rate = sample_rate
        turnaround = impairments.turnaround_s * sample_rate
        self._lead, self._max_chunk = int(_LEAD_SHARE * turnaround), int(_CHUNK_SHARE * turnaround)
        self._medium = Medium(plan, channel, impairments, seed, sample_rate, self._lead - self._max_chunk)
        self._radios: dict[str, SimulatedRadio] = {}

    def radio(self, name: str) -> "SimulatedRadio":
        """Switches a radio on, or gives the one that is on already."""
        if name not in self._radios or not self._radios[name].ready:
            self._radios[name] = SimulatedRadio(self, name)
        return self._radios[name]

    def clock(self, name: str) -> Clock:
        """A radio's true clock, in the band-rate positions that its ``Channeliser`` uses."""
        self.channel.index(name)
        return draw_clock(self.impairments, self.seed, name, self.plan.band_rate)

    def behind(self) -> str:
        """Of the radios that are on, the one that has been read least far in true time."""
        return min((radio._seconds(), name) for name, radio in self._radios.items() if radio.ready)[1]

    def drop(self, name: str, seconds: float, duration_s: float, counted: bool = True) -> None:
        """Makes a radio lose samples from a true time on: as a gap, or if not ``counted`` as a resync."""
        radio = self.radio(name)
        first = math.ceil(radio._chain.clock.position(seconds))
        radio._drops = sorted([*radio._drops, (first, round(duration_s * self.sample_rate), counted)])

    def inject(self, band: int, seconds: float, samples: Samples, snr_db: float, cfo_hz: float = 0.0) -> None:
        """Adds a foreign band-rate signal that all radios hear, at this SNR if its mean power is 1."""
        self._medium.inject(self.plan.offsets_hz[band] + cfo_hz, seconds, samples, snr_db)


class SimulatedRadio(QueuedRadio):
    """A ``Radio`` on a ``SpanAir``."""

    def __init__(self, air: SpanAir, name: str) -> None:
        super().__init__(air.sample_rate, air._lead, air._max_chunk, transmits=True)
        self._medium = air._medium
        clock = replace(air.clock(name), rate=air.sample_rate)
        self._chain = RfChain(name, clock, air.plan.carrier_hz, self._supply, self._deliver)
        self._medium.chains.append(self._chain)
        self._sizes = np.random.default_rng(key(air.seed, "chunks", name))
        self._received = SampleQueue()
        self._drops: list[tuple[int, int, bool]] = []
        self._newest = self._fed = math.ceil(clock.position(self._medium.seconds))
        # The RF chain's index runs ahead of the counter by the samples that were lost uncounted.
        self._uncounted = 0

    def read(self) -> Chunk:
        self._check_open()
        resync = False
        at = self._newest + self._uncounted
        while self._drops and self._drops[0][0] <= at:
            _, lost, counted = self._drops.pop(0)
            at += lost
            if not counted:
                resync, self._bursts = True, []
                self._uncounted += lost
                self._counts["resyncs"] += 1
        count = int(self._sizes.integers(1, self.max_chunk + 1))
        if self._drops:
            count = min(count, self._drops[0][0] - at)
        while not self._received or self._received.first_index() + len(self._received) < at + count:
            self._medium.step()
        self._received.take(max(at - self._received.first_index(), 0))
        index = self._received.first_index() - self._uncounted
        chunk = Chunk(index, self._received.take(count), index - self._newest, resync)
        self._counts["lost_samples"] += chunk.gap
        self._counts["overflows"] += bool(chunk.gap or resync)
        self._newest = index + len(chunk.samples)
        return chunk

    def close(self) -> None:
        if not self._closed:
            self._medium.chains.remove(self._chain)
        super().close()

    def _seconds(self) -> float:
        return self._chain.clock.seconds(self._newest + self._uncounted)

    def _supply(self, first: int, end: int) -> Samples | None:
        return self._mix(first - self._uncounted, end - self._uncounted)

    def _deliver(self, index: int, samples: Samples) -> None:
        self._received.put(index, samples)
        if (excess := len(self._received) - int(_BUFFER_S * self.sample_rate) - 2 * self.lead) > 0:
            self._received.take(excess)
