"""What a node makes of a window of samples, whatever its role."""

import math
from dataclasses import replace
from functools import lru_cache
from hashlib import blake2b
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..control_channel.seal import Seal
from ..estimation import CEILING_DB, PilotEstimator, SnrEstimate, pilot_symbols
from ..estimation.snr import to_db
from ..modem import CODES, PULSE, SAMPLES_PER_SYMBOL, PacketFormat, Reception, SlotReception, equalised_snr_db, shape
from ..scenario.network import kind_and_index
from .events import SlotMeasured
from .requests import Samples

PACKET_CODE = CODES["convolutional"]
"""That of every packet outside a data slot."""
# The carrier error, in cycles a sample, that is left once a node has heard the epoch's beacon.
RESIDUAL_CFO = 0.001
# The widest carrier offset, in cycles a sample, that one search covers.
SEARCH_WIDTH = 0.125
# A link at the floor may be any weaker, so it counts as this much weaker, and no promise rests on it.
UNDER_THE_FLOOR_DB = 20.0
# In cycles a sample.
_SYMBOL_RATE = 1 / SAMPLES_PER_SYMBOL


# Of a converter whose full scale is 1, for I and for Q.
_DRIVES_DBFS = np.arange(-12, 60.1, 0.5)


def _limited(level_dbfs: float) -> tuple[float, float]:
    """The gain of a limiter on a Gaussian signal of this level, and its output's power over its input's."""
    limit = math.sqrt(2 * 10 ** (-min(max(level_dbfs, -40), 60) / 10))
    gain = math.erf(limit / math.sqrt(2))
    return gain, gain + limit**2 * (1 - gain) - limit * math.sqrt(2 / math.pi) * math.exp(-(limit**2) / 2)


def clipping_distortion(level_dbfs: float) -> float:
    """What limiting adds to a Gaussian signal that arrives at this level, over what is left of it."""
    gain, power = _limited(level_dbfs)
    return max(power / gain**2 - 1, 0.0)


_READ_DBFS = [drive + to_db(_limited(drive)[1]) for drive in _DRIVES_DBFS]
_LEFT_DB = [-to_db(clipping_distortion(drive)) for drive in _DRIVES_DBFS]


def _window_dbfs(samples: NDArray[np.complex64]) -> float:
    """The level of a sounding: that of its window's middle half, where the burst is sure to be."""
    middle = samples[len(samples) // 4 : -len(samples) // 4]
    return max(to_db(float(np.vdot(middle, middle).real) / len(middle)), -200.0)


def clipped_snr_db(read_dbfs: float) -> float:
    """The most that a data slot can count on where the converter's output has this level.

    A sounding's own estimate is no guide, since its QPSK bears clipping far better than QAM or a relayed signal does.

    >>> [round(clipped_snr_db(level)) for level in (-6, 0, 3)]
    [31, 10, 2]
    """
    return float(np.interp(read_dbfs, _READ_DBFS, _LEFT_DB, left=math.inf))


# The turns of a round in the largest network.
_KEPT_WINDOWS = 64


class Measured(NamedTuple):
    """``usable_db`` is what the equaliser and the converter leave of the estimate."""

    estimate: SnrEstimate
    usable_db: float
    level_dbfs: float


class Pilot:
    """A sender's sounding of ``count`` symbols. Get one from ``pilot_of``."""

    def __init__(self, sender: str, count: int) -> None:
        kind, index = kind_and_index(sender)
        self.symbols = pilot_symbols(count, 2 * index + (kind == "ST"))
        self.samples, self._estimator = shape(self.symbols), PilotEstimator(self.symbols, PULSE, SAMPLES_PER_SYMBOL)
        self.floor_db = self._estimator.floor_db

    def estimate(self, window: Samples) -> SnrEstimate:
        return self._estimator.measure(window, RESIDUAL_CFO)

    def measure(self, window: Samples) -> Measured:
        estimate, level_dbfs = self.estimate(window), _window_dbfs(window)
        if estimate.bound == "floor":
            usable_db = estimate.snr_db - UNDER_THE_FLOOR_DB
        else:
            usable_db = equalised_snr_db(window, self.symbols, estimate.snr_db)
        if (most_db := clipped_snr_db(level_dbfs)) < CEILING_DB:
            # The link is stronger than it reads.
            estimate, usable_db = replace(estimate, bound=estimate.bound or "ceiling"), min(usable_db, most_db)
        return Measured(estimate, usable_db, level_dbfs)


pilot_of = lru_cache(maxsize=128)(Pilot)


def lone_packets(packet: PacketFormat, window: Samples, max_cfo: float) -> list[Reception]:
    """Windows overlap by half, so one that starts later is whole in the next window too."""
    return [found for found in packet.search(window, max_cfo) if 2 * found.start < len(window)]


def may_be_skirt(cfo: float, shift: float, width: float) -> bool:
    """Whether a beacon found at ``cfo`` may truly lie within ``width`` of ``shift``.

    A strong one also decodes whole symbol rates off its carrier, from the skirt of its spectrum.
    """
    rates = round((shift - cfo) / _SYMBOL_RATE)
    return rates != 0 and abs(cfo + rates * _SYMBOL_RATE - shift) <= width


def digest_of(payload: bytes) -> str:
    return blake2b(payload, digest_size=8).hexdigest()


def slot_measured(reception: SlotReception) -> SlotMeasured:
    whole, direct = (None if db is None else round(float(db), 2) for db in (reception.snr_db, reception.direct_snr_db))
    return SlotMeasured(whole, direct)


class ControlLink(NamedTuple):
    """What carries the control packets. ``extra_loss`` of them are dropped on purpose, by the ``seed``."""

    seal: Seal
    wired: bool
    extra_loss: float
    seed: int


class ControlReceiver:
    """How a role gets control packets out of samples."""

    def receive(self, packet: PacketFormat, window: Samples, max_cfo: float = RESIDUAL_CFO) -> Reception | None:
        return packet.receive(window, max_cfo)

    def search(self, packet: PacketFormat, samples: Samples, max_cfo: float) -> list[Reception]:
        return packet.search(samples, max_cfo)

    def centred_power(self, samples: Samples) -> float:
        """The power, weighted by the cosine of its frequency: highest when a burst is on the carrier."""
        return float(np.vdot(samples[:-1], samples[1:]).real)


class SharedReceiver(ControlReceiver):
    """For the roles of one radio. They listen to the same windows, so it works each out once."""

    def __init__(self) -> None:
        self._receive = lru_cache(_KEPT_WINDOWS)(_receive)
        self._search = lru_cache(_KEPT_WINDOWS)(_search)

    def receive(self, packet: PacketFormat, window: Samples, max_cfo: float = RESIDUAL_CFO) -> Reception | None:
        return self._receive(packet, window.tobytes(), max_cfo)

    def search(self, packet: PacketFormat, samples: Samples, max_cfo: float) -> list[Reception]:
        return list(self._search(packet, samples.tobytes(), max_cfo))


def _receive(packet: PacketFormat, window: bytes, max_cfo: float) -> Reception | None:
    return packet.receive(np.frombuffer(window, np.complex64), max_cfo)


def _search(packet: PacketFormat, samples: bytes, max_cfo: float) -> list[Reception]:
    return packet.search(np.frombuffer(samples, np.complex64), max_cfo)
