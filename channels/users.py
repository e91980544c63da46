"""A user's own channel, as ``channel.fading = "file.py:object"``."""

import inspect
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..common.errors import InputError
from ..common.plugins import load_object
from ..matching import MarketError
from ..scenario.keys import MAX_DELAY_SYMBOLS, Scenario, blame_named_code
from ..sdr import Channel, Impairments, SettingsError
from ..sdr.air.channel import checked_gains, checked_paths
from ..sdr.air.wrapped import Wrapped
from .geometry import mean_snr_db, nodes_of

_WANTED = (
    "should be a subclass of relaylab.sdr.Channel, or a function that returns one, "
    "and take (radios, bands, mean_snr, fading, doppler_hz, seed)"
)
_METHODS = ("block_fading", "block_gains", "variation", "paths", "path_variation", "max_delay_symbols", "next_block")


def make(scenario: Scenario) -> Channel:
    spec, nodes, mean_snr = scenario.channel.fading, nodes_of(scenario), 10 ** (mean_snr_db(scenario) / 10)
    try:
        found = load_object(spec)
    except MarketError as error:
        raise InputError(f"channel.fading: {error}") from error
    arguments = nodes, len(mean_snr), mean_snr, "none", scenario.channel.doppler_hz, scenario.seed
    if not _takes(found, len(arguments)):
        raise InputError(f"channel.fading: {spec} {_WANTED}")
    with blame_named_code(scenario):
        channel = found(*arguments)
    if not isinstance(channel, Channel):
        raise InputError(f"channel.fading: {spec} {_WANTED}")
    if (getattr(channel, "radios", None), getattr(channel, "bands", None)) != (tuple(nodes), len(mean_snr)):
        raise InputError(f"channel.fading: {spec} should pass the radios and bands that it is given on to Channel")
    for name in _METHODS:
        wanted = list(inspect.signature(getattr(Channel, name)).parameters)
        if not _takes(getattr(channel, name), len(wanted) - 1):
            raise InputError(f"channel.fading: {name} of {spec} should take ({', '.join(wanted)})")
    # The airs never ask these two, so the scorer would believe in links that nobody hears.
    if own := [name for name in ("snr", "gains") if getattr(type(channel), name) is not getattr(Channel, name)]:
        raise InputError(f"channel.fading: {spec} replaces {own[0]}; replace block_fading or variation instead")
    return UsersChannel(channel, scenario)


def _takes(callee: object, count: int) -> bool:
    try:
        inspect.signature(callee).bind(*range(count))  # pyright: ignore[reportArgumentType]
    except (TypeError, ValueError):
        return False
    return True


class UsersChannel(Wrapped):
    """Checks what a user's channel gives, and names its line when it fails, in whichever thread or process."""

    def __init__(self, inner: Channel, scenario: Scenario) -> None:
        super().__init__(inner)
        self._blame = blame_named_code(scenario)
        self._last: tuple[object, NDArray[np.complex128]] | None = None

    @property
    def has_own_paths(self) -> bool:
        return self.paths_change or type(self.inner).paths is not Channel.paths

    def next_block(self, seconds: float, mean_snr: ArrayLike | None = None) -> None:
        with self._blame:
            super().next_block(seconds, mean_snr)

    def block_gains(self, seconds: float) -> NDArray[np.complex128]:
        with self._blame:
            given, last = self.inner.block_gains(seconds), self._last
        if last is None or last[0] is not given:
            last = self._last = given, checked_gains(self.inner, "block_gains", given, self._keys.shape)
        return last[1]

    def variation(
        self, band: int, tx: str, rx: str, first_s: float, stride_s: float, count: int
    ) -> NDArray[np.complex128]:
        with self._blame:
            given = self.inner.variation(band, tx, rx, first_s, stride_s, count)
        return checked_gains(self.inner, "variation", given, (count,))

    def paths(
        self, band: int, tx: str, rx: str, impairments: Impairments, seed: int
    ) -> Sequence[tuple[float, complex]]:
        with self._blame:
            return checked_paths(self.inner, band, tx, rx, impairments, seed)

    def path_variation(
        self, band: int, tx: str, rx: str, block_s: float, first_s: float, stride_s: float, count: int
    ) -> NDArray[np.complex128]:
        with self._blame:
            return self.inner.path_variation(band, tx, rx, block_s, first_s, stride_s, count)

    def max_delay_symbols(self, impairments: Impairments) -> float:
        with self._blame:
            most = self.inner.max_delay_symbols(impairments)
        if not isinstance(most, int | float | np.number) or not 0 <= most <= MAX_DELAY_SYMBOLS:
            raise SettingsError(
                f"{type(self.inner).__name__}.max_delay_symbols() should give 0 to {MAX_DELAY_SYMBOLS}, not {most!r}"
            )
        return float(most)
