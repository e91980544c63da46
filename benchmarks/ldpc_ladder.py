"""The threshold of each of the LDPC code's rates, on a simulated channel with unknown timing, phase and offset.

Every fifth rate. The stated thresholds are those of --full, which takes all, and slots of one short packet too.
"""

from bisect import bisect_left

import numpy as np
from _common import FULL, QUICK, lost, payloads_for, row, snr_at_one_percent, through

from relaylab.modem import CODES, Rate, SlotFormat

CODE = CODES["ldpc"]
SHORT_BYTES = (7, 32) if FULL else ()


def shortest_slot(rate: Rate, payload_bytes: int) -> SlotFormat:
    symbols = bisect_left(range(50_000), payload_bytes, key=lambda n: sum(SlotFormat(n, rate).packet_bytes))
    return SlotFormat(symbols, rate)


def whole_packets(rate: Rate) -> SlotFormat:
    """A slot of about 10,000 symbols."""
    size = CODE.modcods[rate.index].packet_bytes
    return shortest_slot(rate, size * max(1, round(9400 * rate.bits_per_symbol / 8 / size)))


def threshold_db(rng: np.random.Generator, slot: SlotFormat, packets: int, step_db: float) -> float:
    def trial(snr_db: float) -> tuple[int, int]:
        sent = payloads_for(rng, slot)
        return lost(sent, slot.receive(through(rng, slot.modulate(sent), snr_db)).payloads), len(sent)

    return snr_at_one_percent(trial, slot.rate.threshold_db - step_db, packets, step_db)


def main() -> None:
    rng, packets = np.random.default_rng(1), 40 if QUICK else 2500 if FULL else 600
    row("Simulated Es/N0 at 1% loss, dB", "stated", "whole packets", *(f"{size} bytes" for size in SHORT_BYTES))
    for rate in [CODE.rate_named("qpsk-1/2")] if QUICK else CODE.rates[:: 1 if FULL else 5]:
        found = [threshold_db(rng, whole_packets(rate), packets, 0.1)]
        found += [threshold_db(rng, shortest_slot(rate, size), 1000, 0.4) for size in SHORT_BYTES]
        row(rate.name, rate.threshold_db, *(f"{snr_db:.2f}" for snr_db in found))


if __name__ == "__main__":
    main()
