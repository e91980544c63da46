"""What whole simulated runs deliver with each code: against Shannon, and through echoes.

Echoes are slow to simulate, so they get the first seeds only. With --full they get all, and runs have 20 epochs.
"""

import tempfile
import time
from typing import Any

from _common import FULL, QUICK, row

from relaylab.testbed import load_scenario
from relaylab.testbed.runner import conduct, warm_up
from relaylab.testbed.simulation.world import SimulatedWorld

CODES = ("ldpc",) if QUICK else ("ldpc", "convolutional")
SEEDS, ECHO_SEEDS, EPOCHS = (1, 1, 1) if QUICK else (10, 10, 20) if FULL else (10, 3, 2)
SMALL = {"network.secondaries": 2, "frame.per_epoch": 1} if QUICK else {}
CHANNELS = {
    "ETU": {"channel.delay_line": "ETU"},
    "−3 dB echo, 2 late": {"channel.echo_db": -3, "channel.echo_delay_symbols": 2},
}


class Runs:
    """The paper's scenario with these settings, once for each seed."""

    def __init__(self, code: str, settings: dict[str, Any], seeds: int = SEEDS) -> None:
        self.records: list[Any] = []
        self.cpu_seconds = 0.0
        for seed in range(seeds):
            scenario = load_scenario("paper", SMALL | settings | {"modem.code": code}, seed=seed, epochs=EPOCHS)
            warm_up(scenario)
            with tempfile.TemporaryDirectory() as folder:
                began = time.process_time()
                result = conduct(SimulatedWorld(scenario, baselines=None), out=folder)
                self.cpu_seconds += time.process_time() - began
                self.records += result.records()
        self.air_seconds = sum(record["air_seconds"] for record in self.records)
        self.leases = [
            (record["primaries"][lease["primary"]], record["secondaries"][lease["secondary"]])
            for record in self.records
            for lease in record["leases"]
        ]

    def mean(self, step: str) -> float:
        """Of the primaries' leases: a field of their records, or a step of their breakdowns."""
        return sum((primary | primary["breakdown"])[step] for primary, _ in self.leases) / len(self.leases)

    def goodput_bps(self, side: str) -> float:
        bits = sum(user["delivered_bits"] for record in self.records for user in record[side])
        return bits / self.air_seconds


def main() -> None:
    row(f"The paper's scenario, simulated; {SEEDS} seeds of {EPOCHS} epochs", *CODES, "target")
    shannon = [Runs(code, {}) for code in CODES]
    for step in ("margin", "ladder", "code", "overhead"):
        row(f"Of Shannon's rate, left after: {step}", *(f"{r.mean(step) / r.mean('shannon'):.1%}" for r in shannon))
    for label, whole in (("promised", "promised_rate"), ("Shannon's on the plain estimates", "shannon")):
        shares = (f"{runs.mean('delivered_rate') / runs.mean(whole):.1%}" for runs in shannon)
        row(f"Primaries' delivered over {label}", *shares, "55%")
    row("Primaries' goodput, kbit/s", *(f"{runs.goodput_bps('primaries') / 1e3:.0f}" for runs in shannon))
    speeds = (f"{runs.air_seconds / runs.cpu_seconds:.2f}" for runs in shannon)
    row("Air time over processor time, with each run's start", *speeds, "2 with --full")
    flats = shannon if ECHO_SEEDS == SEEDS else [Runs(code, {}, ECHO_SEEDS) for code in CODES]
    for name, channel in CHANNELS.items():
        pairs = [(Runs(code, channel, ECHO_SEEDS), flat) for code, flat in zip(CODES, flats, strict=True)]
        for side in ("primaries", "secondaries"):
            shares = (f"{runs.goodput_bps(side) / flat.goodput_bps(side):.0%}" for runs, flat in pairs)
            row(f"Of the {side}' flat goodput: {name}", *shares, "70%")


if __name__ == "__main__":
    main()
