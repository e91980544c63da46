"""A link capture as the world of a run that goes straight to matching, and sends nothing."""

from typing import Any

from ...channels.model_level import model_level_notes
from ...channels.role_assignment import CastCapture
from ...matching import LinkSnrs, Market, Outcome, solve
from ...matching.market import held_promise
from ...nodes.plan import Plan
from ...results.events import Described, Started
from ...results.experiment import Experiment
from ...results.record import EpochRecord, EstimateRecord, Exchange, UserRecord
from ...results.scoring.epoch import Agreed, new_record
from ...scenario.network import Link, market_links
from ..runner import World


def modelled_record(plan: Plan, epoch: int, time_s: float, market: Market, outcome: Outcome) -> EpochRecord:
    primaries: list[UserRecord] = [
        {"mode": "direct", "direct_rate": round(rate, 9)} for rate in market.direct_rate.tolist()
    ]
    secondaries: list[UserRecord] = [{"mode": "silent"} for _ in range(market.secondaries)]
    for lease in outcome.leases:
        promise = held_promise(market, lease)
        both: UserRecord = {"mode": "leased", "payment": round(promise.payment, 9)}
        primaries[lease.primary] |= {
            **both,
            "secondary": lease.secondary,
            "promised_rate": round(promise.primary_rate, 9),
        }
        secondaries[lease.secondary] = {
            **both,
            "primary": lease.primary,
            "served": True,
            "promised_rate": round(promise.secondary_rate, 9),
        }
    exchange: Exchange = {
        "air_seconds": 0,
        "control_seconds": 0,
        "control_packets": 0,
        "lease_violations": 0,
        "rounds": None,
        "offers": outcome.offers,
    }
    estimates = [_estimate(market.snrs, link) for link in market_links(market.primaries, market.secondaries)]
    agreed = Agreed(True, outcome.leases, market, market.snrs, list(map(market.way, outcome.leases)))
    return new_record(plan, epoch, time_s, agreed, exchange, (primaries, secondaries), estimates)


def _estimate(snrs: LinkSnrs, link: Link) -> EstimateRecord:
    def of(kind: str) -> float | None:
        row = getattr(snrs, kind)[link.primary]
        return row if link.secondary is None else row[link.secondary]

    mean_db = of("second_hop_mean") if link.kind == "second_hop" else None
    return EstimateRecord(
        tx=link.tx,
        rx=link.rx,
        band=link.primary,
        snr_db=of(link.kind),
        mean_snr_db=mean_db,
        std_db=None,
        bound=None,
        true_db=None,
    )


class ModelReplay(World):
    label = "replayed links, modelled"

    def __init__(self, capture: CastCapture) -> None:
        self._notes = model_level_notes([capture.scenario], captured=True)
        self.scenario, self._capture = capture.scenario.model_copy(update={"traffic": {}}), capture
        self.plan = Plan(self.scenario)
        self._markets = capture.markets(self.scenario.estimation.window)

    def run(self, experiment: Experiment) -> None:
        plan, times = self.plan, self._capture.times - self._capture.times[0]
        experiment.hear(Described({"capture": self._capture.details, "positions": None}))
        experiment.remark(
            *self._capture.remarks(), "At model level nothing is sent: rates are promised, and no bits are carried."
        )
        experiment.remark(*self._notes)
        # The first market loads the kernels, outside the timing.
        solve(Market.from_snr(self._markets[0], plan.market.terms, plan.market.rates), "paper")
        experiment.hear(Started(self.label))
        waited = None
        memory: dict[Any, Any] = {}
        for epoch in range(plan.epochs):
            lap, row = divmod(epoch, len(times))
            market = Market.from_snr(self._markets[row], plan.market.terms, plan.market.rates, waited)
            outcome = solve(market, plan.market.algorithm, plan.seed, epoch, memory)
            waited = market.waited_after(outcome.leases)
            experiment.add(modelled_record(plan, epoch, float(times[row] + lap * (times[-1] + 1)), market, outcome))
