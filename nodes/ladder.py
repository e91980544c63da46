"""The rate that an SNR supports, also where ``modem.rate`` pins the choice."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..modem import Code, Modcod, Rate


class PinnedCode(Code):
    """``code`` with its whole ladder, so that a commit's index means what it did, but choosing only ``rate``."""

    def __init__(self, code: Code, rate: Rate) -> None:
        self._code, self.rate = code, rate
        self.name, self.modcods, self.relay_bits = code.name, code.modcods, code.relay_bits

    def choose_rate(self, snr_db: float, margin_db: float) -> Rate:
        return self.rate

    def choose_relay_bits(self, rate: Rate, direct_db: float, second_db: float, tau: float) -> int | None:
        return self._code.choose_relay_bits(rate, direct_db, second_db, tau) if rate == self.rate else None

    def code_bits(self, message_bytes: int) -> int:
        return self._code.code_bits(message_bytes)

    def symbols_needed(self, message_bytes: int, modcod: Modcod) -> int:
        return self._code.symbols_needed(message_bytes, modcod)

    def relay_share(self, message_bytes: int, modcod: Modcod) -> int:
        return self._code.relay_share(message_bytes, modcod)

    def outage_threshold_db(self, rate: Rate, packet_bytes: int) -> float | None:
        return self._code.outage_threshold_db(rate, packet_bytes)

    def packet_loss(self, rate: Rate, packet_bytes: int, snr_db: float) -> float:
        return self._code.packet_loss(rate, packet_bytes, snr_db)

    def encode(self, message: bytes) -> Any:
        return self._code.encode(message)

    def decode(self, soft: Any, message_bytes: int) -> bytes:
        return self._code.decode(soft, message_bytes)

    def select(self, message_bytes: int, count: int, already_sent: int) -> Any:
        return self._code.select(message_bytes, count, already_sent)

    def interleave(self, selected: Any, bits: int) -> Any:
        return self._code.interleave(selected, bits)


def pinned(code: Code, name: str) -> Code:
    """``code`` held to its rate of this name; for "auto", as it is."""
    return code if name == "auto" else PinnedCode(code, code.rate_named(name))


def pinned_rate(code: Code) -> Rate | None:
    return code.rate if isinstance(code, PinnedCode) else None


def working_rate(code: Code, snr_db: float, margin_db: float) -> Rate | None:
    """The fastest rate that has this margin, if any has."""
    rate = code.choose_rate(snr_db, margin_db)
    return rate if rate.threshold_db + margin_db <= snr_db else None


@lru_cache(maxsize=64)
def _steps_db(code: Code, margin_db: float) -> NDArray[np.float64]:
    return np.array([rate.threshold_db + margin_db for rate in code.rates])


def working_indices(code: Code, snrs_db: ArrayLike, margin_db: float) -> NDArray[np.intp]:
    """The index of each SNR's ``working_rate``, and -1 for none."""
    found = _steps_db(code, margin_db).searchsorted(snrs_db, side="right") - 1
    return np.where(found >= pin.index, pin.index, -1) if (pin := pinned_rate(code)) else np.asarray(found)
