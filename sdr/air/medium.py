"""The simulated air as one continuous span, for radios that send and receive raw samples.

Each step takes a block from every transmitter onto the grid of true time, gives each band its own gain in
the frequency domain, and takes the sum onto each receiver's clock. Blocks overlap and add.
"""

import cmath
import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from .._filters import add_resampled, band_filter, insert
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
from .._keys import key
from ..bands import USABLE_SPAN, WORST_OFFSET, BandPlan, Samples
from ..errors import SettingsError
from .channel import Channel, Paths, checked_gains, checked_paths
from .impairments import Clock, Impairments, receiver_terms

# How loudly a radio hears its own transmitter at nominal power.
OWN_SNR_DB = 30.0
# Beyond this difference of rates, one set of taps no longer serves a whole run.
_NEAR_RATIO = 3e-4
_LARGEST_FFT = 8192
_FFT_LANES = 4
_WIDE = fractional_taps(2 * TAPS, USABLE_SPAN / 2)
_HALVES = (-TAPS / 2, _WIDE[:, :TAPS].copy()), (TAPS / 2, _WIDE[:, TAPS:].copy())

_Key = TypeVar("_Key")


def _transform(fft: Callable[..., object], signals: dict[_Key, Samples]) -> dict[_Key, Samples]:
    """Transforms them together. SciPy takes a full set of lanes in less time than two rows alone."""
    if not signals:
        return {}
    rows = list(signals.values())
    spare = -len(rows) % _FFT_LANES if len(rows) % _FFT_LANES > 1 else 0
    return dict(zip(signals, np.asarray(fft(np.array(rows + rows[:1] * spare), overwrite_x=True)), strict=False))


class RfChain:
    """One radio's analogue side. Gains are amplitudes, and 1 is where the channel's SNRs hold."""

    def __init__(
        self,
        name: str,
        clock: Clock,
        carrier_hz: float,
        supply: Callable[[int, int], Samples | None],
        deliver: Callable[[int, Samples], None],
    ) -> None:
        self.name, self.clock = name, clock
        self.supply = supply
        """Gives what is sent from one index up to another, or None for silence."""
        self.deliver = deliver
        """Takes the received samples that start at an index."""
        self.tx_hz = self.rx_hz = carrier_hz
        self.tx_gain = self.rx_gain = 1.0
        self.antenna_gain = 1.0
        """Scales what is received, and not the noise."""
        self.own_snr_db = OWN_SNR_DB
        self.cabled = True
        """If not, its receiver has only its own noise."""
        self.listening = True
        self.tail: tuple[int, Planar] | None = None

    def set_clock(self, seconds: float, rate: float, ppm: float) -> None:
        """Changes the clock at a true time, without a jump in its own seconds."""
        start_s = self.clock.start_s + seconds * (self.clock.ppm - ppm) * 1e-6
        self.clock = replace(self.clock, rate=rate, ppm=ppm, start_s=start_s)
        self.tail = None


