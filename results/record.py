"""An epoch's record: a line of epochs.jsonl, whose fields docs/results.md describes.

What is not required is there only where something was sent, or only for a user that has a lease.
"""

from collections.abc import Mapping, Sequence
from typing import Annotated, Literal, NotRequired, cast

from pydantic import Field
from typing_extensions import TypedDict

from ..channels.scenario_events import EventRecord
from ..common.stored import Json

RECORD_FORMAT = 1

Mode = Literal["leased", "direct", "lone", "silent", "unmatched"]


class LeaseRecord(TypedDict):
    primary: int
    secondary: int
    price: float
    share: float
    protocol: NotRequired[str]
    tau: NotRequired[float]


class Energy(TypedDict):
    """In seconds of a PT's usual power."""

    data: float
    relaying: float
    control: float


class Breakdown(TypedDict):
    """What is left after each step, in the market's unit."""

    shannon: float
    margin: float
    ladder: float
    code: float
    overhead: float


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
    retries: int
    packets_rescued: int
    """Of those delivered, the ones that had been sent more than once."""
    lost_bits: int
    """Where there are retries: of the packets that were given up."""
    evm_db: float | None
    slot_snr_db: float | None
    asked_rate: float
    breakdown: Breakdown
    shortfall: str
    frames: int
    """Where epochs differ in that: those that its commit governed."""
    # A primary's.
    opening_bits: int
    lead_share: float
    longest_gap_s: float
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
    spread_db: NotRequired[float]


class DelayRecord(TypedDict):
    bins: list[list[int]]
    """Pairs of a bin and its count."""
    least_s: float | None
    worst_s: float | None
    total_s: float
    steps: int
    steps_s: float
    """The sum of the sizes of the ``steps`` from one delay to the next."""


class FlowRecord(TypedDict):
    """The counts are those of the run so far, and the delays those of this epoch's deliveries."""

    receiver: str
    unit: str
    delivered: int
    delivered_bytes: NotRequired[int]
    on_time: NotRequired[int]
    lost: int
    under_way: NotRequired[int]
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


class Overlap(TypedDict):
    """Where an epoch lies among the next one's slots, in seconds from its beacon. A window has a start and a length."""

    windows: list[list[float]]
    frames_from_s: float
    frames_until_s: float


TraceRow = Annotated[tuple[int, str, str | None, str, float | None, float | None], Field(strict=False)]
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
    energy: NotRequired[dict[str, Energy]]
    overlap: NotRequired[Overlap]
    outage_bps: NotRequired[float]
    alone_seconds: NotRequired[float]
    equal_energy_db: NotRequired[float]
    flows: NotRequired[dict[str, FlowRecord]]
    events: NotRequired[list[EventRecord]]
    sync: NotRequired[dict[str, str]]
    trace: NotRequired[Sequence[TraceRow]]


def way_of(record: EpochRecord, lease: LeaseRecord) -> tuple[str, float]:
    """Its protocol and τ."""
    way = {**record["relay"], **lease}
    return cast(str, way["protocol"]), cast(float, way["tau"])


def kept_minimum(user: UserRecord) -> bool:
    return user["delivered_bits"] > user.get("opening_bits", 0) and user["delivered_rate"] >= user["minimum_rate"]


def money_worth(record: EpochRecord, user: UserRecord, part: Literal["payment", "unpaid"] = "payment") -> float:
    """What a lease's payment, or what was left unpaid, is worth to this side, as a rate."""
    key, sign = ("secondary_money_weight", -1) if "primary" in user else ("primary_money_weight", 1)
    # A price is for an epoch's least frames, and a lease pays for as many as it covered.
    usual = cast(int, record["modem"]["frames"]) / user["frames"] if "frames" in user else 1
    return sign * cast(float, record["market"][key]) * user.get(part, 0.0) * usual


def realised_utility(record: EpochRecord, user: UserRecord) -> float:
    return round(user["delivered_rate"] + money_worth(record, user), 9)


def event_label(record: EpochRecord, event: EventRecord) -> str:
    """The same in every epoch in which it goes on."""
    if event["kind"] != "interferer":
        return f"{event['who']} {'moves' if event['kind'] == 'move' else 'away'}"
    band = event.get("band")
    return f"{event['who']} on {'control' if band == len(record['primaries']) else f'band {band}'}"
