"""The simulated air of a capture of paths: its echoes, and their motion between steps."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..common.errors import InputError
from ..estimation.paths import Floats, Gains, Paths
from ..scenario.keys import Scenario
from ..sdr import Impairments
from ..sdr.air.impairments import raised_cosine
from .captured import CaptureChannel

MAX_SPREAD_SYMBOLS = 32
# Paths weaker than this share of their link may be later than that, and are then left out.
_FAINT = 1e-3
# In symbols. A pulse at any delay is a mix of pulses half a symbol apart, from a little before it to a little after.
_PITCH, _SKIRT = 0.5, 1.0
_overlap = np.vectorize(lambda symbols: raised_cosine(abs(symbols)), otypes=[float])


@dataclass(frozen=True, eq=False)
class CastPaths:
    """A capture's paths by role. The first four fields say where in ``paths`` a band, node or snapshot is."""

    bands: Sequence[int]
    senders: Sequence[int]
    hearers: Sequence[int]
    steps: NDArray[np.intp]
    paths: Paths
    snr_db: Floats
    step_s: float | None

    def link(self, band: int, tx: int, rx: int, symbol_rate: float) -> tuple[Gains, Floats] | None:
        """Gains [path, snapshot], and delays in symbols from the earliest path that counts. None without a link."""
        if np.isnan(self.snr_db[:, band, tx, rx]).all():
            return None
        gains, delays_s = self.paths.link(self.bands[band], self.senders[tx], self.hearers[rx])
        powers = np.sum(np.abs(gains := gains[:, self.steps]) ** 2, axis=1)
        strong = delays_s[powers >= min(_FAINT * powers.sum(), powers.max())] * symbol_rate
        if np.ptp(strong) > MAX_SPREAD_SYMBOLS:
            raise InputError(
                f"the capture has paths {np.ptp(strong):.0f} symbols apart, and the simulated air holds "
                f"{MAX_SPREAD_SYMBOLS}; lower air.symbol_rate, or use --level model"
            )
        delays = delays_s * symbol_rate - strong.min()
        kept = (powers > 0) & (delays >= -_PITCH) & (delays <= MAX_SPREAD_SYMBOLS)
        return gains[kept], delays[kept]


class _Taps(NamedTuple):
    delays: Floats
    gains: Gains
    """[path, snapshot]"""
    mix: Floats
    """[tap, path]"""
    overlaps: Floats
    flat: Floats
    """With the taps on either side, gives the mean power over the symbol rate."""


class PathChannel(CaptureChannel):
    """Each link has the capture's SNR and the shape of its paths. The control band has neither.

    With a time between steps, each path's size and phase move evenly from one to the next, and after the last, back.
    """

    def __init__(self, scenario: Scenario, cast: CastPaths) -> None:
        super().__init__(scenario, cast.snr_db)
        self._cast, self._symbol_rate = cast, scenario.air.symbol_rate
        self._links: dict[tuple[int, str, str], _Taps | None] = {}
        every = np.ndindex(self.bands - 1, len(self.radios), len(self.radios))
        found = filter(None, (cast.link(band, tx, rx, self._symbol_rate) for band, tx, rx in every))
        self._latest = max((float(delays.max()) for _, delays in found), default=0.0) + 2 * _SKIRT + _PITCH

    @property
    def moves(self) -> bool:
        return self._cast.step_s is not None and len(self._cast.steps) > 1

    def data_snr(self, snapshot: int) -> Floats:
        """Moving links get their level from ``variation``."""
        return np.where(np.isnan(self.snapshots_db).all(axis=0), 0.0, 1.0) if self.moves else super().data_snr(snapshot)

    def variation(
        self, band: int, tx: str, rx: str, first_s: float, stride_s: float, count: int
    ) -> NDArray[np.complex128]:
        if not (self.moves and (taps := self._taps(band, tx, rx))):
            return np.ones(count, np.complex128)
        places = self._places(first_s, stride_s, count)
        snr = np.nan_to_num(10 ** (self.snapshots_db[:, band, self.index(tx), self.index(rx)] / 10))
        near = np.unique(np.r_[np.floor(places), np.ceil(places)]).astype(int)
        scale = np.interp(places, near, snr[near] / _power(taps.flat, taps.mix @ taps.gains[:, near]))
        return np.sqrt(scale * _power(taps.flat, _weights(taps, places))) + 0j

    def paths(
        self, band: int, tx: str, rx: str, impairments: Impairments, seed: int
    ) -> Sequence[tuple[float, complex]]:
        (travel, _), *echo = super().paths(band, tx, rx, impairments, seed)
        if echo:
            raise InputError("a capture of paths has its own echoes; leave air.echo_db out")
        taps = self._taps(band, tx, rx)
        return [(travel + _SKIRT + delay, 1 + 0j) for delay in (taps.delays if taps else [0.0])]

    def path_variation(
        self, band: int, tx: str, rx: str, block_s: float, first_s: float, stride_s: float, count: int
    ) -> NDArray[np.complex128]:
        if not (taps := self._taps(band, tx, rx)):
            return np.ones((1, count), np.complex128)
        held = np.array([max(self.block_at(block_s) - 1, 0) % len(self._cast.steps)], float)
        weights = _weights(taps, self._places(first_s, stride_s, count) if self.moves else held)
        return np.broadcast_to(weights / np.sqrt(_power(taps.overlaps, weights)), (len(weights), count))

    def max_delay_symbols(self, impairments: Impairments) -> float:
        return super().max_delay_symbols(impairments) + self._latest

    def _places(self, first_s: float, stride_s: float, count: int) -> Floats:
        last, steps = len(self._cast.steps) - 1, (first_s + stride_s * np.arange(count)) / (self._cast.step_s or 1)
        return last - np.abs(steps % (2 * last) - last)

    def _taps(self, band: int, tx: str, rx: str) -> _Taps | None:
        """A few taps in place of a link's many paths: those nearest to them under the modem's pulse."""
        if (band, tx, rx) not in self._links:
            on_data = band < self.bands - 1 and self._cast.link(band, self.index(tx), self.index(rx), self._symbol_rate)
            self._links[band, tx, rx] = _reduced(*on_data) if on_data else None
        return self._links[band, tx, rx]


def _reduced(gains: Gains, delays: Floats) -> _Taps:
    grid = np.arange(-_SKIRT, delays.max() + _SKIRT + _PITCH / 2, _PITCH)
    grid = grid[np.abs(grid[:, None] - delays).min(axis=1) <= _SKIRT + _PITCH / 2]
    overlaps = _overlap(grid[:, None] - grid)
    mix = np.linalg.pinv(overlaps, 1e-6, hermitian=True) @ _overlap(grid[:, None] - delays)
    return _Taps(grid, gains.astype(complex), mix, overlaps, np.sinc(grid[:, None] - grid))


def _weights(taps: _Taps, places: Floats) -> NDArray[np.complex128]:
    """[tap, time], at places between the snapshots. A phase turns the shorter way."""
    before, after, part = taps.gains[:, places.astype(int)], taps.gains[:, np.ceil(places).astype(int)], places % 1
    phase = np.angle(np.where(before == 0, after, before)) + part * np.angle(after * before.conj())
    return np.matmul(taps.mix, ((1 - part) * np.abs(before) + part * np.abs(after)) * np.exp(1j * phase))


def _power(form: Floats, weights: Gains) -> Floats:
    return np.maximum(np.sum(np.conj(weights) * (form @ weights), axis=0).real, 1e-300)
