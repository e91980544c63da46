"""An epoch's record: a line of epochs.jsonl, whose fields docs/results.md describes.

What is not required is there only where something was sent, or only for a user that has a lease.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple, NotRequired, TypedDict, cast

from ...matching import Lease, LinkSnrs, Market, blocking_pairs, central, solve
from ...matching.market import held_promise
from ...matching.solving import is_built_in
from ..jsonl import Json
from ..protocol.happenings import Happening
from ..protocol.plan import Plan
from .breakdown import Breakdown
from .delays import DelayRecord

RECORD_FORMAT = 1

Mode = Literal["leased", "direct", "lone", "silent", "unmatched"]


class LeaseRecord(TypedDict):
    primary: int
    secondary: int
    price: float
    share: float


class BehaviourRecord(TypedDict):
    report_bias_db: float
    frames: int
    withheld_frames: int
    report_gain: float | None


class UserRecord(TypedDict, total=False):
    """A primary's or a secondary's epoch."""

    mode: Mode
    rate: str | None
    minimum_rate: float
    promised_rate: float
    payment: float
    unpaid: float
    sent_bits: int
    delivered_bits: int
    delivered_rate: float
    packets_sent: int
    packets_delivered: int
    packets_lost: int
    packets_under_way: int
    evm_db: float | None
    slot_snr_db: float | None
    asked_rate: float
    breakdown: Breakdown
    shortfall: str
    # A primary's.
    alone_bits: int
    equal_energy_bits: int
    secondary: int
    direct_bits: int
    direct_rate: float
    estimate_age_s: float
    extra_margin_db: float
    expected_snr_db: float | None
    direct_slot_snr_db: float | None
    # A secondary's.
    primary: int
    served: bool
    behaviour: BehaviourRecord


class EstimateRecord(TypedDict):
    rx: str
    tx: str
    band: int
    snr_db: float | None
    std_db: float | None
    mean_snr_db: float | None
    bound: str | None
    true_db: float | None
    effective_snr_db: NotRequired[float]
    back_off_db: NotRequired[int]


class FlowRecord(TypedDict):
    """The counts are those of the run so far, and the delays those of this epoch's deliveries."""

    receiver: str
    unit: str
    delivered: int
    delivered_bytes: NotRequired[int]
    lost: int
    dropped: int
    queued: int
    delays: DelayRecord


class Exchange(TypedDict):
    """What it took to come to the leases, and to serve them."""

    air_seconds: float
    control_seconds: float
    gap_seconds: NotRequired[float]
    negotiation_seconds: NotRequired[float]
    rounds: int | None
    offers: int | None
    control_packets: int
    lease_violations: int
    stray_soundings: NotRequired[int]


TraceRow = tuple[int, str, str | None, str, float | None, float | None]
"""A message: its round, sender, recipient (None for all), kind, price and share."""


class EpochRecord(Exchange):
    format: int
    epoch: int
    finished: bool
    leases: list[LeaseRecord]
    seed: int
    # These five are a market as `relaylab match` reads one.
    market: Mapping[str, Json]
    relay: Mapping[str, Json]
    modem: Mapping[str, Json]
    snr_db: Mapping[str, Json]
    waited: list[int]
    time_s: float
    blocking_pairs: int | None
    primary_utility: float
    central_utility: float
    fairness_cost: NotRequired[float]
    primaries: list[UserRecord]
    secondaries: list[UserRecord]
    estimates: list[EstimateRecord]
    outage_bps: NotRequired[float]
    alone_seconds: NotRequired[float]
    equal_energy_db: NotRequired[float]
    flows: NotRequired[dict[str, FlowRecord]]
    events: NotRequired[list[Happening]]
    sync: NotRequired[dict[str, str]]
    trace: NotRequired[Sequence[TraceRow]]


class Agreed(NamedTuple):
    """``market`` is what the negotiating nodes knew, and ``measured`` every estimate that was made."""

    finished: bool
    leases: Sequence[Lease]
    market: Market
    measured: LinkSnrs


def new_record(
    plan: Plan,
    epoch: int,
    time_s: float,
    agreed: Agreed,
    exchange: Exchange,
    users: tuple[list[UserRecord], list[UserRecord]],
    estimates: list[EstimateRecord],
) -> EpochRecord:
    """Leases are scored on every estimate made, so that partial knowledge and lost reports count against them."""
    finished, leases, market, measured = agreed
    informed_terms = market.terms.model_copy(update={"knowledge": "complete", "fairness": False})
    informed = Market.from_snr(measured, informed_terms, plan.rates)
    promise = held_promise if plan.terms.pins_leases else Market.promise
    worth = [promise(informed, lease).primary_utility for lease in leases]
    record: EpochRecord = {
        "format": RECORD_FORMAT,
        "epoch": epoch,
        "finished": finished,
        "leases": [cast(LeaseRecord, lease.to_json()) for lease in leases],
        "seed": plan.seed,
        "market": market.terms.model_dump(mode="json"),
        "relay": plan.relay.model_dump(mode="json"),
        "modem": plan.modem.to_json(),
        "snr_db": market.snrs.to_json(),
        "waited": list(market.waited),
        "time_s": round(time_s, 6),
        **exchange,
        "blocking_pairs": None if plan.algorithm.name == "central" else len(blocking_pairs(market, leases)),
        "primary_utility": round(sum(value for value in worth if math.isfinite(value)), 9),
        "central_utility": round(central(informed, "primary_utility").primary_utility, 9),
        "primaries": users[0],
        "secondaries": users[1],
        "estimates": estimates,
    }
    if plan.terms.fairness and is_built_in(plan.terms.algorithm):
        fair, unfair = (solve(m, None, plan.seed, epoch) for m in (market, market.without_fairness()))
        record["fairness_cost"] = round(unfair.primary_utility - fair.primary_utility, 9)
    return record
