"""The compiled batch path beside the agents that it equals, on one core; and the whole of `reproduce`."""

import tempfile
import time

import numpy as np
from _common import QUICK, cpu_seconds, row

from relaylab.matching import Market, MarketTerms, draw_markets, solve, solve_batch
from relaylab.testbed import reproduce


def main() -> None:
    rng = np.random.default_rng(1)
    small, large = draw_markets(rng, 1000 if QUICK else 100_000), draw_markets(rng, 1, *[10 if QUICK else 100] * 2)
    row("Modelled", "2 × 6, markets/s", "as agents", "100 × 100, s", "as agents")
    for name in ("paper", "proxy", "central", "random"):
        terms = MarketTerms(algorithm=name)
        some, one = [Market.from_snr(small[n], terms) for n in range(50)], Market.from_snr(large[0], terms)
        began = time.process_time()
        solve(one, explain=True)
        agents_s = time.process_time() - began
        row(
            name,
            f"{len(small) / cpu_seconds(lambda terms=terms: solve_batch(small, terms)):,.0f}",
            f"{len(some) / cpu_seconds(lambda some=some: [solve(market, explain=True) for market in some]):,.0f}",
            f"{cpu_seconds(lambda terms=terms: solve_batch(large, terms)):.3f}",
            f"{agents_s:.2f}",
        )
    if not QUICK:
        with tempfile.TemporaryDirectory() as folder:
            began = time.perf_counter()
            reproduce(folder, workers=2)
            row("reproduce on two cores, wall seconds", f"{time.perf_counter() - began:.0f}")


if __name__ == "__main__":
    main()
