"""The continuous schedule beside the paper's, simulated, with 100 ms of turnaround unless a row says otherwise.

With --full each run has 40 epochs, and there are rows of 8 × 16 with 10. That takes a quarter of an hour.
"""

import tempfile

from _common import FULL, QUICK, row
from support.network import simulate  # pyright: ignore[reportMissingImports]

SLOW = {"air.turnaround_ms": 100}
STILL = SLOW | {"channel.fading": "none", "frame.per_epoch": 12}
LIGHT = {"traffic.PT0": {"kind": "poisson", "rate_bps": 10e3}}
# A call: 40 bytes every 20 ms.
CALL = {"kind": "on-off", "rate_bps": 16e3, "packet_bytes": 40, "on_s": 1e6, "off_s": 0.001, "deadline_ms": 250}
VOICE = {"air": {"turnaround_ms": 50, "carrier_hz": 2.4e9}, "frame": {"symbols": 2500, "per_epoch": 40}}
VOICE |= {"channel.oscillator_ppm": 2, "control.snr_db": 35, "market.secondary_min_rate": 0.1, "traffic.PT0": CALL}
LARGE = {"network.primaries": 8, "network.secondaries": 16, "market.algorithm": "proxy"}
CASES = [
    ("small, with a light flow", "small", SLOW | LIGHT),
    ("a call, at 50 ms", "small", VOICE),
    ("2 × 6, proxy", None, STILL | LIGHT | {"market.algorithm": "proxy"}),
    ("2 × 6, paper", None, STILL | LIGHT),
    ("8 × 16, proxy", None, STILL | LIGHT | LARGE),
]


def main() -> None:
    row("", "primaries' kbit/s", "control", "longest gap", "an epoch", "95% of delays", "on time", "violations")
    for label, scenario, settings in CASES[: 1 if QUICK else None if FULL else 3]:
        for schedule in ("paper", "continuous"):
            with tempfile.TemporaryDirectory() as folder:
                epochs = 2 if QUICK else 40 if scenario or (FULL and "network.primaries" not in settings) else 10
                result = simulate(folder, settings | {"control.schedule": schedule}, scenario, epochs=epochs)
            (flow,) = result.flows
            row(
                f"{label}: {schedule}",
                f"{result.primary_goodput_bps / 1e3:.0f}",
                f"{result.control_overhead:.1%}",
                f"{result.longest_gap_s:.3f} s",
                f"{result.air_seconds / epochs:.2f} s",
                f"{flow.delay_p95_s:.3f} s",
                "" if flow.on_time_share is None else f"{flow.on_time_share:.1%}",
                result.lease_violations,
            )


if __name__ == "__main__":
    main()
