"""Whether samples draw a carrier. Its bytes are cheap in many types, but only the right one gives it its shape."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Scatter(NamedTuple):
    noise: float
    is_even: bool
    """The same in I and Q, as a receiver's noise is."""
    is_carrier: bool


def has_few_levels(values: NDArray[np.number], most: int) -> bool:
    """Whether at most ``most`` values are distinct. The first few nearly always deny it, which spares a long sort."""
    return all(len(np.unique(part)) <= most for part in (values[: 4 * most], values))


def scatter(rows: NDArray[np.complex128]) -> Scatter:
    """How samples stray from a carrier that stands still: bare, keyed by quarter turns, or keyed on and off.

    Each row holds consecutive samples, in steps of the converter.
    """
    early, late = (half.ravel() for half in np.hsplit(rows, 2))
    gaps = np.array([*(late - early * 1j**turns for turns in range(4)), 2**0.5 * early, 2**0.5 * late])
    noise = np.take_along_axis(gaps, np.abs(gaps).argmin(axis=0)[None], axis=0)[0]
    parts = np.abs([noise.real, noise.imag])
    means, roots = parts.mean(axis=1), np.sqrt((parts**2).mean(axis=1))
    even = bool(means.max() < 1.5 * means.min())
    # The RMS of Gaussian noise is 1.25 times its mean size.
    gaussian = (1.15 * means < roots).all() and (roots < 1.45 * means + 0.2).all()
    level = float(means.max())
    clear = even and gaussian and 0.4 < level < np.percentile(np.abs(rows), 75) / 6 and not has_few_levels(noise, 8)
    return Scatter(level, even, bool(clear))


def is_ring(samples: NDArray[np.complex128], spread: float = 0.07) -> bool:
    """One size, within `spread`, at every phase, as a tone off the centre and FSK have."""
    sizes = np.abs(samples)
    if sizes.std() >= spread * sizes.mean():
        return False
    return bool(np.histogram(np.angle(samples), 16, (-np.pi, np.pi))[0].min() > samples.size / 64)
