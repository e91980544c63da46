"""The SNR after amplify-and-forward beside its formula, and the processor time of each step, all simulated."""

import numpy as np
from _common import QUICK, cpu_seconds, noise, payloads_for, row, through

from relaylab.modem import AmplifyForward, PacketFormat, SlotFormat, choose_rate, rate_named

SYMBOLS = 10_000


def combining_errors(rng: np.random.Generator, links_db: tuple[float, float, float]) -> np.ndarray:
    """Measured less predicted SNR in dB, for 20 slots; each link has its own carrier and clock error."""
    direct, first, second = 10 ** (np.array(links_db) / 10)
    formula_db = 10 * np.log10(direct + first * second / (first + second + 1))
    relay = AmplifyForward(SlotFormat(SYMBOLS, choose_rate(formula_db, 1)))

    def link(burst: np.ndarray | None, index: int) -> np.ndarray:
        return through(rng, burst, links_db[index], ppm=rng.uniform(-4, 4))

    measured = []
    for _ in range(2 if QUICK else 20):
        burst = relay.source.modulate(payloads_for(rng, relay.source))
        forwarded = relay.forward(link(burst, 1)).samples
        measured.append(relay.combine(link(burst, 0), link(forwarded, 2)).snr_db)
    return np.array(measured) - formula_db


def slot_costs(rng: np.random.Generator, name: str) -> list[float]:
    relay = AmplifyForward(SlotFormat(SYMBOLS, rate_named(name)))
    sent, snr_db = payloads_for(rng, relay.source), relay.source.rate.threshold_db + 6
    burst = relay.source.modulate(sent)
    heard, direct = through(rng, burst, snr_db), through(rng, burst, -7)
    relayed = through(rng, relay.forward(heard).samples, snr_db)
    steps = (
        lambda: relay.source.modulate(sent),
        lambda: relay.forward(heard),
        lambda: relay.combine(direct, relayed),
    )
    return [cpu_seconds(step, 20) / SYMBOLS for step in steps]


def main() -> None:
    rng = np.random.default_rng(1)
    row("Combined SNR less the formula, dB (direct, first, second)", "mean", "deviation", "worst slot")
    hops = [(first, second) for first in (0, 10, 25) for second in (0, 10, 25)]
    for links_db in [(-7, *pair) for pair in hops] + [(0, 0, 0), (10, 10, 10), (25, 25, 25)]:
        errors = combining_errors(rng, links_db)
        row(str(links_db), f"{errors.mean():+.2f}", f"{errors.std():.2f}", f"{max(errors, key=abs):+.2f}")

    print()
    row("Processor time, ns a symbol", "modulate", "forward", "combine")
    for name in ("bpsk-1/2x4", "qpsk-1/2", "16qam-1/2", "64qam-5/6"):
        row(name, *(f"{1e9 * cost:.0f}" for cost in slot_costs(rng, name)))

    packet, payload = PacketFormat(rate_named("qpsk-1/2"), 30), rng.bytes(30)
    window = through(rng, packet.modulate(payload), 15)
    empty = noise(rng, len(window))
    steps = (lambda: packet.modulate(payload), lambda: packet.receive(window), lambda: packet.receive(empty))
    print()
    row("Processor time, µs a packet", "modulate", "receive", "empty window")
    row("30 bytes, qpsk-1/2", *(f"{1e6 * cpu_seconds(step, 500):.0f}" for step in steps))


if __name__ == "__main__":
    main()
