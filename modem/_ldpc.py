"""The rate-compatible LDPC code as a `Code`."""

import math
from fractions import Fraction

import numpy as np

from . import _ldpc_kernels
from ._code import Code
from ._convolutional import CONVOLUTIONAL
from ._crc import CRC_BYTES
from ._jit import Bits, Indices, Reals
from ._ldpc_graph import code_bits, graph_for
from ._ldpc_relaying import best_relay_bits
from ._ldpc_selection import select_again, select_bits
from ._rates import Modcod, Rate

MODCODS = (
    Modcod("bpsk-1/16", 1, Fraction(1, 16), -11.25, packet_bytes=60, pilot_spacing=8),
    Modcod("bpsk-1/12", 1, Fraction(1, 12), -10.1, packet_bytes=60, pilot_spacing=8),
    Modcod("bpsk-1/10", 1, Fraction(1, 10), -9.3, packet_bytes=60, pilot_spacing=8),
    Modcod("bpsk-1/8", 1, Fraction(1, 8), -8.6, packet_bytes=124, pilot_spacing=8),
    Modcod("bpsk-1/6", 1, Fraction(1, 6), -7.2, packet_bytes=124),
    Modcod("bpsk-1/5", 1, Fraction(1, 5), -6.6, packet_bytes=124),
    Modcod("bpsk-1/4", 1, Fraction(1, 4), -5.5, packet_bytes=124),
    Modcod("qpsk-1/6", 2, Fraction(1, 6), -4.4, packet_bytes=252),
    Modcod("qpsk-1/5", 2, Fraction(1, 5), -3.9, packet_bytes=252),
    Modcod("qpsk-1/4", 2, Fraction(1, 4), -2.75, packet_bytes=252),
    Modcod("qpsk-3/10", 2, Fraction(3, 10), -1.85, packet_bytes=252),
    Modcod("qpsk-4/11", 2, Fraction(4, 11), -1.0, packet_bytes=508),
    Modcod("qpsk-3/7", 2, Fraction(3, 7), -0.05, packet_bytes=508),
    Modcod("qpsk-1/2", 2, Fraction(1, 2), 0.95, packet_bytes=508),
    Modcod("qpsk-3/5", 2, Fraction(3, 5), 2.2, packet_bytes=508),
    Modcod("qpsk-2/3", 2, Fraction(2, 3), 3.05, packet_bytes=508),
    Modcod("qpsk-3/4", 2, Fraction(3, 4), 4.1, packet_bytes=508),
    Modcod("16qam-3/7", 4, Fraction(3, 7), 5.1, packet_bytes=508),
    Modcod("16qam-1/2", 4, Fraction(1, 2), 6.05, packet_bytes=1020),
    Modcod("16qam-4/7", 4, Fraction(4, 7), 7.1, packet_bytes=1020),
    Modcod("16qam-5/8", 4, Fraction(5, 8), 8.05, packet_bytes=1020),
    Modcod("16qam-7/10", 4, Fraction(7, 10), 9.35, packet_bytes=1020),
    Modcod("16qam-3/4", 4, Fraction(3, 4), 10.05, packet_bytes=1020),
    Modcod("64qam-5/9", 6, Fraction(5, 9), 11.35, packet_bytes=1020),
    Modcod("64qam-3/5", 6, Fraction(3, 5), 12.2, packet_bytes=1020),
    Modcod("64qam-2/3", 6, Fraction(2, 3), 13.55, packet_bytes=1020),
    Modcod("64qam-5/7", 6, Fraction(5, 7), 14.65, packet_bytes=1020),
    Modcod("64qam-3/4", 6, Fraction(3, 4), 15.3, packet_bytes=1020),
    Modcod("64qam-4/5", 6, Fraction(4, 5), 16.4, packet_bytes=1020),
    Modcod("256qam-5/8", 8, Fraction(5, 8), 17.2, packet_bytes=1020),
    Modcod("256qam-2/3", 8, Fraction(2, 3), 18.25, packet_bytes=1020),
    Modcod("256qam-5/7", 8, Fraction(5, 7), 19.45, packet_bytes=1020),
    Modcod("256qam-3/4", 8, Fraction(3, 4), 20.35, packet_bytes=1020),
    Modcod("256qam-4/5", 8, Fraction(4, 5), 21.75, packet_bytes=1020),
    Modcod("256qam-5/6", 8, Fraction(5, 6), 22.55, packet_bytes=1020),
    Modcod("256qam-7/8", 8, Fraction(7, 8), 23.55, packet_bytes=1020),
)


# Shorter messages take the convolutional code.
MIN_MESSAGE_BYTES = 12


def _efficiency(modcod: Modcod) -> float:
    return modcod.bits * modcod.code_rate.numerator / modcod.code_rate.denominator


def _worth(message_bytes: int, modcod: Modcod, weakness: float = 1.0) -> float:
    """The bits of a whole packet that take as many symbols as this message. The excess goes as the root of its size."""
    bits, whole = 8 * message_bytes, 8 * (modcod.packet_bytes + CRC_BYTES)
    spread = (4.9 + 4.6 / (1 + 0.7 * _efficiency(modcod))) * weakness
    return bits + spread * max(0.0, math.sqrt(bits) - bits / math.sqrt(whole))


