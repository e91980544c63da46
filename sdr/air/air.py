"""The simulated air, band by band. Bursts are stored as written; samples are made where somebody reads."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._kernels import (
    PAD,
    RUN,
    STEADY,
    TAPS,
    Planar,
    add_path,
    fractional_taps,
    interleaved,
    noise_table,
    planar,
    receive,
    walk_table,
    wander,
)
from .._keys import band_key, key
from ..bands import HALF_WIDTH, BandPlan, Samples, check_readable
from ..errors import SettingsError
from .channel import Channel, Paths, checked_gains, checked_paths
from .impairments import Clock, Impairments, draw_clock, receiver_terms


class Loop:
    """Samples at the band rate that repeat. Any number of interferers may send one."""

    def __init__(self, samples: Samples) -> None:
        self.signal, self.length = planar(samples), len(samples)


class Interferer:
    """Sends ``loop`` over and over from true time ``start_s()``, ``offset_hz`` off the centre.

    ``spells(from_s, to_s)`` gives the true times between which it is on. ``snr(radio, seconds)`` is the linear Es/N0
    with which a radio would hear it if the loop's mean power were 1.
    """

    def __init__(
        self,
        loop: Loop,
        offset_hz: float,
        start_s: Callable[[], float],
        spells: Callable[[float, float], Iterable[tuple[float, float]]],
        snr: Callable[[str, float], float],
    ) -> None:
        self._signal, self._length = loop.signal, loop.length
        self._offset_hz, self._start_s, self._spells, self._snr = offset_hz, start_s, spells, snr

    def add_to(
        self,
        total: Planar,
        radio: str,
        origin_s: float,
        sample_s: float,
        error_hz: float,
        band_rate: float,
        amplitude: float,
        taps: NDArray[np.float32],
    ) -> None:
        """Adds what a radio hears, whose oscillator is ``error_hz`` off. ``amplitude`` is that of an SNR of 1."""
        count = total.shape[1]
        if not (spells := list(self._spells(origin_s, origin_s + count * sample_s))):
            return
        heard, hz = np.zeros_like(total), self._offset_hz - error_hz
        gain = complex(amplitude * math.sqrt(self._snr(radio, origin_s + count * sample_s / 2)))
        place, ratio = (origin_s - self._start_s()) * band_rate, sample_s * band_rate
        first, last = (math.floor(at / self._length) for at in (place - TAPS, place + count * ratio + TAPS))
        for lap in range(first, last + 1):
            at = place - lap * self._length
            add_path(heard, self._signal, taps, at, ratio, gain, hz * origin_s, hz * sample_s, STEADY)
        for spell in spells:
            on = slice(*(max(math.ceil((at - origin_s) / sample_s), 0) for at in spell))
            total[:, on] += heard[:, on]


Tamper = Callable[[str, str, int, Samples], Samples]

_TAPS = fractional_taps(TAPS, 0.95 * HALF_WIDTH / 2)
_STRAIGHT: Paths = ((0.0, 1 + 0j),)


@dataclass(frozen=True)
class Emission:
    """A burst that was really sent, in true time."""

    radio: str
    band: int
    start_s: float
    end_s: float
    label: str


@dataclass(slots=True)
class _Burst:
    sender: "AirPort | None"
    band: int
    start_s: float
    end_s: float
    sample_s: float
    signal: Planar
    # Against a perfect oscillator at the band's centre, its phase at true time t is phase + hz * t cycles.
    phase: float
    hz: float
    label: str
    block_s: float


class _Timeline:
    """Bursts in order of their start."""

    def __init__(self) -> None:
        self._starts: list[float] = []
        self._bursts: list[_Burst] = []
        self._longest_s = 0.0

    def add(self, burst: _Burst) -> None:
        place = bisect_right(self._starts, burst.start_s)
        self._starts.insert(place, burst.start_s)
        self._bursts.insert(place, burst)
        self._longest_s = max(self._longest_s, burst.end_s - burst.start_s)

    def during(self, start_s: float, end_s: float) -> list[_Burst]:
        first = bisect_left(self._starts, start_s - self._longest_s)
        near = self._bursts[first : bisect_right(self._starts, end_s, first)]
        return [burst for burst in near if burst.end_s > start_s and burst.end_s > burst.start_s]

    def forget(self, before_s: float) -> None:
        old = bisect_left(self._starts, before_s - self._longest_s)
        del self._starts[:old], self._bursts[:old]


class Air:
    """Joins the radios of a channel. Signals on a band add up; bands do not leak into each other.

    A burst keeps the fading block in which it started.
    """

    def __init__(self, plan: BandPlan, channel: Channel, impairments: Impairments | None = None, seed: int = 0) -> None:
        channel.check_plan(plan)
        self.plan, self.channel, self.seed = plan, channel, seed
        self.impairments = impairments = impairments or Impairments()
        noise_power = 10 ** (impairments.noise_dbfs / 10)
        # A symbol's energy is spread over two samples.
        self._amplitude = math.sqrt(noise_power / 2)
        self._terms = receiver_terms(impairments, noise_power)
        self._noise = noise_table()
        self._wander = math.sqrt(2 * math.pi * impairments.phase_noise_hz * RUN / plan.band_rate)
        self._moves, self._paths_change = channel.moves, channel.paths_change
        self._wobbles = self._moves or self._wander > 0
        late_symbols = channel.max_delay_symbols(impairments)
        self._margin_s = (2 * late_symbols + TAPS) / plan.band_rate
        self._bands = [_Timeline() for _ in range(plan.bands)]
        self._foreign = [_Timeline() for _ in range(plan.bands)]
        self._injected = False
        self._interferers: list[list[Interferer]] = [[] for _ in range(plan.bands)]
        self._unlogged: list[_Burst] = []
        self._ended: list[Emission] = []
        self._tamper: Tamper | None = None
        self._ports = [AirPort(self, name) for name in channel.radios]

    def port(self, name: str) -> "AirPort":
        """The port of the radio called ``name``."""
        return self._ports[self.channel.index(name)]

    def clock(self, name: str) -> Clock:
        """A radio's true clock, in band-rate positions."""
        return self.port(name)._clock

    def take_log(self) -> list[Emission]:
        """The bursts that ended since the last call, by the time of the radio furthest ahead."""
        now_s = max(port._clock.seconds(port.now) for port in self._ports) + 1 / self.plan.band_rate
        for burst in self._unlogged:
            if burst.end_s <= now_s:
                self._log(burst)
        self._unlogged = [burst for burst in self._unlogged if burst.end_s > now_s]
        ended, self._ended = self._ended, []
        return sorted(ended, key=lambda emission: emission.start_s)

    def forget(self, before_seconds: float) -> None:
        """Frees the bursts that ended before a true time, which nobody will read again."""
        for timeline in (*self._bands, *self._foreign, *(port._sent for port in self._ports)):
            timeline.forget(before_seconds - self._margin_s)
        unlogged, self._unlogged = self._unlogged, []
        for burst in unlogged:
            if burst.end_s < before_seconds - self._margin_s:
                self._log(burst)
            else:
                self._unlogged.append(burst)

    def _log(self, burst: _Burst) -> None:
        if burst.sender and burst.end_s > burst.start_s:
            self._ended.append(Emission(burst.sender.name, burst.band, burst.start_s, burst.end_s, burst.label))

    def inject(self, band: int, seconds: float, samples: Samples, snr_db: float) -> None:
        """Adds a foreign signal that every radio hears, at this SNR if its mean power is 1."""
        signal = planar(np.asarray(samples) * np.float32(self._amplitude * 10 ** (snr_db / 20)))
        sample_s = 1 / self.plan.band_rate
        end_s = seconds + len(samples) * sample_s
        self._foreign[band].add(_Burst(None, band, seconds, end_s, sample_s, signal, 0.0, 0.0, "", seconds))
        self._injected = True

    def tamper(self, change: Tamper | None) -> None:
        """Passes what each burst adds to a read through ``change(tx, rx, band, samples)``, before noise."""
        self._tamper = change


