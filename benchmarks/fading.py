"""Predictions and retries under Doppler, simulated: the default layout with `proxy` and 12 frames an epoch.

With --full the first runs have 40 epochs, and each Doppler shift has a row of its own. That takes a quarter of an hour.
"""

import tempfile
from concurrent.futures import ProcessPoolExecutor
from itertools import product

from _common import FULL, QUICK, row
from support.network import simulate  # pyright: ignore[reportMissingImports]

WALKING = {"market.algorithm": "proxy", "frame.per_epoch": 12, "channel.fading": "doppler", "air.turnaround_ms": 100}
WALKING |= {"traffic.PT0": {"kind": "poisson", "rate_bps": 10e3}}
CONTINUOUS = {"control.schedule": "continuous"}
NO_RETRIES, LAST_ESTIMATES = {"modem.retransmissions": 0}, {"market.knowledge": "complete"}
PINNED = [{"primary": p, "secondary": s, "price": 0.5, "share": 0.94} for p, s in ((0, 4), (1, 2))]
REMEDIES = {
    "both": CONTINUOUS,
    "the paper's schedule": {},
    "continuous, with neither": CONTINUOUS | NO_RETRIES | LAST_ESTIMATES,
    "predictions alone": CONTINUOUS | NO_RETRIES,
    "retries alone": CONTINUOUS | LAST_ESTIMATES,
    "both, and the best leases pinned": CONTINUOUS | {"market.algorithm": "fixed", "market.leases": PINNED},
}
PULSES = {"kind": "interferer", "position": [2, 2], "band": 0, "power_db": 30, "duty_cycle": 0.01, "period_s": 0.037}
PULSED = {
    "network": {"primaries": 1, "secondaries": 0, "primary_snr_db": 15, "positions": {"PT0": [0, 1], "PR0": [2, 1]}}
}
PULSED |= {"channel.fading": "none", "modem.rate": "qpsk-1/2", "frame.per_epoch": 4, "events": [PULSES]}


def measure(settings: dict, epochs: int) -> tuple[float, list[str]]:
    with tempfile.TemporaryDirectory() as folder:
        result = simulate(folder, settings, None, epochs=epochs)
        records = list(result.records())

    def kept(side: str) -> str:
        users = [user for record in records for user in record[side] if user["mode"] == "leased"]
        got, promised = (sum(u[key] * u.get("frames", 1) for u in users) for key in ("delivered_rate", "promised_rate"))
        return f"{got / promised:.2f}" if promised else ""

    primaries = [user for user in result.users if user.name.startswith("PT")]
    waiting = sum(user.packets_under_way or 0 for user in primaries) / sum(user.packets_sent or 0 for user in primaries)
    delays = [f"{flow.delay_median_s or 0:.2f}, {flow.delay_p95_s or 0:.2f} s" for flow in result.flows]
    cells = f"{result.primary_goodput_bps / 1e3:.0f}", f"{result.primary_loss:.1%}, {waiting:.1%}"
    return result.primary_goodput_bps, [*cells, f"{kept('primaries')}, {kept('secondaries')}", *delays]


def main() -> None:
    epochs, remedies = 2 if QUICK else 40 if FULL else 10, list(REMEDIES)[: 1 if QUICK else None]
    row("1 Hz, 100 ms", "primaries' kbit/s", "lost, under way", "over promised", "median, 95%")
    with ProcessPoolExecutor(2) as pool:
        runs = [pool.submit(measure, WALKING | REMEDIES[name], epochs) for name in remedies]
        for name, run in zip(remedies, runs, strict=True):
            row(name, *run.result()[1])
        row("Pulses, without retries", *measure(PULSED, 6)[1][:2])
        cases = list(product((1, 100), (0, 0.05, 0.2, 0.5, 1, 2, 5))) if FULL else []
        pairs = [
            [
                pool.submit(
                    measure,
                    WALKING | {"air.turnaround_ms": ms, "channel.doppler_hz": hz} | schedule,
                    60 if ms == 1 else 20,
                )
                for schedule in ({}, CONTINUOUS)
            ]
            for ms, hz in cases
        ]
        row("About 45 s", "paper, kbit/s", "continuous", "ratio", "lost, under way", "over promised")
        for (ms, hz), pair in zip(cases, pairs, strict=True):
            (paper, before), (continuous, after) = (run.result() for run in pair)
            row(f"{hz:g} Hz, {ms} ms", before[0], after[0], f"{continuous / paper:.2f}", *after[1:3])


if __name__ == "__main__":
    main()
