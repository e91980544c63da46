"""Log-normal shadowing on top of any channel."""

import math

import numpy as np
from numpy.typing import NDArray

from ._keys import key, uniforms
from .channel import Channel
from .errors import SettingsError
from .wrapped import Wrapped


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
