"""The paper's claims, each against what we find."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ...common.stored import Json
from .figures import MONEY_WEIGHTS, SECONDARIES, SECONDARY_SNRS_DB, Point, Study, offers_of


@dataclass(frozen=True)
class Claim:
    """``test`` is how we read the claim: the condition on ``value`` under which it holds."""

    source: str
    claim: str
    result: str
    value: float
    test: str
    holds: bool
    counterexample: Mapping[str, Json] | None = None
    """Of a theorem that fails: a market for ``match``."""


class _Curves:
    def __init__(self, points: Sequence[Point]) -> None:
        self._points = sorted(points, key=lambda point: point.x)

    def along(self, figure: int, curve: str, secondaries: int = 10) -> dict[float, float]:
        wanted = figure, curve, secondaries
        return {p.x: p.y for p in self._points if (p.figure, p.curve, p.secondaries) == wanted}

    def percent(self, figure: int, curve: str, of: str, x: float, secondaries: int = 10) -> float:
        whole = self.along(figure, of, secondaries)[x]
        return 100 * self.along(figure, curve, secondaries)[x] / whole if whole else 0.0


def _at_least(source: str, claim: str, value: float, what: str, least: float) -> Claim:
    return Claim(source, claim, f"{value:.1f}% {what}", value, f"at least {least:g}%", value >= least)


def _about(source: str, claim: str, value: float, what: str, target: float, slack: float) -> Claim:
    test = f"{target - slack:g} to {target + slack:g}%"
    return Claim(source, claim, f"{value:.1f}% {what}", value, test, abs(value - target) <= slack)


def _trend(source: str, claim: str, curve: dict[float, float], sign: int) -> Claim:
    values = list(curve.values())
    change = values[-1] - values[0]
    steady = all(sign * (after - before) >= -0.01 * max(values) for before, after in pairwise(values))
    result = f"from {values[0]:.1f} to {values[-1]:.1f}" + ("" if steady else ", not steadily")
    test = f"{'rises' if sign > 0 else 'falls'}; no step back over 1%"
    return Claim(source, claim, result, change, test, steady and sign * change > 0)


def _utility(curves: _Curves) -> Iterator[Claim]:
    for curve, knowledge in (("paper", "Complete"), ("partial", "Partial")):
        claim = f"{knowledge} knowledge gets about 97% of the optimum (step 0.1, 10 secondaries)"
        yield _about("Fig. 2", claim, curves.percent(2, curve, "central", 0.1), "of central", 97, 1)
    similar = curves.percent(2, "partial", "paper", 0.1)
    yield _at_least("Fig. 2", "Partial knowledge does much as complete", similar, "of complete", 95)
    gain = curves.percent(2, "paper", "random", 0.1) - 100
    yield _about("Fig. 2", "It gains about 193% over random pairing", gain, "more", 193, 10)
    yield _trend("Fig. 2", "Utility falls as the step grows", curves.along(2, "paper"), -1)


def _rates(curves: _Curves) -> Iterator[Claim]:
    yield _trend("Fig. 3", "Primaries' rate falls as they value money more", curves.along(3, "paper"), -1)
    yield _trend("Fig. 4", "Secondaries' rate rises as primaries value money more", curves.along(4, "paper"), 1)
    for figure, who, weight in ((3, "primaries'", MONEY_WEIGHTS[0]), (4, "secondaries'", MONEY_WEIGHTS[-1])):
        source, start = f"Fig. {figure}", f"At a money weight of {weight:g} the {who} rate is"
        share, gain = (curves.percent(figure, "paper", of, weight) for of in ("central", "random"))
        yield _at_least(source, f"{start} near its optimum", share, "of central", 80)
        yield _at_least(source, f"{start} well above random pairing", gain - 100, "more", 20)


def _leased(curves: _Curves) -> Iterator[Claim]:
    few, many = (curves.along(5, "paper", secondaries) for secondaries in SECONDARIES)
    yield _trend("Fig. 5", "More primaries lease as the secondaries' SNR rises", few, 1)
    least = min(many[snr_db] - few[snr_db] for snr_db in SECONDARY_SNRS_DB)
    claim = "More primaries lease with 10 secondaries than with 2"
    yield Claim("Fig. 5", claim, f"by {least:.1f} points or more", least, "at every SNR", least > 0)
    lowest = min(value for snr_db, value in few.items() if snr_db >= 20)
    yield _at_least("Fig. 5", "With 2 secondaries, 80% lease from 20 dB up", lowest, "at worst", 80)
    share, gain = (curves.percent(5, "paper", of, 25.0, 2) for of in ("central", "random"))
    yield _at_least("Fig. 5", "About as many lease as under central (2 secondaries, 25 dB)", share, "as many", 90)
    yield _at_least("Fig. 5", "Many more lease than under random pairing (the same)", gain - 100, "more", 20)


def _overhead(curves: _Curves, study: Study) -> Iterator[Claim]:
    yield _trend("Fig. 6", "Packets fall as the step grows", curves.along(6, "paper"), -1)
    snrs = study.draw(6)
    fine, coarse = (
        study.solve(snrs, "paper"),
        study.solve(snrs, "paper", price_step=0.1, share_step=0.1),
    )
    for counted, packets in (
        ("a PT's offers, step 0.05", offers_of(fine)),
        ("a PT's offers, step 0.1", offers_of(coarse)),
        ("all offers and replies, step 0.05", 2 * offers_of(fine).sum(axis=1)),
    ):
        value = float(np.percentile(packets, 90, method="inverted_cdf"))
        claim = f"With 6 secondaries, 90% of runs need at most 15 packets ({counted})"
        yield Claim("Fig. 7", claim, f"90th percentile {value:g}", value, "at most 15", value <= 15)


def judge(points: Sequence[Point], study: Study) -> tuple[Claim, ...]:
    curves = _Curves(points)
    return (*_utility(curves), *_rates(curves), *_leased(curves), *_overhead(curves, study))
