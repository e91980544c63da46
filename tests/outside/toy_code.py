"""A whole code in one file, from the public API alone. `CODES["hamming"] = HammingCode()` registers it."""

from fractions import Fraction

import numpy as np

from relaylab.modem import Code, Modcod

# The extended Hamming code's 16 words of 8 bits, by the half byte that each carries.
_GENERATOR = np.unpackbits(np.array([[0b10000111], [0b01001011], [0b00101101], [0b00011110]], np.uint8), axis=1)
_WORDS = np.unpackbits(np.arange(16, dtype=np.uint8)[:, None], axis=1)[:, 4:] @ _GENERATOR % 2


class HammingCode(Code):
    name = "hamming"
    modcods = (
        Modcod("bpsk-1/4", 1, Fraction(1, 4), 0.3, packet_bytes=24, pilot_spacing=8),
        Modcod("qpsk-1/2", 2, Fraction(1, 2), 6.6, packet_bytes=32),
        Modcod("16qam-1/2", 4, Fraction(1, 2), 12.8, packet_bytes=32),
        Modcod("256qam-1/2", 8, Fraction(1, 2), 24.1, packet_bytes=45),
    )
    relay_bits = (1, 2, 4, 8)

    def code_bits(self, message_bytes):
        return 16 * message_bytes

    def encode(self, message):
        data = np.frombuffer(message, np.uint8)
        return _WORDS[np.stack([data >> 4, data & 15], axis=1)].ravel()

    def decode(self, soft, message_bytes):
        halves = (soft.reshape(message_bytes, 2, 8) @ _WORDS.T).argmin(axis=2)
        return (halves[:, 0] << 4 | halves[:, 1]).astype(np.uint8).tobytes()

    def select(self, message_bytes, count, already_sent):
        return (already_sent + np.arange(count, dtype=np.uint32)) % self.code_bits(message_bytes)

    def choose_relay_bits(self, rate, direct_db, second_db, tau):
        """Counts on one copy or the other, and on no gain from having both."""
        for second in self.rates:
            if second.threshold_db <= second_db and second.bits_per_symbol * (1 - tau) >= rate.bits_per_symbol * tau:
                return self.modcods[second.index].bits
        return 1 if rate.threshold_db <= direct_db else None
