"""Finds the stretches of a burst that a pulse of interference has hit.

A strong pulse shows in the samples' power, and is blanked before the burst is looked for. A weaker one shows only in
the errors of the known symbols, and its stretch is then weighed by a noise of its own.
"""

import numpy as np

from ._jit import Indices, Reals, Samples, kernel

BLOCK = 32
"""Samples in a block of the first kind, and symbols in one of the second."""
# Over a burst's usual power. Where a decoding relay sends only pilots, its other packets are 16 times that.
_LOUD = 40.0
# Over the usual error. Three blocks have six known symbols or more, and noise is this high in one of 10⁵.
_NOISY = 4.0
_FEWEST_BLOCKS = 16


def without_pulses(samples: Samples, burst_samples: int) -> tuple[Samples, Reals | None]:
    """The window with its loud blocks and their neighbours set to zero, and 1 for each such block, if there are any."""
    if burst_samples < _FEWEST_BLOCKS * BLOCK or not (loud := _loud_blocks(samples, burst_samples // BLOCK)).any():
        return samples, None
    blanked = samples.copy()
    blanked[np.repeat(loud > 0, BLOCK)[: len(samples)]] = 0
    return blanked, loud


@kernel
def _loud_blocks(samples: Samples, burst_blocks: int) -> Reals:
    powers = np.zeros((len(samples) + BLOCK - 1) // BLOCK, np.float32)
    for block in range(len(powers)):
        power, part = np.float32(0), samples[block * BLOCK : (block + 1) * BLOCK]
        for j in range(len(part)):
            power += part[j].real * part[j].real + part[j].imag * part[j].imag
        powers[block] = power
    loud = np.zeros(len(powers), np.float32)
    # The window may be mostly silence, so the usual power is the middle one of as many blocks as the burst has.
    middle = max(len(powers) - 1 - burst_blocks // 2, 0)
    if powers.max() > _LOUD * powers.min():
        usual = np.partition(powers, middle)[middle]
        for block in range(len(powers)):
            if powers[block] > _LOUD * usual:
                loud[max(block - 1, 0) : block + 2] = 1
    return loud


@kernel
def local_noise(symbols: Samples, gains: Samples, reference: Samples, known: Indices) -> Reals:
    """By block of symbols: the errors' variance where that is far over their usual one, and otherwise 0."""
    blocks = (len(symbols) + BLOCK - 1) // BLOCK
    sums, counts, found = np.zeros(blocks + 2), np.zeros(blocks + 2), np.zeros(blocks, np.float32)
    for i in range(len(known)):
        error = symbols[known[i]] - gains[known[i]] * reference[known[i]]
        sums[1 + known[i] // BLOCK] += error.real * error.real + error.imag * error.imag
        counts[1 + known[i] // BLOCK] += 1
    near = counts[:-2] + counts[1:-1] + counts[2:]
    means = (sums[:-2] + sums[1:-1] + sums[2:]) / np.maximum(near, 1)
    if (near >= 6).sum() >= _FEWEST_BLOCKS:
        usual = np.median(means[near >= 6])
        for block in range(blocks):
            if near[block] >= 4 and means[block] > _NOISY * usual * max(1.0, 6 / near[block]):
                # A pulse may reach up to the next known symbol, which is in the next block.
                around = found[max(block - 1, 0) : block + 2]
                around[:] = np.maximum(around, np.float32(means[block]))
    return found
