"""A user's own channel: ``channel.fading = "toy_channel.py:Nakagami"``."""

import numpy as np

from relaylab.sdr import Channel


class Nakagami(Channel):
    """Nakagami-m fading that is new in each block, and the same both ways."""

    m = 3

    def block_fading(self, block):
        rng, count = np.random.default_rng([self.seed, block]), len(self.radios)
        shape = self.bands, count, count
        fades = np.triu(np.sqrt(rng.gamma(self.m, 1 / self.m, shape)) * np.exp(2j * np.pi * rng.random(shape)))
        return fades + fades.swapaxes(1, 2)
