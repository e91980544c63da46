"""Whether an LDPC packet gets through a decoding relay, by the mutual information that its bits accumulate.

Each bit's copies count as binary channels in Gaussian noise, whose SNRs add. So a bit that both send is worth less than
two fresh ones.
"""

import math
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ._crc import CRC_BYTES
from ._exact_ratios import half_gap, levels, ratios_at
from ._ldpc_graph import code_bits
from ._ldpc_selection import ALONE_FROM, select_bits
from ._rates import Modcod

_Floats = NDArray[np.float64]

_LOWEST_DB, _HIGHEST_DB, _STEP_DB = -20.0, 36.0, 0.25
# A slot of 2,000 symbols is found above this SNR, by its pilots' spacing. Its channel is known as from so many symbols.
_FOUND_ABOVE_DB = {8: -10.0, 16: -8.0}
_PILOTS = 60
_LEVELS = 4
_BIT_SNRS = np.concatenate([[0], np.geomspace(1e-3, 25, 200)])
_MAX_REPEATS = 64

# Fits to simulations, in information for each bit of the message. A packet needs this much, more from weak bits, and
# more by the inverse root of its length.
_NEEDED, _WEAK_BITS, _SPREAD = 1.10, 0.12, 3.0
# A relay that cannot be decoded alone needs the source's copy to start from: at least so much, and it costs a share of
# what that lacks of plenty.
_START, _PLENTY, _LACK = 0.2, 0.85, 0.2


def _information(ratios: _Floats, weights: _Floats) -> _Floats:
    return 1 - np.logaddexp(0, -ratios) @ weights / weights.sum() / math.log(2)


@cache
def _bit_information() -> _Floats:
    """What a bit carries at each of `_BIT_SNRS`."""
    noise, weights = np.polynomial.hermite_e.hermegauss(41)
    return _information(2 * _BIT_SNRS[:, None] + 2 * np.sqrt(_BIT_SNRS[:, None]) * noise, weights)


@cache
def _level_snrs(bits: int) -> _Floats:
    """By Es/N0, and from a symbol's strongest bits down, the SNR of the binary channel that carries as much."""
    snrs = 10 ** (np.arange(_LOWEST_DB, _HIGHEST_DB + 2 * _STEP_DB, _STEP_DB)[:, None] / 10)
    snrs = snrs / (1 + 1 / (_PILOTS * snrs))
    if bits <= 2:
        found = snrs * 2 / bits
    else:
        (amplitudes, labels), snrs = levels(bits), snrs[..., None] * half_gap(bits) ** 2
        noise, weights = np.polynomial.hermite_e.hermegauss(21)
        ratios = ratios_at(bits, amplitudes[:, None] + noise / np.sqrt(2 * snrs), snrs) * (1 - 2 * labels[:, None])
        found = np.interp(_information(ratios.swapaxes(2, 3), weights).mean(1), _bit_information(), _BIT_SNRS)
    return np.pad(found, ((0, 0), (0, _LEVELS - found.shape[1])))


class _Link(NamedTuple):
    """The SNR of each of a symbol's levels, and the information in a symbol."""

    snrs: _Floats
    information: float


# One choice asks this again for each rate that it tries.
@lru_cache(maxsize=32)
def _link(bits: int, snr_db: float, pilot_spacing: int) -> _Link:
    if not snr_db >= _FOUND_ABOVE_DB[pilot_spacing]:
        return _Link(np.zeros(_LEVELS), 0.0)
    index, fraction = divmod((min(snr_db, _HIGHEST_DB) - _LOWEST_DB) / _STEP_DB, 1)
    low, high = _level_snrs(bits)[int(index) : int(index) + 2]
    snrs = low + fraction * (high - low)
    return _Link(snrs, min(bits, 2) * float(np.interp(snrs, _BIT_SNRS, _bit_information()).sum()))


class _Cover(NamedTuple):
    """A whole packet's code bits in groups: how often each level of the source and of the relay sends them."""

    source: _Floats
    relay: _Floats
    shares: _Floats
    """Each group's bits for each bit of the message."""


@lru_cache(maxsize=8192)
def _cover(modcod: Modcod, bits: int, tau: float) -> _Cover:
    size = modcod.packet_bytes + CRC_BYTES
    sent = math.ceil(8 * size / modcod.code_rate)
    count = min(int(sent / modcod.bits * (1 - tau) / tau * bits), _MAX_REPEATS * 8 * size)
    # A bit's key has a digit for each level of each sender.
    keys, base = np.zeros(code_bits(size), np.int64), _MAX_REPEATS
    senders = ((select_bits(size, sent, 0), modcod.bits, 0), (select_bits(size, count, sent), bits, _LEVELS))
    for places, width, first in senders:
        for level, part in enumerate(np.array_split(places, (width + 1) // 2), first):
            keys += np.bincount(part, minlength=len(keys)) * base**level
    groups, counts = np.unique(keys[keys > 0], return_counts=True)
    repeats = (groups[:, None] // base ** np.arange(2 * _LEVELS) % base).astype(float)
    return _Cover(repeats[:, :_LEVELS].copy(), repeats[:, _LEVELS:].copy(), counts / (8 * size))


@lru_cache(maxsize=8)
def _relay_links(relay_bits: tuple[int, ...], snr_db: float, pilot_spacing: int) -> list[tuple[int, _Link]]:
    """From the constellation that carries most."""
    links = [(bits, _link(bits, snr_db, pilot_spacing)) for bits in relay_bits]
    return sorted(links, key=lambda pair: -pair[1].information)


def best_relay_bits(
    modcod: Modcod, efficiency: float, relay_bits: tuple[int, ...], direct_db: float, second_db: float, tau: float
) -> int | None:
    """The relay's constellation that leaves most information to spare, if a packet then decodes."""
    direct = _link(modcod.bits, direct_db, modcod.pilot_spacing)
    started, symbols = direct.information / efficiency, (1 - tau) / tau / efficiency
    needed = _NEEDED + _SPREAD / math.sqrt(8 * (modcod.packet_bytes + CRC_BYTES))
    best, most = relay_bits[0] if direct_db >= modcod.threshold_db else None, 0.0
    for bits, second in _relay_links(relay_bits, second_db, modcod.pilot_spacing):
        # This would be spare if no bit came twice, and it is quick to work out.
        if started + symbols * second.information - needed < most:
            break
        alone = symbols * bits >= ALONE_FROM + 0.02
        if alone or started >= _START:
            cover = _cover(modcod, bits, tau)
            each = np.interp(cover.source @ direct.snrs + cover.relay @ second.snrs, _BIT_SNRS, _bit_information())
            total = float(cover.shares @ each)
            weakness = 1 - float(cover.shares @ each**2) / total
            spare = total - needed - _WEAK_BITS * weakness - (0.0 if alone else _LACK * max(0.0, _PLENTY - started))
            best, most = (bits, spare) if spare >= most else (best, most)
    return best
