"""The processor time of `relaylab link` for 10,000 packets, beside the modem's alone on the same packets, simulated."""

import tempfile
import time

import numpy as np
from _common import QUICK, cpu_seconds, payloads_for, row, through

from relaylab.modem import CODES, AmplifyForward, DecodeForward, SlotFormat
from relaylab.testbed import link

CONVOLUTIONAL = CODES["convolutional"]
PACKETS, SNR_DB = 20 if QUICK else 1000, 10
# The shortest slots for 64 and 256 bytes.
SYMBOLS = {64: 587} if QUICK else {64: 587, 256: 2225}


def link_seconds(protocol: str, packet_bytes: int) -> float:
    """From the first packet to the last."""
    times = []
    with tempfile.TemporaryDirectory() as out:
        options = {"packets": PACKETS, "packet_bytes": packet_bytes, "out": out}
        link(protocol, SNR_DB, progress=lambda *_: times.append(time.process_time()), **options)
    return times[-1] - times[0]


def modem_seconds(protocol: str, packet_bytes: int) -> float:
    """Modulating, forwarding and decoding one packet, with no air and no fading."""
    rng, slot = np.random.default_rng(1), SlotFormat(SYMBOLS[packet_bytes], CONVOLUTIONAL.rate_named("qpsk-1/2"))
    assert slot.packet_bytes == (packet_bytes,)
    sent = payloads_for(rng, slot)
    heard = through(rng, slot.modulate(sent), SNR_DB)
    if protocol == "direct":
        return cpu_seconds(lambda: (slot.modulate(sent), slot.receive(heard)), 2 if QUICK else 40)
    relay = AmplifyForward(slot) if protocol == "af" else DecodeForward(slot, slot.symbols, 2)
    relayed = through(rng, relay.forward(heard).samples, SNR_DB)
    return cpu_seconds(
        lambda: (slot.modulate(sent), relay.forward(heard), relay.combine(heard, relayed)), 2 if QUICK else 40
    )


def main() -> None:
    row(f"Seconds for 10,000 packets at 10 dB, scaled from {PACKETS:,}", "link", "modem alone")
    for packet_bytes in SYMBOLS:
        for protocol in ("af",) if QUICK else ("direct", "af", "df"):
            alone = modem_seconds(protocol, packet_bytes)
            whole = link_seconds(protocol, packet_bytes) / PACKETS
            row(f"{protocol}, {packet_bytes} bytes", f"{1e4 * whole:.1f}", f"{1e4 * alone:.1f}")


if __name__ == "__main__":
    main()