class LdpcCode(Code):
    """Messages of up to 1,024 bytes, at any rate from 8/9 down to 1/5, and under that by repetition."""

    name = "ldpc"
    modcods = MODCODS
    relay_bits = (1, 2, 4, 6, 8)
    exact_ratios = True

    def code_bits(self, message_bytes: int) -> int:
        if message_bytes < MIN_MESSAGE_BYTES:
            return CONVOLUTIONAL.code_bits(message_bytes)
        return code_bits(message_bytes)

    def symbols_needed(self, message_bytes: int, modcod: Modcod) -> int:
        """A short message gets more redundancy, so that it too meets the threshold. The figures are fits."""
        efficiency = _efficiency(modcod)
        # The convolutional code needs more, above all under a rate of ½, where it can only repeat itself.
        fallback = _worth(
            min(message_bytes, MIN_MESSAGE_BYTES - 1), modcod, 1 + 0.45 * math.sqrt(modcod.bits / efficiency)
        )
        return math.ceil(max(_worth(message_bytes, modcod), fallback) / efficiency - 1e-6)

    def encode(self, message: bytes) -> Bits:
        if len(message) < MIN_MESSAGE_BYTES:
            return CONVOLUTIONAL.encode(message)
        return _ldpc_kernels.encode(np.unpackbits(np.frombuffer(message, np.uint8)), *graph_for(len(message)))

    def decode(self, soft: Reals, message_bytes: int) -> bytes:
        if message_bytes < MIN_MESSAGE_BYTES:
            return CONVOLUTIONAL.decode(soft, message_bytes)
        # The kernel checks no bounds.
        if len(soft) != self.code_bits(message_bytes):
            raise ValueError(f"{message_bytes} bytes take {self.code_bits(message_bytes)} soft bits, not {len(soft)}")
        return np.packbits(_ldpc_kernels.decode(soft, 8 * message_bytes, *graph_for(message_bytes))).tobytes()

    def select(self, message_bytes: int, count: int, already_sent: int) -> Indices:
        if message_bytes < MIN_MESSAGE_BYTES:
            return CONVOLUTIONAL.select(message_bytes, count, already_sent)
        return select_bits(message_bytes, count, already_sent)

    def select_again(self, message_bytes: int, count: int, already_sent: int) -> Indices:
        if message_bytes < MIN_MESSAGE_BYTES:
            return CONVOLUTIONAL.select_again(message_bytes, count, already_sent)
        return select_again(message_bytes, count, already_sent)

    def misses_narrowly(self, message_bytes: int) -> bool:
        """A few wrong bits of a message turn half of its LDPC parity."""
        return message_bytes < MIN_MESSAGE_BYTES

    def relay_share(self, message_bytes: int, modcod: Modcod) -> int:
        return self.symbols_needed(message_bytes, modcod)

    def interleave(self, selected: Indices, bits: int) -> Indices:
        """The first of the selection, which most checks rest on, go on the strongest bits of scattered symbols."""
        if len(selected) < bits or len(selected) % bits:
            return super().interleave(selected, bits)
        scatter = super().interleave(np.arange(len(selected) // bits, dtype=np.uint32), 1)
        # Each of a symbol's bits starts elsewhere in its part, lest the bits of one check share symbols.
        parts = [np.roll(part, 37 * bit * bit)[scatter] for bit, part in enumerate(selected.reshape(bits, -1))]
        return np.stack(parts, 1).ravel()

    def packet_loss(self, rate: Rate, packet_bytes: int, snr_db: float) -> float:
        above = (snr_db - rate.threshold_db) / self._waterfall_db(rate, packet_bytes) + 1
        return (1 - math.tanh(above * math.log(99) / 2)) / 2

    def outage_threshold_db(self, rate: Rate, packet_bytes: int) -> float:
        return round(rate.threshold_db - self._waterfall_db(rate, packet_bytes), 2)

    def choose_relay_bits(self, rate: Rate, direct_db: float, second_db: float, tau: float) -> int | None:
        modcod = self.modcods[rate.index]
        return best_relay_bits(modcod, rate.bits_per_symbol, self.relay_bits, direct_db, second_db, tau)

    def _waterfall_db(self, rate: Rate, packet_bytes: int) -> float:
        """A fit: how far under the threshold half of the packets are lost. Short ones go on with their redundancy."""
        modcod, size, efficiency = self.modcods[rate.index], packet_bytes + CRC_BYTES, rate.bits_per_symbol
        whole_db = math.sqrt((250 + 140 * efficiency) / (8 * (modcod.packet_bytes + CRC_BYTES)) + 0.01)
        saved_db = 10 * math.log10((2**efficiency - 1) / (2 ** (efficiency * 8 * size / _worth(size, modcod)) - 1))
        return whole_db + saved_db * max(0.7, 0.3 + 0.8 * efficiency / modcod.bits)


LDPC = LdpcCode()
