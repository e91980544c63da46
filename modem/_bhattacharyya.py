"""Predicts which of the convolutional code's rates decode-and-forward can carry.

A code bit's Bhattacharyya parameter B, from 0 (certain) to 1 (never sent), multiplies over independent copies,
and an error event of weight d has a chance of about B^d. So a packet decodes when B, averaged over its code
bits, is under a limit, whatever mix of constellations, puncturing and repetition gave it.
"""

import math
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from ._crc import CRC_BYTES
from ._mapping import POINTS
from ._puncturing import PUNCTURING, punctured_symbols, select_bits, trellis_steps
from ._rates import Modcod

# The table of B, in Es/N0.
_LOWEST_DB, _HIGHEST_DB, _STEP_DB = -15.0, 35.0, 0.25

# Limits on the mean B, each about 1 dB short of where the waveform loses 1%: with both copies, and with the
# relay's alone in each puncturing pattern (then over the bits sent).
_MIXED_LIMIT = 0.235
_ALONE_LIMITS = dict(zip(PUNCTURING, (0.235, 0.115, 0.06, 0.03), strict=True))

# Pilots averaged into a copy's gain, whose error adds 1 / (pilots × SNR) to the noise.
_PILOTS = 100
# Under these a copy may go unfound in a slot of 2,000 symbols: pilot spacing to SNR in dB.
_FOUND_ABOVE_DB = {8: -10.0, 16: -8.0}


class _Option(NamedTuple):
    """`shares` has (times sent by the source, times sent by the relay, share of the code bits)."""

    bits: int
    shares: list[tuple[int, int, float]]
    alone_limit: float


@cache
def _log_table(bits: int) -> list[float]:
    """ln B, averaged over a symbol's bits, at each SNR of the table. One axis of a square QAM tells all."""
    points = POINTS[bits].real.astype(float)
    snrs = 10 ** (np.arange(_LOWEST_DB, _HIGHEST_DB + _STEP_DB, _STEP_DB) / 10)
    levels, labels = np.unique(points, return_index=True)
    grid = np.linspace(-1, 1, 801) * (levels[-1] + 4 / np.sqrt(snrs))[:, None]
    densities = np.exp(-snrs[:, None, None] * (grid[:, :, None] - levels) ** 2)
    overlaps = []
    for shift in range(bits - 1, -1, -2):
        ones = (labels >> shift & 1).astype(bool)
        zero, one = densities[:, :, ~ones].sum(axis=2), densities[:, :, ones].sum(axis=2)
        overlaps.append(np.sqrt(zero * one).sum(axis=1) / zero.sum(axis=1))
    return np.log(np.maximum(np.mean(overlaps, axis=0), 1e-30)).tolist()


def _bhattacharyya(bits: int, snr_db: float) -> float:
    if not snr_db > _LOWEST_DB:
        return 1.0
    snr_db = min(snr_db, _HIGHEST_DB - _STEP_DB)
    snr_db -= 10 * math.log10(1 + 10 ** (-snr_db / 10) / _PILOTS)
    index, fraction = divmod(max(snr_db - _LOWEST_DB, 0.0) / _STEP_DB, 1)
    low, high = _log_table(bits)[int(index) : int(index) + 2]
    return math.exp(low + fraction * (high - low))


@lru_cache(maxsize=512)
def _options(modcod: Modcod, relay_bits: tuple[int, ...], tau: float) -> list[_Option]:
    """How a whole packet at `modcod` is covered under each constellation of the relay."""
    steps = trellis_steps(modcod.packet_bytes + CRC_BYTES)
    symbols = punctured_symbols(modcod.packet_bytes + CRC_BYTES, modcod)
    source = np.bincount(select_bits(steps, symbols * modcod.bits, relayed=False), minlength=2 * steps)
    options = []
    for bits in relay_bits:
        # More than 64 repeats are counted as 64.
        count = min(int(symbols * (1 - tau) / tau) * bits, 128 * steps)
        relay = np.bincount(select_bits(steps, count, relayed=True), minlength=2 * steps)
        pairs, counts = np.unique(source * 1000 + relay, return_counts=True)
        shares = [(int(p) // 1000, int(p) % 1000, int(c) / (2 * steps)) for p, c in zip(pairs, counts, strict=True)]
        limit = next((limit for rate, limit in _ALONE_LIMITS.items() if count * rate >= steps), 0.0)
        options.append(_Option(bits, shares, limit))
    return options


def _strain(option: _Option, direct: float, relayed: float) -> float:
    """The mean B over its limit: a packet decodes at 1 or less."""
    mixed = sum(share * direct**source * relayed**relay for source, relay, share in option.shares)
    alone = relayed / option.alone_limit if option.alone_limit else math.inf
    return min(mixed / _MIXED_LIMIT, alone)


# One choice asks this again for each rate that it tries.
@lru_cache(maxsize=1, typed=True)
def _by_constellation(relay_bits: tuple[int, ...], snr_db: float) -> dict[int, float]:
    return {bits: _bhattacharyya(bits, snr_db) for bits in relay_bits}


def best_relay_bits(
    modcod: Modcod, relay_bits: tuple[int, ...], direct_db: float, second_db: float, tau: float
) -> int | None:
    """The relay's constellation with the least strain, if a packet then decodes."""
    floor_db = _FOUND_ABOVE_DB[modcod.pilot_spacing]
    direct = _bhattacharyya(modcod.bits, direct_db) if direct_db >= floor_db else 1.0
    second = _by_constellation(relay_bits, second_db)
    strain, bits = min(
        (_strain(option, direct, second[option.bits] if second_db >= floor_db else 1.0), option.bits)
        for option in _options(modcod, relay_bits, tau)
    )
    return bits if strain <= 1 or direct_db >= modcod.threshold_db else None
