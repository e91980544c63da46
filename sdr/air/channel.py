"""The true channel between simulated radios: each link's gain over time, and its taps."""

import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from functools import cache
from itertools import combinations_with_replacement
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._keys import band_key, key, uniforms
from ..bands import BandPlan
from ..errors import SettingsError
from .impairments import Impairments, draw_paths

Fading = Literal["block", "static", "doppler", "none"]
Paths = tuple[tuple[float, complex], ...]
"""A link's taps: each one's delay in symbols, and its weight."""

# Clarke's model as a sum of equal rays. With 32, the chance of a deep fade is within 2% of Rayleigh's.
RAYS = 32
_KEPT_BLOCKS = 4096
_CACHED_BLOCKS = 4


@cache
def ray_kernel() -> Callable[..., NDArray[np.complex128]]:
    """Loaded on first use, so that making a channel does not wait for the compiler."""
    from .._kernels import sum_rays

    return sum_rays


class Channel:
    """Reciprocal Rayleigh fading, independent for each pair of radios and each band.

    ``mean_snr[band, tx, rx]`` is the linear Es/N0 at nominal power, and 0 means no link. ``"block"`` draws
    anew at each ``next_block``, ``"static"`` draws once, ``"doppler"`` follows Clarke's model and ``"none"``
    gives every link its mean. A draw depends only on the seed, the two names, the band and the block.

    A link's gain is ``block_gains``, which is its mean's root times ``block_fading``, times ``variation``. Its signal
    takes ``paths``, each times its ``path_variation``. A subclass may replace any of these; ``snr``, ``gains`` and
    every simulated air follow.
    """

    def __init__(
        self,
        radios: Sequence[str],
        bands: int,
        mean_snr: ArrayLike,
        fading: Fading = "block",
        doppler_hz: float = 0.0,
        seed: int = 0,
    ) -> None:
        if len(set(radios)) != len(radios):
            raise SettingsError(f"each radio needs a name of its own: {', '.join(radios)}")
        if fading not in get_args(Fading):
            raise SettingsError(f"fading must be one of {', '.join(get_args(Fading))}, not {fading!r}")
        if not 0 <= doppler_hz < math.inf:
            raise SettingsError(f"doppler_hz must be 0 or more, not {doppler_hz}")
        self.radios = tuple(radios)
        self.bands = bands
        self.fading: Fading = fading
        self.doppler_hz = doppler_hz
        self.seed = seed
        self._index = {name: index for index, name in enumerate(self.radios)}
        self._keys = np.empty((bands, len(radios), len(radios)), np.uint64)
        pairs = [sorted(pair) for pair in combinations_with_replacement(radios, 2)]
        upper = np.triu_indices(len(radios))
        for band, keys in enumerate(self._keys):
            its = band_key(band, bands)
            keys[upper] = keys.T[upper] = [key(seed, "fading", its, *pair) for pair in pairs]
        self._starts = [-math.inf]
        self._means = [self._checked(mean_snr)]
        self._dropped = 0
        self._cache: dict[int, NDArray[np.complex128]] = {}
        self._has_own_variation = type(self).variation is not Channel.variation
        if fading == "doppler":
            draws = np.stack([uniforms(self._keys, n) for n in range(2 * RAYS)], axis=-1)
            self._ray_hz = doppler_hz * np.cos(np.pi * (np.arange(RAYS) + draws[..., :RAYS]) / RAYS)
            self._rays = np.exp(2j * np.pi * draws[..., RAYS:]) / math.sqrt(RAYS)

    def index(self, radio: str) -> int:
        """A radio's place along the last two axes of ``mean_snr``."""
        if radio not in self._index:
            raise SettingsError(f"no radio is called {radio!r}; there are {', '.join(self.radios)}")
        return self._index[radio]

    def check_plan(self, plan: BandPlan) -> None:
        """Raises SettingsError unless the plan has as many bands as the channel."""
        if self.bands != plan.bands:
            raise SettingsError(f"the channel has {self.bands} bands and the plan has {plan.bands}")

    def next_block(self, seconds: float, mean_snr: ArrayLike | None = None) -> None:
        """Starts a new fading block, and new means if given, at a true time. The last 4,096 are kept."""
        if seconds < self._starts[-1]:
            raise ValueError(f"a block cannot start at {seconds} s, before the last at {self._starts[-1]} s")
        self._means.append(self._means[-1] if mean_snr is None else self._checked(mean_snr))
        self._starts.append(seconds)
        if len(self._starts) > _KEPT_BLOCKS:
            del self._starts[0], self._means[0]
            self._dropped += 1

    @property
    def moves(self) -> bool:
        """Whether gains vary within a block: with "doppler" fading, or in a subclass that has its own ``variation``."""
        return self._has_own_variation or self.fading == "doppler"

    @property
    def paths_change(self) -> bool:
        """Whether the weights of paths change with time: in a subclass that has its own ``path_variation``."""
        return type(self).path_variation is not Channel.path_variation

    def snr(self, band: int, tx: str, rx: str, seconds: float) -> float:
        """The true linear Es/N0 of a link at nominal power."""
        link = band, self.index(tx), self.index(rx)
        gain = self.block_gains(seconds)[link]
        if self._has_own_variation and self.moves:
            gain *= self.variation(band, tx, rx, seconds, 0.0, 1)[0]
        elif self.fading == "doppler" and self.moves:
            gain *= np.sum(self._rays[link] * np.exp(2j * np.pi * self._ray_hz[link] * seconds))
        return float(abs(gain) ** 2)

    def gains(self, seconds: float) -> NDArray[np.complex128]:
        """Every link's complex gain, ``[band, tx, rx]``, whose squared size is its SNR."""
        gains = self.block_gains(seconds)
        if self._has_own_variation and self.moves:
            gains = np.array(gains, np.complex128)
            for band, tx, rx in np.argwhere(gains).tolist():
                gains[band, tx, rx] *= self.variation(band, self.radios[tx], self.radios[rx], seconds, 0.0, 1)[0]
        elif self.fading == "doppler" and self.moves:
            return gains * np.sum(self._rays * np.exp(2j * np.pi * self._ray_hz * seconds), axis=-1)
        return gains

    def variation(
        self, band: int, tx: str, rx: str, first_s: float, stride_s: float, count: int
    ) -> NDArray[np.complex128]:
        """What multiplies a link's block gain at ``count`` equally spaced true times. Asked only if it ``moves``."""
        if self.fading != "doppler":
            return np.ones(count, np.complex128)
        link = band, self._index[tx], self._index[rx]
        return ray_kernel()(self._rays[link], self._ray_hz[link], first_s, stride_s, count)

    def paths(
        self, band: int, tx: str, rx: str, impairments: Impairments, seed: int
    ) -> Sequence[tuple[float, complex]]:
        """A link's taps, each a delay in symbols and a weight. An air asks once, with its own impairments and seed.

        ``snr`` is true only of weights that keep a signal's energy. No delay may exceed ``max_delay_symbols``.
        """
        return draw_paths(impairments, seed, band_key(band, self.bands), tx, rx)

    def path_variation(
        self, band: int, tx: str, rx: str, block_s: float, first_s: float, stride_s: float, count: int
    ) -> NDArray[np.complex128]:
        """What multiplies each path's weight, ``[path, time]``, at equally spaced true times.

        The signal began in the block at ``block_s``. Within a block they may change only if the channel ``moves``.
        The weights must still keep a signal's energy: what they bring or lose together belongs in the link's gain.
        """
        return np.ones((1, count), np.complex128)

    def max_delay_symbols(self, impairments: Impairments) -> float:
        """The longest delay of any path, for which an air keeps room."""
        return impairments.delay_spread_symbols + impairments.echo_delay_symbols

    def block_gains(self, seconds: float) -> NDArray[np.complex128]:
        """The part of ``gains`` that holds through the block at a true time.

        Airs ask often, and work less when given the same array again. So keep it, and never change it in place.
        """
        block = self.block_at(seconds)
        gains = self._cache.get(block)
        if gains is None:
            fading = checked_gains(self, "block_fading", self.block_fading(block), self._keys.shape)
            gains = np.sqrt(self._means[block - self._dropped]) * fading
            if len(self._cache) >= _CACHED_BLOCKS:
                del self._cache[next(iter(self._cache))]
            self._cache[block] = gains
        return gains

    def block_at(self, seconds: float) -> int:
        """The number of the block at a true time. It is 0 before the first ``next_block``."""
        place = bisect_right(self._starts, seconds) - 1
        if place < 0:
            raise ValueError(f"the channel at {seconds} s is no longer kept")
        return place + self._dropped

    def block_fading(self, block: int) -> NDArray[np.complex128]:
        """Every link's complex fade through a block, ``[band, tx, rx]``, with a mean power of 1.

        It may be asked again, and in other processes, so it must depend on nothing but ``seed`` and the block.
        """
        phases = uniforms(self._keys, 2 * block + 1 if self.fading == "block" else 1)
        return np.sqrt(_block_powers(self._keys, self.fading, block)) * np.exp(2j * np.pi * phases)

    def _checked(self, mean_snr: ArrayLike) -> NDArray[np.float64]:
        means = np.array(mean_snr, np.float64)
        if means.ndim == 0:
            means = np.full(self._keys.shape, means)
        if means.shape != self._keys.shape:
            raise SettingsError(f"mean_snr must have shape {self._keys.shape}, not {means.shape}")
        # A radio's link to itself means nothing here, and path loss at distance 0 often makes it infinite.
        own = np.arange(len(self.radios))
        means[:, own, own] = 0
        if not np.all(np.isfinite(means) & (means >= 0)):
            raise SettingsError("mean_snr is linear: every value must be finite and 0 or more")
        return means


