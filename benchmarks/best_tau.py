"""Each pair's own τ against common ones, simulated: the default layout with `df` and `proxy`.

With --full it has ten seeds of 10 epochs.
"""

import tempfile
from concurrent.futures import ProcessPoolExecutor

from _common import FULL, QUICK, row
from support.network import simulate  # pyright: ignore[reportMissingImports]

SEEDS, EPOCHS = (1, 1) if QUICK else (10, 10) if FULL else (2, 2)
WAYS = [("df", tau) for tau in (0.5, 0.6, 0.7, 0.75, 0.8, 0.85, 0.9, "best")] + [("best", "best")]
WAYS = WAYS[-2:-1] if QUICK else WAYS


def one(job: tuple[str, float | str, int]) -> tuple[float, float, int, int, int]:
    settings = {"market.algorithm": "proxy", "relay.protocol": job[0], "relay.tau": job[1], "seed": job[2]}
    with tempfile.TemporaryDirectory() as folder:
        result = simulate(folder, settings, epochs=EPOCHS)
    secondaries = [user for user in result.users if user.name.startswith("S")]
    leases, overpaid = (sum(getattr(user, key) for user in secondaries) for key in ("leases", "overpaid_leases"))
    return (
        result.primary_goodput_bps,
        result.secondary_goodput_bps,
        leases,
        round(result.minimums_kept * leases),
        overpaid,
    )


if __name__ == "__main__":
    row("protocol, τ", "primaries kbit/s", "secondaries", "leases", "minimums kept", "overpaid")
    with ProcessPoolExecutor() as pool:
        for way in WAYS:
            totals = [
                sum(column) for column in zip(*pool.map(one, [(*way, seed) for seed in range(SEEDS)]), strict=True)
            ]
            row(f"{way[0]}, {way[1]}", *(f"{bps / SEEDS / 1e3:.1f}" for bps in totals[:2]), *map(str, totals[2:]))
