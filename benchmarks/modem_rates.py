"""Each rate's threshold in a data slot, and what an echo adds to it, on a simulated channel."""

import numpy as np
from _common import FULL, QUICK, lost, payloads_for, row, snr_at_one_percent, through

from relaylab.modem import CODES, Rate, SlotFormat

CONVOLUTIONAL = CODES["convolutional"]
ECHO_GAIN = 10 ** (-10 / 20)


def threshold_db(rng: np.random.Generator, rate: Rate, echo_symbols: float, packets: int) -> float:
    slot = SlotFormat(10_000 if rate.bits_per_symbol >= 0.25 else 20_000, rate)

    def trial(snr_db: float) -> tuple[int, int]:
        sent = payloads_for(rng, slot)
        echo = (2 * echo_symbols, ECHO_GAIN * np.exp(2j * np.pi * rng.random())) if echo_symbols else None
        window = through(rng, slot.modulate(sent), snr_db, echo=echo)
        return lost(sent, slot.receive(window).payloads), len(sent)

    return snr_at_one_percent(trial, rate.threshold_db - 0.4, packets)


def main() -> None:
    rng = np.random.default_rng(1)
    row(
        "Simulated Es/N0 at 1% loss, dB; echoes 10 dB down",
        "stated",
        "measured",
        "½ symbol late",
        "1 symbol late",
    )
    for rate in CONVOLUTIONAL.rates[5:6] if QUICK else CONVOLUTIONAL.rates if FULL else CONVOLUTIONAL.rates[1::3]:
        # A repeated rate's packets are long, so it gets fewer.
        packets = 60 if QUICK else 1500 if rate.bits_per_symbol >= 0.5 else 300
        clean = threshold_db(rng, rate, 0, packets)
        costs = (f"{threshold_db(rng, rate, delay, packets) - clean:+.1f}" for delay in (0.5, 1))
        row(rate.name, rate.threshold_db, f"{clean:.2f}", *costs)


if __name__ == "__main__":
    main()
