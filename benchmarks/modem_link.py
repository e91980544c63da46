"""Sensitivity and speed of packet reception beside liquid-dsp's flexframe, on one simulated channel and one core."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from _common import FULL, QUICK, cpu_seconds, noise, row, snr_at_one_percent, through
from _liquid import Flexframe

from relaylab.modem import CODES, PacketFormat, Rate

CONVOLUTIONAL = CODES["convolutional"]
PACKETS = 60 if QUICK else 2000 if FULL else 500
QPSK = CONVOLUTIONAL.rate_named("qpsk-1/2")
# In cycles/sample: ±120 kHz at 1 MS/s; a range well inside flexframe's; what is left of a known offset.
WIDE, NARROW, KNOWN = 0.12, 0.02, 0.001


class Link(NamedTuple):
    payload_bytes: int
    modulate: Callable[[bytes], np.ndarray]
    count: Callable[[np.ndarray], int]


def ours(rate: Rate, payload_bytes: int, max_cfo: float) -> Link:
    packet = PacketFormat(rate, payload_bytes, searchable=True)
    return Link(payload_bytes, packet.modulate, lambda samples: len(packet.search(samples, max_cfo)))


def missed(rng: np.random.Generator, link: Link, snr_db: float, max_cfo: float) -> int:
    burst = link.modulate(rng.bytes(link.payload_bytes))
    return 1 - link.count(through(rng, burst, snr_db, cfo=rng.uniform(-max_cfo, max_cfo), slack=1200))


def sensitivity(rng: np.random.Generator, link: Link, max_cfo: float, from_db: float, packets: int) -> str:
    floor = np.mean([missed(rng, link, 20, max_cfo) for _ in range(PACKETS // 10)])
    if floor > 0.05:
        return f"{floor:.0%} at 20 dB"
    return f"{snr_at_one_percent(lambda db: (missed(rng, link, db, max_cfo), 1), from_db, packets):.1f} dB"


def frames_per_second(rng: np.random.Generator, link: Link) -> tuple[float, float]:
    """Frames and samples a second, over 200 frames back to back at 20 dB."""
    bursts = np.concatenate([link.modulate(rng.bytes(link.payload_bytes)) for _ in range(200)])
    stream = through(rng, bursts, 20, slack=1200)
    seconds = cpu_seconds(lambda: link.count(stream))
    return link.count(stream) / seconds, len(stream) / seconds


def main() -> None:
    rng, liquid = np.random.default_rng(1), Flexframe()

    def theirs(payload_bytes: int) -> Link:
        return Link(payload_bytes, liquid.modulate, liquid.count)

    row("Simulated", "relaylab", f"liquid {liquid.version}", "target")
    for size, target in ((16, "4.0 dB"), (256, "4.8 dB")):
        for max_cfo in (WIDE, NARROW):
            row(
                f"1% loss, QPSK ½, {size} bytes, ±{1000 * max_cfo:.0f} kHz at 1 MS/s",
                sensitivity(rng, ours(QPSK, size, max_cfo), max_cfo, 2.5, PACKETS),
                sensitivity(rng, theirs(size), max_cfo, 7, PACKETS),
                target if max_cfo == WIDE else "",
            )
    for max_cfo, label, target in ((KNOWN, "offset known", "-8 dB"), (WIDE, "±120 kHz", "")):
        weakest = sensitivity(rng, ours(CONVOLUTIONAL.rates[0], 16, max_cfo), max_cfo, -11, PACKETS)
        row(f"1% loss, {CONVOLUTIONAL.rates[0].name}, 16 bytes, {label}", weakest, "", target)

    mine, peer = frames_per_second(rng, ours(QPSK, 256, KNOWN)), frames_per_second(rng, theirs(256))
    row("256-byte frames back to back, frames/s", f"{mine[0]:.0f}", f"{peer[0]:.0f}", f"{2 * peer[0]:.0f}")
    row("256-byte frames back to back, MS/s", *(f"{x / 1e6:.1f}" for x in (mine[1], peer[1], 2 * peer[1])))

    quiet = noise(rng, 1_000_000)
    peer_speed = 0.2 / cpu_seconds(lambda: liquid.count(quiet[:200_000]))
    for rate in (QPSK, CONVOLUTIONAL.rates[0]):
        link = ours(rate, 16, WIDE)
        speed = 1 / cpu_seconds(lambda link=link: link.count(quiet))
        cells = (f"{x:.2f}" for x in (speed, peer_speed, 10 * peer_speed))
        row(f"Searching noise over ±120 kHz for {rate.name}, MS/s", *cells)
        blocks = 1 if QUICK else 100 if FULL else 20
        false = sum(link.count(noise(rng, len(quiet))) for _ in range(blocks))
        row(f"False {rate.name} packets in {blocks} million samples", false, "", 0)


if __name__ == "__main__":
    main()
