"""The packet level against the sample level, on the same channels: goodputs, verdicts, and speed on one core."""

import statistics
import tempfile
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from _common import FULL, QUICK, row

from relaylab.testbed import Scenario, load_scenario, sweep
from relaylab.testbed.packets.world import PacketWorld
from relaylab.testbed.runner import conduct
from relaylab.testbed.simulation.world import SimulatedWorld

SHIPPED = ("small", "default", "paper", "pluto-like", "classroom", "doppler", "equal-power")
SIDES = ("primary_goodput_bps", "secondary_goodput_bps")


def varied(number: int, epochs: int) -> tuple[str, Scenario]:
    """Each has a seed, an algorithm, a protocol and a schedule by chance, and one trouble by its number."""
    rng = np.random.default_rng([29, number])
    settings: dict[str, Any] = {
        "network": {"primaries": int(rng.integers(1, 3)), "secondaries": int(rng.integers(2, 5))},
        "market.algorithm": str(rng.choice(["paper", "proxy", "proxy"])),
        "relay.protocol": str(rng.choice(["af", "af", "df", "cf"])),
        "control.schedule": str(rng.choice(["paper", "continuous"])),
        "frame.symbols": 10_000,
    }
    jammer = {"kind": "interferer", "position": [2, 0.8], "band": 0, "power_db": int(rng.integers(0, 15))}
    part = epochs // 20
    troubles = {
        "Doppler": {"channel": {"fading": "doppler", "doppler_hz": float(rng.choice([0.2, 1, 3]))}},
        "turnaround": {"air.turnaround_ms": float(rng.choice([10, 40])), "frame.per_epoch": 12},
        "lost control": {"control.extra_loss": float(rng.choice([0.1, 0.2, 0.3]))},
        "interferer": {"events": [jammer | {"epoch": 5 * part, "until_epoch": 14 * part}]},
        "comings, goings": {
            "events": [
                {"kind": "leave", "node": "ST0", "epoch": 4 * part},
                {"kind": "join", "node": "ST0", "epoch": 12 * part},
                {"kind": "move", "node": "ST1", "waypoints": [[1.4, 0.4]], "epoch": 6 * part, "until_epoch": 16 * part},
            ]
        },
        "cheats": {"behaviour": {"ST0": {"relays": 0.5}, "ST1": {"report_bias_db": float(rng.choice([0, 6]))}}},
    }
    name, trouble = list(troubles.items())[number % len(troubles)]
    label = ", ".join([name, *(settings[key] for key in ("market.algorithm", "relay.protocol", "control.schedule"))])
    return label, load_scenario(None, settings | trouble, seed=number, epochs=epochs)


def scenarios(epochs: int) -> Iterator[tuple[str, Scenario]]:
    for name in SHIPPED[: 1 if QUICK else None]:
        yield name, load_scenario(name, epochs=1 if QUICK else epochs if FULL else 3)
    yield from (varied(number, epochs) for number in range(0 if QUICK else 30 if FULL else 6))


def goodputs(world: Any) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        metrics = conduct(world, out=folder).metrics
    return [metrics[side] or 0.0 for side in SIDES]


def accuracy(epochs: int) -> None:
    """In short runs one epoch that an estimate's error tips weighs more than what the level leaves out."""
    row(f"{epochs} epochs: kbit/s on samples, and the difference", "primaries", "", "secondaries", "")
    errors = []
    for name, scenario in scenarios(epochs):
        drawn, sampled = (
            goodputs(PacketWorld(scenario, baselines=False)),
            goodputs(SimulatedWorld(scenario, baselines=None)),
        )
        errors.append([one / other - 1 if other else float(one > 0) for one, other in zip(drawn, sampled, strict=True)])
        row(
            name,
            *(
                cell
                for bps, error in zip(sampled, errors[-1], strict=True)
                for cell in (f"{bps / 1e3:.1f}", f"{error:+.1%}")
            ),
        )
    for name, summed in (("median", statistics.median), ("worst", max)):
        row(name, *(cell for side in np.abs(errors).T for cell in ("", f"{summed(side):.1%}")))


def timed_sweep(level: Any, over: Any, settings: Any, runs: int, epochs: int) -> tuple[Any, float]:
    """With its epochs a second. The clock stops at the last run, before the report is drawn."""
    times: list[float] = []
    with tempfile.TemporaryDirectory() as folder:
        options: Any = {"runs": runs, "epochs": epochs, "workers": 1, "out": folder}
        result = sweep(
            None, over, settings, level=level, progress=lambda *_: times.append(time.process_time()), **options
        )
    # The first run compiles.
    return result, (len(times) - 2) * epochs / (times[-1] - times[1])


def verdicts() -> None:
    row("proxy less paper, kbit/s with 95% intervals", "primaries", "", "secondaries", "")
    for settings in ({}, {"control.schedule": "continuous"}, {"control.extra_loss": 0.2}):
        for level in ("radio", "packet"):
            result, _ = timed_sweep(level, {"market.algorithm": ["paper", "proxy"]}, settings, 6, 5)
            rows = [one for side in SIDES for one in result.rows if one.metric == side and one.difference is not None]
            cells = [
                (f"{one.difference / 1e3:+.0f}", f"± {(one.difference_ci_high - one.difference) / 1e3:.0f}")
                for one in rows
            ]
            row(f"{settings or 'default'}, {level}", *sum(cells, ()))


def speed() -> None:
    over = {"market.algorithm": ["proxy"]}
    sampled = timed_sweep(
        "radio", over, {"frame.per_epoch": 1} if QUICK else {}, 2 if QUICK else 4, 1 if QUICK else 20
    )[1]
    row("A sweep of the default with proxy, epochs/s", "samples", "packet level", "times")
    for epochs in (5,) if QUICK else (20, 1000):
        drawn = timed_sweep("packet", over, {}, 2 if QUICK else 4000 // epochs, epochs)[1]
        row(f"runs of {epochs:,} epochs", f"{sampled:.1f}", f"{drawn:,.0f}", f"{drawn / sampled:.0f}")


if __name__ == "__main__":
    speed()
    accuracy(20)
    if FULL:
        accuracy(100)
        verdicts()
