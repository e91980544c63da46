"""The bands of any radio. Only raw samples are kept; a band is filtered where somebody reads it."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ._filters import band_filter, extract, insert
from .bands import WORST_OFFSET, BandPlan, Samples, check_readable
from .radio import Chunk, Radio, count_beyond

# Just under the top level of a 12-bit converter.
_FULL_SCALE = 0.999
# Room for the error in an estimate of the worst offset.
_OFFSET_SLACK = 1.1


@dataclass(frozen=True)
class SentBurst:
    """A burst that went to the radio, in band-rate positions of that radio's counter."""

    band: int
    start: float
    end: float
    label: str


class Channeliser:
    """A ``BandPort`` over a ``Radio``. Call ``pump`` without pause: it moves samples both ways.

    Lost samples, and those older than ``history_s``, read as zeros. So do all bands while it sends, unless
    ``hears_itself`` is set: then they have whatever of its own bursts reached its receiver.
    """

    def __init__(self, radio: Radio, plan: BandPlan, history_s: float = 1.5) -> None:
        plan.check_rate(radio.sample_rate)
        self.radio, self.plan = radio, plan
        self.now = 0.0
        self.generation = 0
        self.hears_itself = False
        self._ratio = radio.sample_rate / plan.band_rate
        self._taps = band_filter(plan, radio.sample_rate)
        self._half = self._taps.shape[1] // 2
        self._ring = np.zeros(math.ceil(history_s * radio.sample_rate) + 2 * radio.max_chunk, np.complex64)
        self._end = 0
        self._own: list[SentBurst] = []
        self._unlogged: list[SentBurst] = []
        self._counts = {"clipped_received": 0, "stale_reads": 0, "off_band_bursts": 0}
        # Compiling later, between two chunks, would overflow a real radio.
        extract(np.zeros(4 * self._half, np.float32), self._taps, 0.0, 1.0, 0, 0.0, 0.0)
        insert(np.zeros(0, np.complex64), self._taps, 0.0, 1.0, 0, 0.0, 0.0)

    @property
    def ready(self) -> bool:
        """Whether samples flow and, on a radio that may transmit, bursts are accepted."""
        return self._end > 0 and self.radio.ready

    @property
    def turnaround_s(self) -> float:
        """A burst that starts this long after a sample, and is written once that is readable, is in time."""
        delay = 2 * (self._half + math.ceil(self._ratio) + 1)
        return (self.radio.lead + self.radio.max_chunk + delay) / self.radio.sample_rate

    def pump(self) -> Chunk:
        """Reads one chunk from the radio and advances ``now``."""
        chunk = self.radio.read()
        if chunk.resync:
            self.generation += 1
            self._cut(self._end / self._ratio)
        if not len(chunk.samples):
            return chunk
        if missing := min(chunk.index - self._end, len(self._ring)):
            self._store(chunk.index - missing, np.zeros(missing, np.complex64))
        self._store(chunk.index, chunk.samples)
        self._counts["clipped_received"] += count_beyond(chunk.samples, _FULL_SCALE)
        self._end = chunk.index + len(chunk.samples)
        self.now = max(self.now, (self._end - self._half - 2) / self._ratio - 1)
        oldest = (self._end - len(self._ring)) / self._ratio
        if self._own and self._own[0].end < oldest:
            self._own = [burst for burst in self._own if burst.end >= oldest]
        return chunk

    def read(self, band: int, start: float, step: float, count: int, cfo_hz: float) -> Samples:
        """As ``BandPort.read``."""
        check_readable(start, step, count, self.now)
        place, ratio = start * self._ratio, step * self._ratio
        first = math.floor(place) - self._half
        end = math.floor(place + max(count - 1, 0) * ratio) + self._half + 2
        if max(first, 0) < self._end - len(self._ring):
            self._counts["stale_reads"] += 1
        cycles = -(self.plan.offsets_hz[band] + cfo_hz) / self.radio.sample_rate
        span = self._span(first, end).view(np.float32)
        samples = extract(span, self._taps, place - first, ratio, count, cycles * first, cycles)
        for own in () if self.hears_itself else self._own:
            if own.end > start and own.start < start + count * step:
                begin, stop = (math.ceil((at - start) / step - 1e-3) for at in (own.start, own.end))
                samples[max(begin, 0) : stop] = 0
        return samples

    def write(self, band: int, start: float, step: float, samples: Samples, cfo_hz: float, label: str = "") -> bool:
        """As ``BandPort.write``."""
        if not abs(cfo_hz) <= _OFFSET_SLACK * WORST_OFFSET * self.plan.carrier_hz:
            # No oscillator is that far off, and the burst would leave the frequencies that were permitted.
            self._counts["off_band_bursts"] += 1
            return False
        place, ratio = start * self._ratio, step * self._ratio
        first = math.floor(place) - self._half
        length = math.floor(place + len(samples) * ratio) + self._half + 2 - first
        scaled = np.asarray(samples, np.complex64) * np.float32(self.plan.nominal_amplitude * ratio)
        cycles = (self.plan.offsets_hz[band] + cfo_hz) / self.radio.sample_rate
        span = insert(scaled, self._taps, place - first, ratio, length, cycles * first, cycles)
        if not self.radio.send(first, span.view(np.complex64)):
            return False
        burst = SentBurst(band, start, start + len(samples) * step, label)
        self._own.append(burst)
        self._unlogged.append(burst)
        return True

    def cancel(self) -> None:
        """Drops what the device does not hold yet: it falls silent within the turnaround."""
        self._cut(self.radio.silence() / self._ratio)

    def faults(self) -> dict[str, int]:
        """The radio's counts of what went wrong, and the channeliser's own."""
        return self.radio.faults() | self._counts

    def take_log(self) -> list[SentBurst]:
        """The bursts that ended since the last call, without their cancelled parts."""
        ended = [burst for burst in self._unlogged if burst.end <= self.now]
        self._unlogged = [burst for burst in self._unlogged if burst.end > self.now]
        return sorted(ended, key=lambda burst: burst.start)

    def spectrum(self, bins: int = 256, averages: int = 16) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Frequencies from the carrier in Hz, and the newest samples' power in each bin in dBFS."""
        window = np.hanning(bins + 1)[:-1]
        pieces = self._span(self._end - bins * averages, self._end).reshape(averages, bins)
        power = np.mean(np.abs(np.fft.fft(pieces * window / window.sum())) ** 2, axis=0)
        hz = (np.arange(bins, dtype=np.float64) - bins // 2) * self.radio.sample_rate / bins
        return hz, 10 * np.log10(np.fft.fftshift(power) + 1e-20)

    def _cut(self, position: float) -> None:
        self._own, self._unlogged = (
            [replace(burst, end=min(burst.end, position)) for burst in bursts if burst.start < position]
            for bursts in (self._own, self._unlogged)
        )

    def _store(self, index: int, samples: Samples) -> None:
        at = index % len(self._ring)
        head = samples[: len(self._ring) - at]
        self._ring[at : at + len(head)] = head
        self._ring[: len(samples) - len(head)] = samples[len(head) :]

    def _span(self, first: int, end: int) -> Samples:
        size = len(self._ring)
        low, high = max(first, self._end - size), min(end, self._end)
        if (low, high) == (first, end) and first % size + end - first <= size:
            return self._ring[first % size :][: end - first]
        span = np.zeros(end - first, np.complex64)
        if low < high:
            span[low - first : high - first] = self._ring.take(np.arange(low, high) % size)
        return span