def _block_powers(keys: NDArray[np.uint64], fading: Fading, block: int) -> NDArray[np.float64] | float:
    return -np.log(uniforms(keys, 2 * block if fading == "block" else 0)) if fading in ("block", "static") else 1.0


def snrs_by_block(
    channels: Sequence[Channel], links: tuple[ArrayLike, ...]
) -> Callable[[int], NDArray[np.float64]] | None:
    """Gives the linear SNRs of these links in all the channels at once, if they are plain ones that stand still."""
    if any(type(one) is not Channel or one.moves for one in channels):
        return None
    places: Any = links
    keys, means = (
        np.array([one._keys[places] for one in channels]),
        np.array([one._means[0][places] for one in channels]),
    )
    fading: Fading = channels[0].fading
    return lambda block: means * _block_powers(keys, fading, block)


def checked_gains(channel: Channel, method: str, given: ArrayLike, shape: tuple[int, ...]) -> NDArray[np.complex128]:
    """What one of a channel's methods gave, as the airs' kernels take it. They check nothing."""
    try:
        gains = np.asarray(given, np.complex128)
        fault = f"shape {gains.shape}" if gains.shape != shape else "" if np.isfinite(gains).all() else "NaN or inf"
    except (TypeError, ValueError):
        gains, fault = np.empty(0, np.complex128), f"{given!r:.40}"
    if fault:
        raise SettingsError(
            f"{type(channel).__name__}.{method}() should give finite numbers in an array of shape {shape}, not {fault}"
        )
    return gains


def checked_paths(channel: Channel, band: int, tx: str, rx: str, impairments: Impairments, seed: int) -> Paths:
    """A link's taps as an air takes them. One that is later than the air has room for would be cut short."""
    given = channel.paths(band, tx, rx, impairments, seed)
    try:
        paths = tuple((float(delay), complex(weight)) for delay, weight in given)
    except (TypeError, ValueError):
        paths = ()
    if not paths or not np.isfinite(paths).all():
        raise SettingsError(
            f"{type(channel).__name__}.paths() should give one or more pairs of a delay and a weight, not {given!r:.60}"
        )
    most = channel.max_delay_symbols(impairments)
    for delay, _ in paths:
        if not 0 <= delay <= most:
            raise SettingsError(
                f"{type(channel).__name__}.paths() delays {tx} to {rx} by {delay:g} symbols; "
                f"keep within 0 to {most:g}, or give more in max_delay_symbols()"
            )
    return paths
