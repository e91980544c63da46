"""The LDPC code in packets of 2,048 bits, beside the convolutional code and the normal approximation.

The channel is simulated, with unknown timing, phase and offset. --full looks for an error floor with more packets.
"""

import copy
import dataclasses
import math
import time

import numpy as np
from _common import FULL, QUICK, lost, payloads_for, row, snr_at_one_percent, through
from scipy.optimize import brentq
from scipy.stats import norm

from relaylab.modem import CODES, Code, Rate, SlotFormat

BITS = 2048
PAYLOAD_BYTES = BITS // 8 - 4
TARGETS_DB = {"qpsk-1/2": 2.0, "16qam-1/2": 7.2, "64qam-2/3": 15.0, "256qam-3/4": 22.0}
PACKETS = 200 if QUICK else 2000
FLOOR_PACKETS = 40 if QUICK else 60_000 if FULL else 10_000


def resized(name: str) -> Code:
    """That code with whole packets of `BITS`, CRC included, which get no extra redundancy."""
    code = copy.copy(CODES[name])
    vars(code).pop("rates", None)
    code.name = f"{name}-{BITS}"
    code.modcods = tuple(dataclasses.replace(step, packet_bytes=PAYLOAD_BYTES) for step in code.modcods)
    return CODES.setdefault(code.name, code)


def normal_approximation_db(bits_per_symbol: float) -> float:
    """The Es/N0 at which the best code of this length loses about 1%, with Gaussian symbols."""
    symbols = BITS / bits_per_symbol

    def spare_bits(snr: float) -> float:
        deviation = math.sqrt(symbols * (1 - (1 + snr) ** -2)) / math.log(2)
        return symbols * math.log2(1 + snr) - float(norm.isf(0.01)) * deviation + math.log2(2 * symbols) / 2 - BITS

    return 10 * math.log10(brentq(spare_bits, 0.01, 1e4))  # pyright: ignore[reportArgumentType]


class Link:
    """Slots of about 10,000 symbols, all whole packets."""

    def __init__(self, rate: Rate) -> None:
        self._rng, code = np.random.default_rng(1), CODES[rate.code]
        each = code.symbols_needed(BITS // 8, code.modcods[rate.index])
        self.slot = SlotFormat(math.ceil(round(9400 / each) * each * 16 / 15) + 1, rate)
        assert set(self.slot.packet_bytes) == {PAYLOAD_BYTES}

    def send(self, snr_db: float, packets: int = 1) -> tuple[int, int]:
        """How many were lost, of how many."""
        failed = sent = 0
        while sent < packets:
            payloads = payloads_for(self._rng, self.slot)
            window = through(self._rng, self.slot.modulate(payloads), snr_db)
            failed, sent = failed + lost(payloads, self.slot.receive(window).payloads), sent + len(payloads)
        return failed, sent

    def threshold_db(self, step_db: float) -> float:
        return snr_at_one_percent(self.send, self.slot.rate.threshold_db, PACKETS, step_db)

    def decoder_mbps(self, snr_db: float) -> float:
        """Bits of the packets that arrive, over the processor time of all decoding, second tries included."""
        code, seconds = CODES[self.slot.rate.code], 0.0
        decode = code.decode

        def timed(soft: np.ndarray, message_bytes: int) -> bytes:
            nonlocal seconds
            began = time.process_time()
            message = decode(soft, message_bytes)
            seconds += time.process_time() - began
            return message

        code.decode = timed
        failed, sent = self.send(snr_db, PACKETS // 2)
        del code.decode
        return BITS * (sent - failed) / seconds / 1e6


def main() -> None:
    ldpc, convolutional = resized("ldpc"), resized("convolutional")
    for name, target_db in list(TARGETS_DB.items())[: 1 if QUICK else None]:
        new = Link(ldpc.rate_named(name))
        old = next((Link(rate) for rate in convolutional.rates if rate.name == name), None)
        new_db, old_db = new.threshold_db(0.1), old.threshold_db(0.3) if old else math.nan
        limit_db = normal_approximation_db(new.slot.rate.bits_per_symbol)
        row(f"{name}, simulated", "LDPC", "convolutional", "normal approx.", "target")
        row("  Es/N0 at 1% loss, dB", f"{new_db:.2f}", f"{old_db:.2f}" if old else "none", f"{limit_db:.2f}", target_db)
        old_mbps = f"{old.decoder_mbps(old_db):.1f}" if old else "none"
        row("  The decoder there, Mbit/s of information", f"{new.decoder_mbps(new_db):.1f}", old_mbps, "", 10)
        row("  Lost 1 dB higher", "{} of {}".format(*new.send(new_db + 1, FLOOR_PACKETS)), "", "", "1 in 10000")


if __name__ == "__main__":
    main()
