"""Matching alone: how often is the paper's outcome unstable, and what does stability cost the primaries?"""

import numpy as np

from relaylab.matching import MarketTerms, draw_markets, solve_batch

markets = draw_markets(np.random.default_rng(0), 20_000, primaries=2, secondaries=6)
for name in ("paper", "proxy"):
    outcome = solve_batch(markets, MarketTerms(algorithm=name), audit=True)
    unstable = outcome.blocking_pairs.any(axis=1).mean()
    print(f"{name}: utility {outcome.primary_utility.sum(axis=1).mean():.2f}, unstable in {unstable:.1%} of markets")