def add_interferer(air: Air, band: int, interferer: Interferer) -> None:
    """Adds a foreign transmitter that each radio hears at a level of its own. Users have it through ``[[events]]``."""
    air._interferers[band].append(interferer)


class AirPort:
    """A ``BandPort`` on the simulated air, whose time the simulator moves with ``advance``."""

    generation = 0

    def __init__(self, air: Air, name: str) -> None:
        plan = air.plan
        self.name = name
        self._air = air
        self._index = air.channel.index(name)
        self._rate = plan.band_rate
        self._clock = draw_clock(air.impairments, air.seed, name, plan.band_rate)
        self.now = self._clock.position(0.0)
        self._sample_s = 1 / (plan.band_rate * (1 + self._clock.ppm * 1e-6))
        self._error_hz = [(plan.carrier_hz + hz) * self._clock.ppm * 1e-6 for hz in plan.offsets_hz]
        self._noise_keys = [key(air.seed, "noise", name, band_key(b, plan.bands)) for b in range(plan.bands)]
        self._walk_start = key(air.seed, "phase noise", name) % 2**24
        self._lead = air.impairments.turnaround_s * plan.band_rate
        self._paths: dict[tuple[int, int], Paths] = {}
        self._sent = _Timeline()
        self._late = 0
        self.block_s: float | None = None
        """A true time whose fading block its bursts meet, in place of the one in which they start."""

    def advance(self, position: float) -> None:
        """Moves ``now`` forward to a position; an earlier one changes nothing."""
        if position > self.now:
            self.now = position

    def faults(self) -> dict[str, int]:
        """As ``BandPort.faults``."""
        return {"late_bursts": self._late}

    def write(self, band: int, start: float, step: float, samples: Samples, cfo_hz: float, label: str = "") -> bool:
        """As ``BandPort.write``."""
        if start + 1e-3 < self.now + self._lead:
            self._late += 1
            return False
        start_s, sample_s = self._clock.seconds(start), step * self._sample_s
        hz = self._error_hz[band] + cfo_hz * (1 + self._clock.ppm * 1e-6)
        end_s, phase = start_s + len(samples) * sample_s, cfo_hz * self._clock.start_s
        block_s = start_s if self.block_s is None else self.block_s
        burst = _Burst(self, band, start_s, end_s, sample_s, planar(samples), phase, hz, label, block_s)
        self._air._bands[band].add(burst)
        self._air._unlogged.append(burst)
        self._sent.add(burst)
        return True

    def cancel(self) -> None:
        """As ``BandPort.cancel``."""
        now_s = self._clock.seconds(self.now)
        for burst in self._sent.during(now_s, math.inf):
            kept = max(0, math.floor((now_s - burst.start_s) / burst.sample_s))
            burst.signal[:, PAD + kept :] = 0
            burst.end_s = burst.start_s + kept * burst.sample_s

    def read(self, band: int, start: float, step: float, count: int, cfo_hz: float) -> Samples:
        """As ``BandPort.read``."""
        check_readable(start, step, count, self.now)
        air = self._air
        # Work starts on a whole run of the counter, so that overlapping reads meet the same noise.
        first_run, skip = divmod(round(start), RUN)
        origin = start - skip * step
        total = np.zeros((2, (skip + count + RUN - 1) // RUN * RUN), np.float32)
        origin_s, sample_s = self._clock.seconds(origin), step * self._sample_s
        start_s = origin_s + skip * sample_s
        end_s = start_s + count * sample_s
        heard = air._bands[band].during(start_s - air._margin_s, end_s + air._margin_s)
        if air._injected:
            heard += air._foreign[band].during(start_s - air._margin_s, end_s + air._margin_s)
        for burst in heard:
            if air._tamper is not None and burst.sender is not None:
                self._add_tampered(total, burst, origin_s, sample_s, air._tamper)
            else:
                self._add(total, burst, origin_s, sample_s)
        for other in air._interferers[band]:
            other.add_to(total, self.name, origin_s, sample_s, self._error_hz[band], self._rate, air._amplitude, _TAPS)
        cycles = -cfo_hz / self._rate
        noise_key = self._noise_keys[band]
        out = receive(total, air._noise, noise_key, first_run, air._terms, cycles * origin, cycles * step)
        samples = out.view(np.complex64)[skip : skip + count]
        for own in self._sent.during(start_s, end_s):
            first, last = (math.ceil((at - start_s) / sample_s - 1e-3) for at in (own.start_s, own.end_s))
            samples[max(first, 0) : last] = 0
        return samples

    def _add(self, total: Planar, burst: _Burst, origin_s: float, sample_s: float) -> None:
        air, sender, band = self._air, burst.sender, burst.band
        gain, paths, wobble = 1 + 0j, _STRAIGHT, STEADY
        if sender is not None:
            gain = air.channel.block_gains(burst.block_s).item(band, sender._index, self._index)
            if not gain:
                return
            gain *= air._amplitude
            paths = self._paths.get((band, sender._index)) or self._draw_paths(band, sender)
            if air._wobbles:
                wobble = self._wobble(sender, band, origin_s, RUN * sample_s, total.shape[1] // RUN)
        hz = burst.hz - self._error_hz[band]
        place, ratio = (origin_s - burst.start_s) / burst.sample_s, sample_s / burst.sample_s
        phase, cycles = burst.phase + hz * origin_s, hz * sample_s
        if air._paths_change and sender is not None:
            wobbles = self._path_wobbles(sender, burst, len(paths), origin_s, RUN * sample_s, total.shape[1] // RUN)
            for (symbols, weight), own in zip(paths, wobbles * wobble if len(wobble) else wobbles, strict=True):
                add_path(total, burst.signal, _TAPS, place - 2 * symbols, ratio, gain * weight, phase, cycles, own)
            return
        for symbols, weight in paths:
            at = place - 2 * symbols
            add_path(total, burst.signal, _TAPS, at, ratio, gain * weight, phase, cycles, wobble)

    def _add_tampered(self, total: Planar, burst: _Burst, origin_s: float, sample_s: float, change: Tamper) -> None:
        if burst.sender is None or burst.sender is self:
            return
        alone = np.zeros_like(total)
        self._add(alone, burst, origin_s, sample_s)
        first = max(0, math.floor((burst.start_s - self._air._margin_s - origin_s) / sample_s))
        part = slice(first, max(first, math.ceil((burst.end_s + self._air._margin_s - origin_s) / sample_s)))
        samples = interleaved(alone[:, part])
        if len(samples):
            changed = change(burst.sender.name, self.name, burst.band, samples)
            total[:, part] += np.array([changed.real, changed.imag], np.float32)

    def _draw_paths(self, band: int, sender: "AirPort") -> Paths:
        air = self._air
        paths = checked_paths(air.channel, band, sender.name, self.name, air.impairments, air.seed)
        self._paths[band, sender._index] = paths
        return paths

    def _path_wobbles(
        self, sender: "AirPort", burst: _Burst, paths: int, origin_s: float, run_s: float, runs: int
    ) -> NDArray[np.complex128]:
        """Each path's variation, at the middle of each run."""
        channel, times = self._air.channel, (burst.block_s, origin_s + run_s / 2, run_s, runs)
        given = channel.path_variation(burst.band, sender.name, self.name, *times)
        return np.array(checked_gains(channel, "path_variation", given, (paths, runs)), order="C")

    def _wobble(self, sender: "AirPort", band: int, origin_s: float, run_s: float, runs: int) -> NDArray[np.complex128]:
        """The channel's variation and the phase noise, at the middle of each run."""
        air, channel, middle_s = self._air, self._air.channel, origin_s + run_s / 2
        wobble = STEADY
        if air._moves:
            wobble = np.ascontiguousarray(
                channel.variation(band, sender.name, self.name, middle_s, run_s, runs), complex
            )
            # The kernel does not check its indices.
            if wobble.shape != (runs,):
                raise SettingsError(
                    f"{type(channel).__name__}.variation() should give {runs} values, not {wobble.shape}"
                )
        if air._wander:
            at, stride = middle_s * self._rate / RUN, run_s * self._rate / RUN
            theirs = wander(walk_table(), sender._walk_start + at, stride, runs)
            ours = wander(walk_table(), self._walk_start + at, stride, runs)
            phasors = np.exp(1j * air._wander * (theirs - ours))
            wobble = wobble * phasors if len(wobble) else phasors
        return wobble
