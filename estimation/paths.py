"""Links as paths, each a complex gain and a delay: the power that they bring to a band, and their fit to a pilot."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

Gains = NDArray[np.complexfloating]
Floats = NDArray[np.float64]
Fitted = list[tuple[float, complex]]
"""Each path's delay in seconds, from the earliest, and its gain on any scale."""

_MOST_POINTS = 512
_PER_SAMPLE, _MOST_FITTED = 8, 12
# Noise alone explains this many times its power at one of a thousand delays in a fit of a thousand.
_SIGNIFICANT = 14.0
_NEGLIGIBLE = 3e-4


@dataclass(frozen=True, eq=False)
class Paths:
    """``gains`` is [rx, layer, tx, path, step] and ``delays_s`` [rx, layer, tx, path].

    Traced paths have one layer, which holds at every frequency. Measured ones have a layer for each band, about its
    own centre. A gain of 0 is no path.
    """

    gains: Gains
    delays_s: Floats
    offsets_hz: tuple[float, ...]
    """For each band, from its layer's centre."""

    def link(self, band: int, tx: int | slice, rx: int) -> tuple[Gains, Floats]:
        """Gains [..., path, step] at the band's centre, and delays [..., path]."""
        layer = band % self.gains.shape[1]
        delays_s = self.delays_s[rx, layer, tx]
        return self.gains[rx, layer, tx] * np.exp(-2j * np.pi * self.offsets_hz[band] * delays_s)[..., None], delays_s


def mean_power(gains: Gains, delays_s: Floats, width_hz: float) -> Floats:
    """Of the response to [..., path, step], over a band of that width, by Gauss–Legendre quadrature."""
    points, weights = np.polynomial.legendre.leggauss(
        min(8 + math.ceil(3 * width_hz * delays_s.max(initial=0)), _MOST_POINTS)
    )
    response = np.exp(-1j * np.pi * width_hz * points[:, None] * delays_s[..., None, :]) @ gains
    return np.einsum("f,...fs->...s", weights / 2, np.abs(response) ** 2)


def fit_paths(received: ArrayLike, pilot: ArrayLike, cfo: float, reach: int, sample_rate: float) -> Fitted:
    """Few paths that explain a pilot which begins within ``reach`` samples of ``received[reach]``.

    They are taken one at a time, the strongest of what is left first, at eighths of a sample.
    """
    heard = np.asarray(received, np.complex128)
    heard = (heard - heard.mean()) * np.exp(-2j * np.pi * cfo * np.arange(len(heard)))
    size = 1 << (len(heard) + 2 * reach).bit_length()
    sent = np.fft.fft(np.divide(pilot, np.linalg.norm(pilot)), size)

    def against_pilot(spectrum: Gains) -> Gains:
        product = np.insert(spectrum * sent.conj(), size // 2, np.zeros((_PER_SAMPLE - 1) * size))
        return _PER_SAMPLE * np.fft.ifft(product)

    matches, likeness = against_pilot(np.fft.fft(heard, size))[: 2 * reach * _PER_SAMPLE + 1], against_pilot(sent)
    grid, total = np.arange(len(matches)), np.vdot(heard, heard).real
    taken, gains, explained = np.empty(0, int), np.empty(0, complex), 0.0
    for _ in range(_MOST_FITTED):
        overlaps = likeness[grid[:, None] - taken]
        # What each delay would add, were all gains fitted again. One nearly a mix of the others adds only noise.
        new = 1 - np.einsum("dp,pd->d", overlaps, np.linalg.solve(overlaps[taken], overlaps.conj().T)).real
        adds = np.abs(matches - overlaps @ gains) ** 2 / np.where(new > 0.05, new, np.inf)
        if len(taken) and adds.max() < max(_SIGNIFICANT * (total - explained) / len(heard), _NEGLIGIBLE * explained):
            break
        taken = np.append(taken, adds.argmax())
        gains, explained = np.linalg.solve(likeness[taken[:, None] - taken], matches[taken]), explained + adds.max()
    delays_s = (taken - taken.min()) / _PER_SAMPLE / sample_rate
    return sorted(zip(delays_s.tolist(), gains.tolist(), strict=True), key=lambda path: path[0])
