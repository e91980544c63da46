"""The record of an epoch that was matched in memory. It has no deliveries, because nothing was sent."""

from ...matching import Market, Outcome
from ..protocol.plan import Plan
from .scorer import Record, Utilities, record_head


def modelled_record(plan: Plan, epoch: int, time_s: float, market: Market, outcome: Outcome) -> Record:
    primaries: list[Record] = [
        {"mode": "direct", "direct_rate": round(rate, 9)} for rate in market.direct_rate.tolist()
    ]
    secondaries: list[Record] = [{"mode": "silent"} for _ in range(market.secondaries)]
    for lease in outcome.leases:
        promise = market.promise(lease)
        both = {"mode": "leased", "payment": round(promise.payment, 9)}
        primaries[lease.primary] |= both | {
            "secondary": lease.secondary,
            "promised_rate": round(promise.primary_rate, 9),
        }
        secondaries[lease.secondary] = both | {
            "primary": lease.primary,
            "served": True,
            "promised_rate": round(promise.secondary_rate, 9),
        }
    snrs = market.snrs
    links = [(f"PT{p}", f"PR{p}", p, snr_db, None) for p, snr_db in enumerate(snrs.direct)]
    for p, s in ((p, s) for p in range(market.primaries) for s in range(market.secondaries)):
        links += [
            (f"PT{p}", f"ST{s}", p, snrs.first_hop[p][s], None),
            (f"ST{s}", f"PR{p}", p, snrs.second_hop[p][s], snrs.second_hop_mean[p][s]),
            (f"ST{s}", f"SR{s}", p, snrs.own[p][s], None),
        ]
    unknown = {"std_db": None, "bound": None, "true_db": None}
    return {
        **record_head(plan, epoch, True, market, outcome.leases),
        "time_s": round(time_s, 6),
        **dict.fromkeys(("air_seconds", "control_seconds", "control_packets", "lease_violations"), 0),
        "rounds": None,
        "offers": outcome.offers,
        **Utilities(plan).of(epoch, market, snrs, outcome.leases),
        "primaries": primaries,
        "secondaries": secondaries,
        "estimates": [
            dict(zip(("tx", "rx", "band", "snr_db", "mean_snr_db"), link, strict=True)) | unknown for link in links
        ],
    }
