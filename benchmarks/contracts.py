"""Whether contracts hold in the default scenario, over many layouts, beside Shannon's rates on the same ones.

With --full it has fifty seeds of 12 epochs.
"""

import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from _common import FULL, QUICK, row

from relaylab.common.processes import usable_cores
from relaylab.results.record import kept_minimum, realised_utility
from relaylab.testbed import load_scenario
from relaylab.testbed.runner import conduct
from relaylab.testbed.simulation.world import SimulatedWorld

SEEDS, PEER_SEEDS, EPOCHS = (1, 1, 1) if QUICK else (50, 5, 12) if FULL else (10, 3, 2)
SMALL = {"network.secondaries": 2, "frame.per_epoch": 1} if QUICK else {}


def tally(rates: str, seed: int) -> Counter[str]:
    counts = Counter[str]()
    with tempfile.TemporaryDirectory() as folder:
        scenario = load_scenario(None, SMALL | {"market.rates": rates}, seed=seed, epochs=EPOCHS)
        for record in conduct(SimulatedWorld(scenario, baselines=None), out=folder).records():
            counts["unfinished"] += not record["finished"]
            counts["backed off"] = counts["backed off"] or any(
                estimate["back_off_db"] for estimate in record["estimates"]
            )
            for lease in record["leases"]:
                both = record["primaries"][lease["primary"]], record["secondaries"][lease["secondary"]]
                overpaid, kept = realised_utility(record, both[1]) < 0, all(map(kept_minimum, both))
                counts.update(leases=1, overpaid=overpaid, kept=kept)
                counts["as promised"] += all(user["delivered_rate"] >= user["promised_rate"] for user in both)
                for side, user in zip(("primaries", "secondaries"), both, strict=True):
                    counts.update({f"{side} {what}": user[f"{what}_rate"] for what in ("promised", "delivered")})
                if rates == "modem" and (overpaid or not kept):
                    causes = [user.get("shortfall") for user in both]
                    print(f"Seed {seed}, epoch {record['epoch']}: overpaid {overpaid}, kept {kept}; {causes}")
    return counts


def main() -> None:
    with ProcessPoolExecutor(1 if QUICK else usable_cores()) as pool:
        sizes = {"modem": SEEDS, "shannon": PEER_SEEDS}
        totals = [sum(pool.map(tally, [rates] * seeds, range(seeds)), Counter[str]()) for rates, seeds in sizes.items()]
    row(f"Default scenario, simulated; {EPOCHS} epochs a seed", *sizes, "target")
    row("Seeds", *sizes.values())
    row("Seeds in which an ST backed off", *(one["backed off"] for one in totals))
    row("Negotiations unfinished", *(one["unfinished"] for one in totals))
    row("Leases", *(one["leases"] for one in totals))
    row("Leases whose secondary overpaid", *(one["overpaid"] for one in totals), 0)
    row("Leases that keep both minimums", *(f"{one['kept'] / one['leases']:.1%}" for one in totals), "99%")
    row("Leases that keep both promises", *(f"{one['as promised'] / one['leases']:.1%}" for one in totals))
    for side in ("primaries", "secondaries"):
        ratios = (one[f"{side} delivered"] / one[f"{side} promised"] for one in totals)
        row(f"Carried over promised: {side}", *(f"{ratio:.3f}" for ratio in ratios), "1 or more")


if __name__ == "__main__":
    main()
