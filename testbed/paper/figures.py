"""The numbers behind Figures 2 to 7 of Bayat, Louie, Vucetic and Li."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ...matching import BatchOutcome, LinkBatch, MarketTerms, draw_markets, solve_batch

STEPS = (0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.8)
MONEY_WEIGHTS = (0.0, 1.0, 2.0, 5.0, 10.0, 15.0, 20.0, 30.0, 50.0, 100.0, 200.0)
SECONDARY_SNRS_DB = (0.0, 5.0, 10.0, 15.0, 20.0, 25.0, 30.0)
# Few and many secondaries; the paper's text quotes figures at both, and at 6 for packets.
SECONDARIES = (2, 10)
PACKET_SECONDARIES = (2, 6, 10)
MOST_PACKETS = 60
PRIMARIES = 2

CURVES: dict[str, dict[str, Any]] = {
    "central": {"algorithm": "central"},
    "paper": {"algorithm": "paper"},
    "partial": {"algorithm": "paper", "knowledge": "partial"},
    "proxy": {"algorithm": "proxy"},
    "random": {"algorithm": "random"},
}
_COMPLETE = ("central", "paper", "proxy", "random")


@dataclass(frozen=True)
class Point:
    """A mean over markets, with the half-width of its 95% confidence interval."""

    figure: int
    curve: str
    secondaries: int
    x: float
    y: float
    ci95: float


def _point(figure: int, curve: str, secondaries: int, x: float, per_market: np.ndarray) -> Point:
    half_width = 1.96 * float(per_market.std(ddof=1)) / math.sqrt(len(per_market))
    return Point(figure, curve, secondaries, x, float(per_market.mean()), half_width)


def offers_of(outcome: BatchOutcome) -> np.ndarray:
    assert outcome.offers is not None
    return outcome.offers


@dataclass(frozen=True)
class Study:
    """Every curve and point with one number of secondaries sees the same layouts and fades."""

    markets: int
    seed: int

    def draw(self, secondaries: int, secondary_snr_db: float = 25.0) -> LinkBatch:
        rng = np.random.default_rng([self.seed, secondaries])
        return draw_markets(rng, self.markets, PRIMARIES, secondaries, secondary_snr_db=secondary_snr_db)

    def solve(self, snrs: LinkBatch, curve: str, **terms: Any) -> BatchOutcome:
        return solve_batch(snrs, MarketTerms(**CURVES[curve], **terms), seed=self.seed)

    def against_step(self, secondaries: int, step: float) -> list[Point]:
        """Figures 2 and 6."""
        snrs, points = self.draw(secondaries), []
        for curve in CURVES:
            outcome = self.solve(snrs, curve, price_step=step, share_step=step)
            points.append(_point(2, curve, secondaries, step, outcome.primary_utility.sum(axis=1)))
            if curve in ("paper", "proxy"):
                points.append(_point(6, curve, secondaries, step, offers_of(outcome).mean(axis=1)))
        return points

    def against_money(self, secondaries: int, weight: float) -> list[Point]:
        """Figures 3 and 4, in each of which `central` maximises the rate that is drawn."""
        snrs, points = self.draw(secondaries), []
        terms: dict[str, Any] = {"primary_money_weight": weight, "secondary_money_weight": 15.0}
        for curve in _COMPLETE:
            outcome = self.solve(snrs, curve, objective="primary_rate", **terms)
            points.append(_point(3, curve, secondaries, weight, outcome.primary_rate.sum(axis=1)))
            if curve == "central":
                outcome = self.solve(snrs, curve, objective="secondary_rate", **terms)
            points.append(_point(4, curve, secondaries, weight, outcome.secondary_rate.sum(axis=1)))
        return points

    def against_snr(self, secondaries: int, snr_db: float) -> list[Point]:
        """Figure 5."""
        snrs = self.draw(secondaries, snr_db)
        leased = {c: self.solve(snrs, c, secondary_money_weight=2.0).secondary >= 0 for c in _COMPLETE}
        return [_point(5, c, secondaries, snr_db, 100 * x.mean(axis=1)) for c, x in leased.items()]

    def packet_distribution(self, secondaries: int) -> list[Point]:
        """Figure 7."""
        snrs = self.draw(secondaries)
        offers = {curve: offers_of(self.solve(snrs, curve)) for curve in ("paper", "proxy")}
        return [
            _point(7, curve, secondaries, most, (sent <= most).mean(axis=1))
            for curve, sent in offers.items()
            for most in range(MOST_PACKETS + 1)
        ]

    def tasks(self) -> Iterator[Callable[[], list[Point]]]:
        for secondaries in SECONDARIES:
            yield from (partial(self.against_step, secondaries, step) for step in STEPS)
            yield from (partial(self.against_money, secondaries, weight) for weight in MONEY_WEIGHTS)
            yield from (partial(self.against_snr, secondaries, snr_db) for snr_db in SECONDARY_SNRS_DB)
        yield from (partial(self.packet_distribution, secondaries) for secondaries in PACKET_SECONDARIES)
