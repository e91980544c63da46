"""A primary that learns to shun a relay that cheats.

Of three relays, ST0 overstates its first hop to win leases, and then relays nothing. `proxy` believes it in every
epoch, since a PR that hears no relay has no losses to correct a margin by. The learner is `proxy` too, but each primary
first scales each relay's rate by the share of its bits that its receiver reported through that relay. It knows only its
own history, and never forgets, so a relay that it has shunned gets another chance only when the others fade.

    python examples/shun_a_cheat.py [epochs] [seeds]
"""

import sys
import tempfile
from dataclasses import replace
from typing import Any

import numpy as np

from relaylab.matching import Agent, Algorithm, MarketTerms, Peer, PrimaryView, SecondaryView, load_algorithm
from relaylab.testbed import run

# A relay starts as if it had delivered everything for this many epochs, so that one bad fade does not ruin it.
CREDIT = 0.25


def trust(view: PrimaryView, memory: dict[str, Any]) -> np.ndarray:
    """By relay. The history is short, so ``memory`` keeps the sums. An epoch whose report was lost is left out."""
    arrived, epochs = memory.setdefault("sums", np.full((2, view.secondaries), CREDIT))
    for past in view.history:
        fresh = past.epoch not in memory.get("counted", ())
        if fresh and past.partner is not None and past.sent_bits and past.delivered_bits is not None:
            arrived[past.partner] += past.delivered_bits / past.sent_bits
            epochs[past.partner] += 1
    memory["counted"] = {past.epoch for past in view.history if past.delivered_bits is not None}
    return arrived / epochs


class Wary(Algorithm):
    name = "wary"

    def __init__(self, terms: MarketTerms) -> None:
        self.proxy = load_algorithm("proxy", terms)

    def primary(self, view: PrimaryView, memory: dict[str, Any]) -> Agent:
        expected = view.relayed_rate * trust(view, memory.setdefault("trust", {}))
        return self.proxy.primary(replace(view, relayed_rate=expected), memory)

    def secondary(self, view: SecondaryView, memory: dict[str, Any]) -> Agent:
        return self.proxy.secondary(view, memory)

    def message_bytes(self, primaries: int, secondaries: int) -> int:
        return self.proxy.message_bytes(primaries, secondaries)

    def describe(self, message: bytes, sender: Peer) -> dict[str, Any]:
        return self.proxy.describe(message, sender)


# Three relays that are alike on average, in Rayleigh fading that is new each epoch.
HOPS = {
    link.format(n): db for n in range(3) for link, db in {"PT0-ST{}": 12, "ST{}-PR0": 25, "ST{0}-SR{0}": 25}.items()
}
SCENARIO = {
    "network": {"primaries": 1, "secondaries": 3, "links": {"PT0-PR0": -5, **HOPS}},
    "frame": {"symbols": 10_000, "per_epoch": 5},
}
CHEAT = {"behaviour.ST0": {"relays": 0, "report_bias_db": 10}}
CASES = {
    "proxy, all honest": {"market.algorithm": "proxy"},
    "proxy, ST0 cheats": {"market.algorithm": "proxy", **CHEAT},
    "learner, ST0 cheats": {"market.algorithm": f"{__file__}:Wary", **CHEAT},
}


def study(epochs: int, seeds: int) -> dict[str, np.ndarray]:
    """Each case's delivered bits and air seconds, as [seed, epoch, 2]. All cases meet the same fades."""

    def one(settings: dict[str, Any], seed: int) -> list[tuple[float, float]]:
        with tempfile.TemporaryDirectory() as folder:
            result = run(None, SCENARIO | settings, seed=seed, epochs=epochs, out=folder)
            return [(record["primaries"][0]["delivered_bits"], record["air_seconds"]) for record in result.records()]

    return {name: np.array([one(settings, seed) for seed in range(seeds)]) for name, settings in CASES.items()}


def goodput_bps(case: np.ndarray) -> float:
    return float(case[..., 0].sum() / case[..., 1].sum())


def recovered(cases: dict[str, np.ndarray]) -> float:
    honest, cheated, learner = map(goodput_bps, cases.values())
    return (learner - cheated) / (honest - cheated)


def draw(cases: dict[str, np.ndarray], path: str) -> None:
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 3.4), layout="constrained")
    axes = figure.subplots()
    for (name, case), style in zip(cases.items(), ("--", ":", "-"), strict=True):
        bits, seconds = case.sum(axis=0).cumsum(axis=0).T
        axes.plot(np.arange(1, len(bits) + 1), bits / seconds / 1e3, style, label=name)
    axes.set(xlabel="Epochs", ylabel="Primary's goodput so far, kbit/s", ylim=(0, None))
    axes.set_title(f"The learner recovers {recovered(cases):.0%} of the loss (simulated)")
    axes.legend()
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "relaylab"}):
        figure.savefig(path, metadata={"Date": None})


if __name__ == "__main__":
    epochs, seeds = [*map(int, sys.argv[1:3]), *(100, 3)[len(sys.argv[1:3]) :]]
    cases = study(epochs, seeds)
    for name, case in cases.items():
        print(f"{name}: {goodput_bps(case) / 1e3:.1f} kbit/s, simulated")
    each = (recovered({name: case[seed] for name, case in cases.items()}) for seed in range(seeds))
    print(f"Recovered {recovered(cases):.1%} of the loss; by seed {', '.join(f'{share:.0%}' for share in each)}")
    draw(cases, "shun-a-cheat.svg")
    print("Wrote shun-a-cheat.svg")
