"""The K=7 convolutional code as a `Code`."""

import math
from fractions import Fraction

import numpy as np

from . import _trellis
from ._bhattacharyya import best_relay_bits
from ._code import Code
from ._jit import Bits, Indices, Reals
from ._puncturing import punctured_symbols, select_bits, trellis_steps
from ._rates import Modcod, Rate

# By rate: the area under the loss of 64-byte packets against linear SNR, measured in white noise, is a θ this far
# under the rate's threshold.
_WATERFALL_DB = (2.85, 2.6, 2.4, 2.5, 2.5, 2.5, 2.8, 2.8, 3.25, 3.65, 3.75, 3.9)


class ConvolutionalCode(Code):
    name = "convolutional"
    modcods = (
        Modcod("bpsk-1/2x16", 1, Fraction(1, 32), -10.4, packet_bytes=64, pilot_spacing=8),
        Modcod("bpsk-1/2x8", 1, Fraction(1, 16), -7.7, packet_bytes=64, pilot_spacing=8),
        Modcod("bpsk-1/2x4", 1, Fraction(1, 8), -4.7, packet_bytes=128, pilot_spacing=8),
        Modcod("bpsk-1/2x2", 1, Fraction(1, 4), -1.7, packet_bytes=128),
        Modcod("bpsk-1/2", 1, Fraction(1, 2), 1.3),
        Modcod("qpsk-1/2", 2, Fraction(1, 2), 4.3),
        Modcod("qpsk-3/4", 2, Fraction(3, 4), 7.2),
        Modcod("16qam-1/2", 4, Fraction(1, 2), 10.0),
        Modcod("16qam-2/3", 4, Fraction(2, 3), 12.5),
        Modcod("16qam-5/6", 4, Fraction(5, 6), 15.2),
        Modcod("64qam-2/3", 6, Fraction(2, 3), 18.2),
        Modcod("64qam-5/6", 6, Fraction(5, 6), 21.2),
    )

    def code_bits(self, message_bytes: int) -> int:
        return 2 * trellis_steps(message_bytes)

    def symbols_needed(self, message_bytes: int, modcod: Modcod) -> int:
        return punctured_symbols(message_bytes, modcod)

    def encode(self, message: bytes) -> Bits:
        return _trellis.encode(np.frombuffer(message, np.uint8))

    def decode(self, soft: Reals, message_bytes: int) -> bytes:
        return _trellis.decode(soft).tobytes()

    def select(self, message_bytes: int, count: int, already_sent: int) -> Indices:
        return select_bits(trellis_steps(message_bytes), count, relayed=already_sent > 0)

    def select_again(self, message_bytes: int, count: int, already_sent: int) -> Indices:
        """Every other try has what the first left out."""
        return select_bits(trellis_steps(message_bytes), count, relayed=round(already_sent / count) % 2 == 1)

    def outage_threshold_db(self, rate: Rate, packet_bytes: int) -> float:
        doubling_db = 0.31 if self.modcods[rate.index].bits <= 2 else 0.4
        return round(rate.threshold_db - _WATERFALL_DB[rate.index] + doubling_db * math.log2(packet_bytes / 64), 2)

    def choose_relay_bits(self, rate: Rate, direct_db: float, second_db: float, tau: float) -> int | None:
        return best_relay_bits(self.modcods[rate.index], self.relay_bits, direct_db, second_db, tau)


CONVOLUTIONAL = ConvolutionalCode()
