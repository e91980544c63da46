"""Fading with a line of sight, with several taps, or with both."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._keys import band_key, key, uniforms
from ..errors import SettingsError
from .channel import RAYS, Channel, Fading, ray_kernel
from .impairments import Impairments, raised_cosine

Gains = NDArray[np.complex128]
_CACHED_BLOCKS = 4


class Multipath(Channel):
    """Taps, each a delay in symbols and a linear power, that fade independently. Their powers are scaled to a sum of 1.

    A line of sight arrives with the earliest tap, ``k_factor`` times as strong as all taps together, and has no Doppler
    shift. A link's SNR is that of all the energy which its taps bring, with their overlap under the modem's pulse.
    """

    def __init__(
        self,
        radios: Sequence[str],
        bands: int,
        mean_snr: ArrayLike,
        fading: Fading = "block",
        doppler_hz: float = 0.0,
        seed: int = 0,
        *,
        k_factor: float = 0.0,
        taps: Sequence[tuple[float, float]] = ((0.0, 1.0),),
    ) -> None:
        super().__init__(radios, bands, mean_snr, fading, doppler_hz, seed)
        if fading == "none":
            raise SettingsError('taps and a line of sight need fading other than "none"')
        if not 0 <= k_factor < math.inf:
            raise SettingsError(f"k_factor is linear, and must be 0 or more, not {k_factor}")
        if not taps or not all(0 <= delay < math.inf and 0 < power < math.inf for delay, power in taps):
            raise SettingsError("give one or more taps, each with a delay of 0 or more and a power above 0")
        self._delays, powers = np.array(sorted(taps), np.float64).T
        self._sight = math.sqrt(k_factor / (k_factor + 1))
        self._sizes = np.sqrt(powers / powers.sum() / (k_factor + 1))
        self._overlap = np.array([[raised_cosine(abs(a - b)) for a in self._delays] for b in self._delays])
        self._block_taps: dict[int, Gains] = {}
        self._link_rays: dict[tuple[int, str, str], tuple[Gains, NDArray[np.float64]]] = {}
        self._last: tuple[object, Gains] = None, np.empty(0, np.complex128)

    @property
    def moves(self) -> bool:
        return self.fading == "doppler"

    @property
    def paths_change(self) -> bool:
        return len(self._delays) > 1

    def block_fading(self, block: int) -> Gains:
        return super().block_fading(block) if self.moves else self._whole(self._drawn(block))

    def variation(self, band: int, tx: str, rx: str, first_s: float, stride_s: float, count: int) -> Gains:
        if not self.moves:
            return np.ones(count, np.complex128)
        return self._whole(self._moving(band, tx, rx, first_s, stride_s, count))

    def paths(
        self, band: int, tx: str, rx: str, impairments: Impairments, seed: int
    ) -> Sequence[tuple[float, complex]]:
        straight = super().paths(band, tx, rx, impairments, seed)
        if not self.paths_change:
            return [(travel + self._delays[0], weight) for travel, weight in straight]
        if len(straight) > 1:
            raise SettingsError("an echo does not go with a delay line; make it one of the taps")
        return [(straight[0][0] + delay, 1 + 0j) for delay in self._delays]

    def path_variation(
        self, band: int, tx: str, rx: str, block_s: float, first_s: float, stride_s: float, count: int
    ) -> Gains:
        if self.moves:
            taps = self._moving(band, tx, rx, first_s, stride_s, count)
        else:
            taps = self._drawn(self.block_at(block_s))[:, band, self.index(tx), self.index(rx), None]
        return np.broadcast_to(taps / self._whole(taps), (len(taps), count))

    def max_delay_symbols(self, impairments: Impairments) -> float:
        return super().max_delay_symbols(impairments) + float(self._delays[-1])

    def _whole(self, taps: Gains) -> Gains:
        """The one gain that brings as much energy as these taps, which lie along the first axis."""
        if len(taps) == 1:
            return taps[0]
        energy = np.sum(taps.conj() * np.tensordot(self._overlap, taps, 1), axis=0).real
        return np.sqrt(np.maximum(energy, 1e-12)) + 0j

    def _drawn(self, block: int) -> Gains:
        """[tap, band, tx, rx]"""
        block = block if self.fading == "block" else 0
        if block not in self._block_taps:
            count = 2 * len(self._sizes) + 1
            draws = np.stack([uniforms(self._keys, count * block + n) for n in range(count)])
            taps = np.sqrt(-np.log(draws[1::2])) * np.exp(2j * np.pi * draws[2::2]) * self._sizes[:, None, None, None]
            taps[0] += self._sight * np.exp(2j * np.pi * draws[0])
            if len(self._block_taps) >= _CACHED_BLOCKS:
                del self._block_taps[next(iter(self._block_taps))]
            self._block_taps[block] = taps
        return self._block_taps[block]

    def _moving(self, band: int, tx: str, rx: str, first_s: float, stride_s: float, count: int) -> Gains:
        """[tap, time]. An air asks twice for the same times: for the gain, and for the paths."""
        link = band, min(tx, rx), max(tx, rx)
        asked, last = (link, first_s, stride_s, count), self._last
        if last[0] != asked:
            rays, hz = self._link_rays.get(link) or self._draw_rays(link)
            taps = np.array([ray_kernel()(*tap, first_s, stride_s, count) for tap in zip(rays, hz, strict=True)])
            taps[0] += self._sight
            last = self._last = asked, taps
        return last[1]

    def _draw_rays(self, link: tuple[int, str, str]) -> tuple[Gains, NDArray[np.float64]]:
        band, *pair = link
        random = np.random.default_rng(key(self.seed, "rays", band_key(band, self.bands), *pair))
        angles, phases = random.random((2, len(self._sizes), RAYS))
        rays = np.exp(2j * np.pi * phases) * self._sizes[:, None] / math.sqrt(RAYS)
        self._link_rays[link] = rays, self.doppler_hz * np.cos(np.pi * (np.arange(RAYS) + angles) / RAYS)
        return self._link_rays[link]