class Medium:
    """Moves samples between RF chains. It takes them at most ``foresight`` ahead of those it delivers."""

    def __init__(
        self,
        plan: BandPlan,
        channel: Channel,
        impairments: Impairments,
        seed: int,
        sample_rate: float,
        foresight: int,
    ) -> None:
        plan.check_rate(sample_rate)
        channel.check_plan(plan)
        self.plan, self.channel, self.impairments, self.seed = plan, channel, impairments, seed
        self.rate = sample_rate
        guard_hz = plan.spacing_hz - 2 * plan.half_width_hz - WORST_OFFSET * plan.carrier_hz
        self._guard_hz = max(guard_hz, 0.25 * plan.symbol_rate)
        late_symbols = channel.max_delay_symbols(impairments)
        ringing = sample_rate * (2.5 / self._guard_hz + late_symbols / plan.symbol_rate)
        self._margin = RUN * math.ceil((ringing + TAPS) / RUN)
        needed = self._margin + 2 * RUN + 2 * TAPS
        if foresight < needed + RUN:
            shortest_ms = 1e3 * impairments.turnaround_s * (needed + RUN + 1) / max(foresight, 1)
            raise SettingsError(f"a continuous span of these bands needs a turnaround of {shortest_ms:.2g} ms or more")
        size = min(foresight - needed + 2 * self._margin, max(_LARGEST_FFT, 8 * self._margin))
        self._size = RUN * (scipy.fft.prev_fast_len(size // RUN) or 1)
        if self._size <= 2 * self._margin:
            self._size = size // RUN * RUN
        self.block = self._size - 2 * self._margin
        self._steps = 0
        self._hz = np.fft.fftfreq(self._size, 1 / sample_rate)
        self._noise_density = 10 ** (impairments.noise_dbfs / 10) / plan.band_rate
        self._amplitude = math.sqrt(self._noise_density * plan.symbol_rate) / plan.nominal_amplitude
        self._masks = self._band_masks()
        self._shapes: dict[tuple[str, str], Samples] = {}
        # A reciprocal link's two directions share one shape.
        self._shapes_by_paths: dict[tuple[Paths, ...], Samples] = {}
        self._responses: dict[tuple[str, str], Samples | None] = {}
        self._gains, self._gains_s, self._fading_block = np.empty(0, np.complex128), 0.0, -1
        self._paths: dict[tuple[str, str], tuple[Paths, ...]] = {}
        self._delay_turns: dict[tuple[int, tuple[float, ...]], Samples] = {}
        self._foreign: list[tuple[int, Samples]] = []
        self.chains: list[RfChain] = []

    @property
    def seconds(self) -> float:
        """The true time up to which transmitters have been emptied."""
        return self._steps * self.block / self.rate

    def inject(self, offset_hz: float, seconds: float, samples: Samples, snr_db: float) -> None:
        """Adds a foreign signal, given at the band rate, that every radio hears."""
        ratio, taps = self.rate / self.plan.band_rate, band_filter(self.plan, self.rate)
        half, place = taps.shape[1] // 2, seconds * self.rate
        first, length = math.floor(place) - half, math.ceil(len(samples) * ratio) + 2 * half + 2
        size = self._amplitude * self.plan.nominal_amplitude * 10 ** (snr_db / 20) * ratio
        scaled, cycles = np.asarray(samples, np.complex64) * np.float32(size), offset_hz / self.rate
        span = insert(scaled, taps, place - first, ratio, length, cycles * first, cycles)
        self._foreign.append((first, span.view(np.complex64)))

    def step(self) -> None:
        """Advances one block."""
        first = self._steps * self.block
        start_s, end_s, origin_s = (at / self.rate for at in (first, first + self.block, first - self._margin))
        middle_s = (start_s + end_s) / 2
        gains, block = self.channel.gains(middle_s), self.channel.block_at(middle_s)
        if gains is not self._gains or block != self._fading_block:
            self._gains, self._gains_s, self._fading_block, self._responses = gains, middle_s, block, {}
        sent = {}
        for chain in self.chains:
            begin, end = (math.ceil(chain.clock.position(at)) for at in (start_s, end_s))
            samples = chain.supply(begin, end)
            if samples is not None and chain.tx_gain:
                sent[chain.name] = self._radiate(chain, begin, samples, origin_s)
        heard, foreign = self._gather(_transform(scipy.fft.fft, sent)), self._foreign_block(first)
        for chain in self.chains:
            if chain.listening:
                samples = heard.get(chain)
                if foreign is not None and chain.cabled:
                    samples = foreign if samples is None else samples + foreign
                self._receive(chain, samples, origin_s)
            else:
                chain.tail = None
        self._steps += 1

    def _radiate(self, chain: RfChain, index: int, samples: Samples, origin_s: float) -> Samples:
        clock, total = chain.clock, np.zeros((2, self._size), np.float32)
        hz = chain.tx_hz * (1 + clock.ppm * 1e-6) - self.plan.carrier_hz
        ratio = clock.rate * (1 + clock.ppm * 1e-6) / self.rate
        if abs(hz) < (self.rate + clock.rate) / 4:
            place = clock.position(origin_s) - index
            self._carry(total, samples, place, ratio, chain.tx_gain, hz, origin_s, 1 / self.rate, chain, 1)
        return interleaved(total)

    def _gather(self, spectra: dict[str, Samples]) -> dict[RfChain, Samples]:
        """What reaches each receiver that hears a transmitter."""
        sums = {}
        for rx in self.chains:
            if rx.listening and rx.cabled:
                heard = [
                    one * response for tx, one in spectra.items() if (response := self._response(tx, rx)) is not None
                ]
                if heard:
                    sums[rx] = sum(heard[1:], heard[0])
        return _transform(scipy.fft.ifft, sums)

    def _receive(self, chain: RfChain, heard: Samples | None, origin_s: float) -> None:
        clock = chain.clock
        # Later blocks reach back to their own origin, less the interpolator's half.
        first, settled, end = (
            math.floor(clock.position(origin_s + (ahead - 2 * TAPS) / self.rate) / RUN) * RUN
            for ahead in (0, self.block, self._size + 4 * TAPS)
        )
        first, tail = chain.tail or (first, np.zeros((2, 0), np.float32))
        total = np.zeros((2, end + RUN - first), np.float32)
        total[:, : tail.shape[1]] = tail
        hz = self.plan.carrier_hz - chain.rx_hz * (1 + clock.ppm * 1e-6)
        if heard is not None and abs(hz) < (self.rate + clock.rate) / 4:
            first_s, sample_s = clock.seconds(first), 1 / (clock.rate * (1 + clock.ppm * 1e-6))
            place, gain = (first_s - origin_s) * self.rate, chain.rx_gain * chain.antenna_gain
            self._carry(total, heard, place, sample_s * self.rate, gain, hz, first_s, sample_s, chain, -1)
        chain.tail = settled, total[:, settled - first :]
        sigma, *terms = receiver_terms(self.impairments, self._noise_density * clock.rate)
        values = receive(
            np.ascontiguousarray(total[:, : settled - first]),
            noise_table(),
            key(self.seed, "span noise", chain.name),
            first // RUN,
            (sigma * chain.rx_gain, *terms),
            0.0,
            0.0,
        )
        chain.deliver(first, values.view(np.complex64))

    def _carry(
        self,
        total: Planar,
        samples: Samples,
        place: float,
        ratio: float,
        gain: float,
        hz: float,
        first_s: float,
        sample_s: float,
        chain: RfChain,
        sign: int,
    ) -> None:
        """Adds samples from one grid to another, through the chain's mixer."""
        source, wobble = planar(samples), STEADY
        if self.impairments.phase_noise_hz:
            knots = self.plan.band_rate / RUN
            at = key(self.seed, "phase noise", chain.name) % 2**24 + (first_s + RUN / 2 * sample_s) * knots
            walked = wander(walk_table(), at, RUN * sample_s * knots, total.shape[1] // RUN)
            wobble = np.exp(sign * 1j * math.sqrt(2 * math.pi * self.impairments.phase_noise_hz / knots) * walked)
        if abs(ratio - 1) > _NEAR_RATIO:
            moved = np.zeros((2, total.shape[1] + 2 * PAD), np.float32)
            add_resampled(moved, source, _WIDE, place + PAD - PAD * ratio, ratio)
            source, place, ratio = moved, 0.0, 1.0
        for shift, taps in _HALVES:
            phase, cycles = hz * first_s, hz * sample_s
            add_path(total, source, taps, place + shift, ratio, complex(gain), phase, cycles, wobble)

    def _foreign_block(self, first: int) -> Samples | None:
        self._foreign = [(at, span) for at, span in self._foreign if at + len(span) > first]
        block = None
        for at, span in self._foreign:
            if at < first + self.block:
                block = np.zeros(self._size, np.complex64) if block is None else block
                part = span[max(first - at, 0) : first + self.block - at]
                block[self._margin + max(at - first, 0) :][: len(part)] += part
        return block

    def _band_masks(self) -> NDArray[np.float32]:
        """Each band's share of every frequency. They add up to 1, and change over in the guards."""
        centres = np.array(self.plan.offsets_hz)
        # The last band hands over to the first at the edge of the span, where the spectrum wraps.
        edges = [-self.rate / 2 + self._guard_hz, *(centres[1:] - self.plan.spacing_hz / 2)]
        rises = np.sin(np.pi / 2 * np.clip((self._hz - np.c_[edges]) / self._guard_hz + 0.5, 0, 1)) ** 2
        masks = rises - np.roll(rises, -1, axis=0)
        masks[-1] += 1
        return masks.astype(np.float32)

    def _response(self, tx: str, receiver: RfChain) -> Samples | None:
        rx = receiver.name
        if (tx, rx) not in self._responses:
            if tx == rx:
                own = cmath.rect(self._amplitude * 10 ** (receiver.own_snr_db / 20), 1.0)
                self._responses[tx, rx] = np.full(self._size, own, np.complex64)
            else:
                gains = self._gains[:, self.channel.index(tx), self.channel.index(rx)] * self._amplitude
                self._responses[tx, rx] = gains.astype(np.complex64) @ self._shape(tx, rx) if gains.any() else None
        return self._responses[tx, rx]

    def _shape(self, tx: str, rx: str) -> Samples:
        """Each band's mask with the link's paths in it."""
        if (tx, rx) not in self._shapes:
            bands = range(self.plan.bands)
            paths = tuple(checked_paths(self.channel, band, tx, rx, self.impairments, self.seed) for band in bands)
            if self.channel.paths_change:
                # Only the first path's delay is kept in the shape.
                self._paths[tx, rx], paths = paths, tuple(((taps[0][0], 1 + 0j),) for taps in paths)
            if paths not in self._shapes_by_paths:
                shape = self._shapes_by_paths[paths] = np.zeros(self._masks.shape, np.complex64)
                for band, centre_hz in enumerate(self.plan.offsets_hz):
                    turns = -2j * np.pi * (self._hz - centre_hz) / self.plan.symbol_rate
                    for symbols, weight in paths[band]:
                        shape[band] += self._masks[band] * weight * np.exp(turns * symbols)
            self._shapes[tx, rx] = self._shapes_by_paths[paths]
        return self._shapes[tx, rx] * self._taps_now(tx, rx) if (tx, rx) in self._paths else self._shapes[tx, rx]

    def _taps_now(self, tx: str, rx: str) -> Samples:
        """Each band's response to paths that change, from its first path on. Links with like taps share the work."""
        response, at_s = np.empty(self._masks.shape, np.complex64), self._gains_s
        for band, paths in enumerate(self._paths[tx, rx]):
            delays = tuple(round(delay - paths[0][0], 6) for delay, _ in paths)
            if (band, delays) not in self._delay_turns:
                turns = -2j * np.pi * (self._hz - self.plan.offsets_hz[band]) / self.plan.symbol_rate
                self._delay_turns[band, delays] = np.exp(np.outer(delays, turns)).astype(np.complex64)
            given = self.channel.path_variation(band, tx, rx, at_s, at_s, 0.0, 1)
            weights = checked_gains(self.channel, "path_variation", given, (len(paths), 1))[:, 0]
            weights = weights * np.array([weight for _, weight in paths])
            response[band] = weights.astype(np.complex64) @ self._delay_turns[band, delays]
        return response
