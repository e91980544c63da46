"""What an interferer sends: a loop of samples at the band rate, and how much of it a receiver's filter passes."""

import hashlib
import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft

from ..common.errors import InputError
from ..modem import PULSE, SAMPLES_PER_SYMBOL
from ..scenario.events import ScenarioEvent
from ..sdr.air.air import Loop
from ..sdr.bands import HALF_WIDTH, Samples
from ..sdr.iq import RecordingError, open_recording

MAX_SAMPLES = 1 << 24
_NOISE_SAMPLES, _SHORTEST_LOOP, _LEAST_SAMPLES = 1 << 18, 1 << 13, 32
# With less of its power in the band, what would be turned up is a recording's rounding error.
_LEAST_SHARE = 1e-6


class Waveform(NamedTuple):
    """Through the matched filter, ``loop`` has the mean power of a node's signal whose samples have power 1."""

    loop: Loop
    energy: NDArray[np.float64]
    """Sums of the filtered power up to each sample, where its mean is 1. Empty if the power is steady."""
    sha256: str | None = None
    notes: tuple[str, ...] = ()
    lead: int = 0
    """How many samples into the loop it starts."""

    def energy_between(self, first: float, last: float) -> float:
        """The filtered power, summed between two places in the endless signal."""
        if not len(self.energy):
            return last - first
        (laps, at), (more_laps, to) = (divmod(round(place), self.loop.length) for place in (first, last))
        return float((more_laps - laps) * self.energy[-1] + self.energy[to] - self.energy[at])


def _passed(cycles: ArrayLike) -> NDArray[np.float64]:
    """The matched filter's power gain at these cycles a sample, 1 at the band's centre."""
    response = np.abs(np.fft.rfft(np.asarray(PULSE, float), 4096)) ** 2
    return np.asarray(np.interp(np.abs(cycles), np.fft.rfftfreq(4096), response / response[0]))


def _levelled(spectrum: NDArray[np.complex64]) -> tuple[Samples, Samples]:
    """The part of a loop's spectrum that lies in the band, as samples: before the matched filter, and after."""
    cycles = fft.fftfreq(len(spectrum))
    spectrum = spectrum * (np.abs(cycles) <= HALF_WIDTH / SAMPLES_PER_SYMBOL)
    filtered = spectrum * np.sqrt(_passed(cycles)).astype(np.float32)
    scale = np.float32(len(spectrum) / math.sqrt(np.sum(np.abs(filtered) ** 2, dtype=float)))
    return np.asarray(fft.ifft(spectrum * scale), np.complex64), np.asarray(fft.ifft(filtered * scale), np.complex64)


def _read(path: str, sample_rate: float | None, band_rate: float) -> tuple[Samples, int, tuple[str, ...]]:
    """The first channel's samples, how many they come to at the band rate, and the reader's notes."""
    with open_recording(path, sample_rate=sample_rate) as recording:
        if not recording.sample_rate:
            raise RecordingError(f"{path} does not give its sample rate; add sample_rate to the event")
        count = round(recording.samples * band_rate / recording.sample_rate)
        if max(count, recording.samples) > MAX_SAMPLES or count < _LEAST_SAMPLES:
            raise RecordingError(
                f"{path} has {recording.samples:,} samples, and {count:,} at the band's rate; the limit for both is "
                f"{MAX_SAMPLES:,}, and the band needs at least {_LEAST_SAMPLES}"
            )
        return recording.read(0, recording.samples), count, tuple(recording.notes)


def _recorded(path: str, sample_rate: float | None, band_rate: float) -> Waveform:
    samples, count, notes = _read(path, sample_rate, band_rate)
    peak = float(np.abs(samples.view(np.float32)).max())
    if not 0 < peak < math.inf:
        raise RecordingError(f"{path} holds {'only zeros' if peak == 0 else 'values that are not finite'}")
    # A loop is periodic, so resampling it is keeping the lines of its spectrum that the new rate has room for.
    whole, spectrum = np.asarray(fft.fft(samples / np.float32(peak), norm="forward")), np.zeros(count, np.complex64)
    half = (min(count, len(samples)) - 1) // 2
    lines = np.arange(-half, half + 1)
    spectrum[lines] = whole[lines]
    if np.sum(np.abs(spectrum) ** 2 * _passed(fft.fftfreq(count))) < _LEAST_SHARE * np.sum(np.abs(whole) ** 2):
        raise RecordingError(f"{path} has no signal within {HALF_WIDTH * band_rate / 2:g} Hz of its centre")
    loop, filtered = (np.tile(one, -(-_SHORTEST_LOOP // count)) for one in _levelled(spectrum))
    energy = np.concatenate([[0.0], np.cumsum(np.abs(filtered) ** 2, dtype=float)])
    return Waveform(Loop(loop), energy, hashlib.sha256(samples.tobytes()).hexdigest(), notes)


@lru_cache(maxsize=1)
def _noise(seed: int) -> Loop:
    phases = np.random.default_rng([seed, *b"interferer"]).random(_NOISE_SAMPLES)
    return Loop(_levelled(np.exp(2j * np.pi * phases).astype(np.complex64))[0])


def waveform(event: ScenarioEvent, entry: int, band_rate: float, seed: int) -> Waveform:
    """A tone is a steady loop, which the air shifts by its offset. All noises are one loop, each from its own place."""
    if event.recording:
        try:
            return _recorded(event.recording, event.sample_rate, band_rate)
        except RecordingError as error:
            hint = '; signal is "noise", "tone" or the path of a recording'
            raise InputError(f"{event.title(entry)}: {error}{hint * ('cannot be read:' in str(error))}") from None
    if event.signal == "tone":
        level = float(_passed((event.offset_hz or 0) / band_rate)) ** -0.5
        return Waveform(Loop(np.full(_SHORTEST_LOOP, level, np.complex64)), np.empty(0))
    return Waveform(_noise(seed), np.empty(0), lead=int(np.random.default_rng([seed, entry]).integers(_NOISE_SAMPLES)))
