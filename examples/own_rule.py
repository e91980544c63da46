"""An algorithm of your own, as a plain function, and run over the simulated air."""

from relaylab.matching import Lease, Market
from relaylab.testbed import run


def strongest_first(market: Market) -> list[Lease]:
    """Each primary in turn takes the best relay that is left, for a fifth of the frame and no money."""
    leases: list[Lease] = []
    for p in range(market.primaries):
        free = set(range(market.secondaries)) - {lease.secondary for lease in leases}
        # A missing link is NaN, which fails both comparisons.
        willing = [
            s
            for s in free
            if 0.8 * market.relayed_rate[p, s] >= market.primary_min_rate[p]
            and 0.2 * market.own_rate[p, s] >= market.secondary_min_rate[s]
        ]
        if willing:
            leases.append(Lease(p, max(willing, key=lambda s: market.relayed_rate[p, s]), price=0.0, share=0.8))
    return leases


if __name__ == "__main__":
    result = run(settings={"market.algorithm": f"{__file__}:strongest_first"}, epochs=3)
    print(f"Leased {result.leased_share:.0%}, at {result.utility_share:.0%} of the optimum")
