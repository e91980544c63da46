"""The SNR after the equaliser beside that of a linear MMSE equaliser that knows the paths, on a simulated channel."""

import numpy as np
from _common import FULL, QUICK, payloads_for, row
from support.echoes import etu, mmse_db, over, two_paths  # pyright: ignore[reportMissingImports]

from relaylab.estimation import PilotEstimator, pilot_symbols
from relaylab.modem import CODES, PULSE, AmplifyForward, DecodeForward, SlotFormat, equalised_snr_db, shape

CONVOLUTIONAL = CODES["convolutional"]
ECHOES = [(-10, 0.5), (-3, 2), (-3, 3.5), (0, 1.3), (0, 4), (3, 3.7), None]
PILOTS = pilot_symbols(1024, 0)
ESTIMATOR = PilotEstimator(PILOTS, PULSE, 2)
SLOT = SlotFormat(10_000, CONVOLUTIONAL.rate_named("bpsk-1/2"))
RELAYS = AmplifyForward(SLOT), DecodeForward(SLOT, 10_000, 2)
DIRECT_DB = 0.0


def gaps_db(rng: np.random.Generator, echo: tuple[float, float] | None, snr_db: float) -> list[float]:
    links = [(two_paths(rng, *echo) if echo else etu(rng), db) for db in (DIRECT_DB, snr_db, snr_db)]
    direct, first, second = (10 ** (mmse_db(*link) / 10) for link in links)
    burst, theory_db = SLOT.modulate(payloads_for(rng, SLOT)), 10 * np.log10(first)
    got_db = SLOT.receive(over(rng, burst, *links[1])).snr_db or np.nan
    gaps = [theory_db - snr_db, got_db - theory_db]
    for relay, relayed in zip(RELAYS, (first * second / (first + second + 1), second), strict=True):
        forwarded = relay.forward(over(rng, burst, *links[1])).samples
        got = relay.combine(over(rng, burst, *links[0]), over(rng, forwarded, *links[2]))
        gaps.append((got.snr_db or np.nan) - 10 * np.log10(direct + relayed))
    sounding = over(rng, shape(PILOTS), *links[1])
    plain_db = ESTIMATOR.measure(sounding, 1e-3).snr_db
    return [*gaps, plain_db - snr_db, equalised_snr_db(sounding, PILOTS, plain_db) - got_db]


def main() -> None:
    rng = np.random.default_rng(1)
    row("Simulated means, dB", "theory−link", "slot−theory", "AF−theory", "DF−theory", "sounded−link", "foreseen−slot")
    for echo in ECHOES[1:2] if QUICK else ECHOES:
        for snr_db in (15,) if QUICK else (5, 15, 28):
            means = np.mean([gaps_db(rng, echo, snr_db) for _ in range(2 if QUICK else 20 if FULL else 6)], axis=0)
            name = f"{echo[0]:+} dB, {echo[1]} symbols late" if echo else "ETU"
            row(f"{name}; links of {snr_db} dB", *(f"{mean:+.2f}" for mean in means))


if __name__ == "__main__":
    main()
