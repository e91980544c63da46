"""Channels that change one thing about any other channel, such as by shadowing it."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._keys import key, uniforms
from ..errors import SettingsError
from .channel import Channel
from .impairments import Impairments


class Wrapped(Channel):
    """Passes everything on to ``inner``, and counts the blocks with it."""

    def __init__(self, inner: Channel) -> None:
        super().__init__(inner.radios, inner.bands, 1.0, "none", seed=inner.seed)
        self.inner, self.fading, self.doppler_hz = inner, inner.fading, inner.doppler_hz

    @property
    def moves(self) -> bool:
        return self.inner.moves

    @property
    def paths_change(self) -> bool:
        return self.inner.paths_change

    def next_block(self, seconds: float, mean_snr: ArrayLike | None = None) -> None:
        self.inner.next_block(seconds, mean_snr)
        super().next_block(seconds)

    def block_gains(self, seconds: float) -> NDArray[np.complex128]:
        return self.inner.block_gains(seconds)

    def variation(
        self, band: int, tx: str, rx: str, first_s: float, stride_s: float, count: int
    ) -> NDArray[np.complex128]:
        return self.inner.variation(band, tx, rx, first_s, stride_s, count)

    def paths(
        self, band: int, tx: str, rx: str, impairments: Impairments, seed: int
    ) -> Sequence[tuple[float, complex]]:
        return self.inner.paths(band, tx, rx, impairments, seed)

    def path_variation(
        self, band: int, tx: str, rx: str, block_s: float, first_s: float, stride_s: float, count: int
    ) -> NDArray[np.complex128]:
        return self.inner.path_variation(band, tx, rx, block_s, first_s, stride_s, count)

    def max_delay_symbols(self, impairments: Impairments) -> float:
        return self.inner.max_delay_symbols(impairments)


class Shadowed(Wrapped):
    """Each pair of radios gains a normal number of dB with a mean of 0, the same both ways and on all bands.

    It is drawn once, or anew after every ``blocks`` blocks. The first draw also holds before the first block.
    """

    def __init__(self, inner: Channel, deviation_db: float, blocks: int | None = None, seed: int = 0) -> None:
        super().__init__(inner)
        if not 0 <= deviation_db < math.inf or (blocks is not None and blocks < 1):
            raise SettingsError(f"shadowing needs 0 dB or more and 1 block or more, not {deviation_db} and {blocks}")
        self._deviation_db, self._blocks = deviation_db, blocks
        pairs = [[key(seed, "shadowing", *sorted((tx, rx))) for rx in self.radios] for tx in self.radios]
        self._pair_keys = np.array(pairs, np.uint64)
        self._last: tuple[int, object, NDArray[np.complex128]] = -1, None, np.empty(0, np.complex128)

    def block_gains(self, seconds: float) -> NDArray[np.complex128]:
        return self._shadowed(self.inner.block_gains(seconds), seconds)

    def gains(self, seconds: float) -> NDArray[np.complex128]:
        return self._shadowed(self.inner.gains(seconds), seconds)

    def _shadowed(self, gains: NDArray[np.complex128], seconds: float) -> NDArray[np.complex128]:
        draw, last = max(self.block_at(seconds) - 1, 0) // self._blocks if self._blocks else 0, self._last
        if last[0] != draw or last[1] is not gains:
            size, angle = (uniforms(self._pair_keys, 2 * draw + n) for n in (0, 1))
            normal = np.sqrt(-2 * np.log(size)) * np.cos(2 * np.pi * angle)
            last = self._last = draw, gains, gains * 10 ** (self._deviation_db * normal / 20)
        return last[2]
