"""A base for channels that change one thing about any other channel."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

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
