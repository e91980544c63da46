"""The record of an epoch that was matched in memory. It has no deliveries, because nothing was sent."""

from ...matching import LinkSnrs, Market, Outcome
from ...matching.market import held_promise
from ..protocol.links import Link, market_links
from ..protocol.plan import Plan
from .record import Agreed, EpochRecord, EstimateRecord, Exchange, UserRecord, new_record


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
    agreed = Agreed(True, outcome.leases, market, market.snrs)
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
