"""Sums a run's epochs up, in memory that does not grow with their number."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypedDict, cast

from ..common.errors import InputError
from ..estimation.snr import to_db
from . import tables
from .cheats import BehaviourResult, GainTally
from .details import RunDetails, RunInfo
from .flows import FlowResult, FlowTally
from .metrics import OF_A_CHEAT, OF_A_FLOW, Metrics, MetricSums
from .record import EpochRecord, UserRecord, event_label, kept_minimum, money_worth, realised_utility
from .store import CUT_SHORT, Census, read_info, read_records

if TYPE_CHECKING:
    from pandas import DataFrame


_SIDES: tuple[tuple[Literal["primaries", "secondaries"], str], ...] = (("primaries", "PT"), ("secondaries", "ST"))


@dataclass(frozen=True, kw_only=True)
class UserResult:
    """One primary or secondary, named by its transmitter. Rates are in the market's unit, T × bits a symbol."""

    name: str
    leases: int
    promised_rate: float | None
    """Mean over its leases of what the contract promised."""
    delivered_rate: float | None
    """Mean over its leases of what arrived."""
    direct_rate: float | None
    """Mean over its leases of what the direct link alone would have delivered. Estimated; primaries only."""
    delivered_bits: int
    direct_bits: int | None
    goodput_bps: float
    """Delivered bits over all the air time, control overhead included."""
    payments: float
    """Received by a primary, paid by a secondary."""
    minimum_rate: float | None = None
    """Mean over its leases of the least that it would sign for."""
    minimums_kept: int | None = None
    """In how many of its leases it was delivered that, and more than nothing."""
    promised_utility: float | None = None
    """Mean over its leases of the promised rate, with the worth of the payment added or taken off."""
    realised_utility: float | None = None
    """The same with the delivered rate."""
    overpaid_leases: int | None = None
    """In how many of its leases the realised utility was negative. Secondaries only."""
    packets_sent: int | None = None
    """In all its epochs, leased or not. None, like the next two, where the run did not count packets."""
    packets_lost: int | None = None
    """Sent, never delivered, and given up."""
    evm_db: float | None = None
    """The root mean square of its epochs' EVMs; None if its receiver found no slot."""
    retries: int | None = None
    """How often it sent a packet again. None, like the next three, in a run without retries."""
    packets_first_try: int | None = None
    """Delivered without a retry."""
    packets_rescued: int | None = None
    """Delivered after one or more."""
    packets_under_way: int | None = None
    """Still waiting for one at the end."""


@dataclass(frozen=True)
class NodeEnergy:
    """What a node radiated, in seconds of a PT's usual power. Soundings count as control."""

    data: float
    relaying: float
    control: float
    bits_per_energy: float | None
    """Of a PT or an ST: the bits of its own that were carried, over all three."""


@dataclass(frozen=True, kw_only=True)
class RunResult:
    """What a run came to. docs/results.md defines each figure."""

    run_dir: Path
    world: str
    status: str
    epochs: int
    leased_share: float
    primary_bits: int
    secondary_bits: int
    direct_bits: int
    unfinished_negotiations: int
    control_packets: int
    lease_violations: int
    air_seconds: float
    wall_seconds: float
    utility_share: float | None
    outage: float | None
    direct_outage: float | None
    minimums_kept: float | None
    control_overhead: float | None
    estimation_rms_db: float | None
    fairness_cost: float | None
    users: tuple[UserResult, ...]
    faults: dict[str, dict[str, int]]
    notes: tuple[str, ...]
    details: RunDetails
    primary_goodput_bps: float | None = None
    secondary_goodput_bps: float | None = None
    alone_goodput_bps: float | None = None
    equal_energy_goodput_bps: float | None = None
    equal_energy_db: float | None = None
    outage_bps: float | None = None
    rate_outage: float | None = None
    alone_rate_outage: float | None = None
    equal_energy_rate_outage: float | None = None
    alone_outage: float | None = None
    equal_energy_outage: float | None = None
    primary_loss: float | None = None
    secondary_loss: float | None = None
    gap_seconds: float = 0.0
    longest_gap_s: float | None = None
    breakdown: dict[str, dict[str, float]] = field(default_factory=dict)
    flows: tuple[FlowResult, ...] = ()
    behaviour: tuple[BehaviourResult, ...] = ()
    energy: dict[str, NodeEnergy] = field(default_factory=dict)
    events: dict[str, int] = field(default_factory=dict)
    """What went on, such as "ST0 away", and in how many epochs."""
    metrics: Metrics = field(default_factory=dict)
    """Every metric that a sweep would have of this run, by the name that it has there."""

    def records(self) -> Iterator[EpochRecord]:
        """Each epoch's line of epochs.jsonl."""
        return read_records(self.run_dir)

    def epochs_table(self) -> "DataFrame":
        """For pandas: a row for each epoch and user."""
        return tables.epochs_table(self.records())

    def leases_table(self) -> "DataFrame":
        """For pandas: a row for each lease."""
        return tables.leases_table(self.records())

    def links_table(self) -> "DataFrame":
        """For pandas: a row for each estimate of a link."""
        return tables.links_table(self.records())

    def to_json(self) -> dict[str, Any]:
        """What ``relaylab run --json`` prints."""
        return asdict(self) | {"run_dir": str(self.run_dir)}


_SUMMED = {
    "air_seconds",
    "control_seconds",
    "gap_seconds",
    "control_packets",
    "lease_violations",
    "primary_utility",
    "fairness_cost",
}
# The summary's JSON has these metrics under other names.
_FIELD_NAMES = {f"{prefix}nothing_carried": f"{prefix}outage" for prefix in ("", "alone_", "equal_energy_")}


def _ratio(part: float, whole: float) -> float | None:
    return part / whole if whole else None


def _add_lease(totals: defaultdict[str, Any], record: EpochRecord, user: UserRecord) -> None:
    totals["leases"] += 1
    totals["money"] += money_worth(record, user)
    totals["promised_money"] += money_worth(record, user) + money_worth(record, user, "unpaid")
    for key in ("promised_rate", "delivered_rate", "direct_rate", "minimum_rate", "payment"):
        totals[key] += user.get(key, 0)
    if "delivered_rate" in user:
        totals["kept"] += kept_minimum(user)
        totals["overpaid"] += realised_utility(record, user) < 0


class PacketTotals(TypedDict, total=False):
    """Fields of a ``UserResult``."""

    packets_sent: int
    packets_lost: int
    evm_db: float | None
    retries: int
    packets_first_try: int
    packets_rescued: int
    packets_under_way: int


class PacketTally:
    """Records without ``packets_under_way`` call a packet lost that came an epoch late, so losses are not summed."""

    def __init__(self) -> None:
        self._counted = False
        self._sent = self._delivered = self._under_way = self._measured = 0
        self._errors = 0.0
        self._retries: int | None = None
        self._rescued = 0

    def add(self, user: UserRecord) -> None:
        self._counted |= "packets_sent" in user
        self._sent += user.get("packets_sent", 0)
        self._delivered += user.get("packets_delivered", 0)
        self._under_way = user.get("packets_under_way", 0)
        if "retries" in user:
            self._retries, self._rescued = (
                (self._retries or 0) + user["retries"],
                self._rescued + user["packets_rescued"],
            )
        if (evm_db := user.get("evm_db")) is not None:
            self._errors += 10 ** (evm_db / 10)
            self._measured += 1

    def figures(self) -> PacketTotals:
        if not self._counted:
            return {}
        totals: PacketTotals = {
            "packets_sent": self._sent,
            "packets_lost": max(self._sent - self._delivered - self._under_way, 0),
            "evm_db": round(to_db(self._errors / self._measured), 2) if self._measured else None,
        }
        if self._retries is not None:
            totals["retries"], totals["packets_under_way"] = self._retries, self._under_way
            totals["packets_first_try"], totals["packets_rescued"] = self._delivered - self._rescued, self._rescued
        return totals


class Tally:
    def __init__(self) -> None:
        self._sums: defaultdict[str, Any] = defaultdict(int)
        self._users: defaultdict[str, defaultdict[str, Any]] = defaultdict(lambda: defaultdict(int))
        self._stages = {side: defaultdict[str, float](float) for side, _ in _SIDES}
        self._metrics, self._flows, self._gains = MetricSums(), FlowTally(), GainTally()
        self._packets = defaultdict[str, PacketTally](PacketTally)
        self._energy = defaultdict[str, Counter[str]](Counter)
        self._events = Counter[str]()
        self._last: Mapping[str, Any] = {}

    def add(self, record: EpochRecord) -> None:
        sums, self._last = self._sums, record
        for tally in (self._metrics, self._flows, self._gains):
            tally.add(record)
        sums["epochs"] += 1
        self._events.update(dict.fromkeys((event_label(record, one) for one in record.get("events", [])), 1))
        sums["unfinished"] += not record["finished"]
        for key in _SUMMED & record.keys():
            sums[key] += record[key]
        for name, spent in record.get("energy", {}).items():
            self._energy[name].update(cast(dict[str, Any], spent))
        for side, prefix in _SIDES:
            for index, user in enumerate(record[side]):
                totals = self._users[f"{prefix}{index}"]
                totals["delivered_bits"] += user.get("delivered_bits", 0)
                self._packets[f"{prefix}{index}"].add(user)
                totals["direct_bits"] += user.get("direct_bits", 0)
                if user["mode"] == "leased":
                    _add_lease(totals, record, user)
                if "breakdown" in user:
                    sums["broken_down"] += side == "primaries"
                    for stage, rate in (*user["breakdown"].items(), ("losses", user["delivered_rate"])):
                        self._stages[side][stage] += cast(float, rate)
        for user in (user for user in record["primaries"] if "delivered_bits" in user):
            sums["on_air"] += 1
            sums["direct_outages"] += not user["direct_bits"]
        for estimate in record["estimates"]:
            if estimate["bound"] is None and estimate["true_db"] is not None and estimate["snr_db"] is not None:
                sums["estimates"] += 1
                sums["squared_error"] += (estimate["snr_db"] - estimate["true_db"]) ** 2

    def _breakdown(self) -> dict[str, dict[str, float]]:
        sums, leases = self._sums, self._sums["broken_down"]
        data_share = 1 - (sums["control_seconds"] + sums["gap_seconds"]) / (sums["air_seconds"] or 1)
        return {
            side: {stage: total / leases for stage, total in stages.items()}
            | {"control": stages["losses"] / leases * data_share}
            for side, stages in self._stages.items()
            if stages
        }

    def _node_energy(self, name: str) -> NodeEnergy:
        spent = self._energy[name]
        bits = _ratio(self._users[name]["delivered_bits"], spent.total()) if name in self._users else None
        return NodeEnergy(spent["data"], spent["relaying"], spent["control"], bits)

    def _user(self, name: str) -> UserResult:
        totals, primary, on_air = self._users[name], name.startswith("P"), self._sums["on_air"]
        return UserResult(
            name=name,
            leases=totals["leases"],
            promised_rate=_ratio(totals["promised_rate"], totals["leases"]),
            delivered_rate=_ratio(totals["delivered_rate"], totals["leases"]) if on_air else None,
            direct_rate=_ratio(totals["direct_rate"], totals["leases"]) if primary else None,
            delivered_bits=totals["delivered_bits"],
            direct_bits=totals["direct_bits"] if primary and on_air else None,
            goodput_bps=_ratio(totals["delivered_bits"], self._sums["air_seconds"]) or 0.0,
            payments=round(float(totals["payment"]), 9),
            minimum_rate=_ratio(totals["minimum_rate"], totals["leases"]) if on_air else None,
            minimums_kept=totals["kept"] if on_air else None,
            promised_utility=_ratio(totals["promised_rate"] + totals["promised_money"], totals["leases"]),
            realised_utility=_ratio(totals["delivered_rate"] + totals["money"], totals["leases"]) if on_air else None,
            overpaid_leases=totals["overpaid"] if on_air and not primary else None,
            **self._packets[name].figures(),
        )

    def result(self, folder: Path, info: RunInfo) -> RunResult:
        """``info`` is the run's run.json."""
        sums, users = self._sums, tuple(map(self._user, self._users))
        flows, cheats, details = (
            self._flows.results(sums["air_seconds"]),
            self._gains.results(),
            info.get("details", {}),
        )
        metrics = {f"{flow.sender}_{one.name}": one.formula(flow) for flow in flows for one in OF_A_FLOW}
        metrics |= self._metrics.figures(details.get("baselines", {}))
        metrics |= {f"{cheat.name}_{one.name}": one.formula(cheat) for cheat in cheats for one in OF_A_CHEAT}
        named = {_FIELD_NAMES.get(name, name): value for name, value in metrics.items()}
        named |= {"leased_share": named["leased_share"] or 0.0, "lease_violations": sums["lease_violations"]}
        mean_square = _ratio(sums["squared_error"], sums["estimates"])
        cost = sums.get("fairness_cost")
        return RunResult(
            run_dir=folder,
            world=info["world"],
            status=info["status"],
            epochs=sums["epochs"],
            primary_bits=sum(user.delivered_bits for user in users if user.name.startswith("P")),
            secondary_bits=sum(user.delivered_bits for user in users if user.name.startswith("S")),
            direct_bits=sum(user.direct_bits or 0 for user in users),
            unfinished_negotiations=sums["unfinished"],
            control_packets=sums["control_packets"],
            air_seconds=round(float(sums["air_seconds"]), 6),
            wall_seconds=info.get("wall_seconds", 0.0),
            direct_outage=_ratio(sums["direct_outages"], sums["on_air"]),
            estimation_rms_db=None if mean_square is None else math.sqrt(mean_square),
            fairness_cost=None if cost is None else _ratio(cost, cost + sums["primary_utility"]),
            users=users,
            faults=info.get("faults", {}),
            notes=tuple(info.get("notes", ())),
            details=details.copy(),
            equal_energy_db=self._last.get("equal_energy_db"),
            outage_bps=self._last.get("outage_bps"),
            gap_seconds=round(float(sums["gap_seconds"]), 6),
            breakdown=self._breakdown(),
            flows=flows,
            behaviour=cheats,
            energy={name: self._node_energy(name) for name in self._energy},
            events=dict(self._events),
            metrics=metrics,
            **{one.name: named[one.name] for one in fields(RunResult) if one.name in named},
        )


def load_run(path: str | Path) -> RunResult:
    """The result of a stored run, also of one that was cut short."""
    folder, tally = Path(path), Tally()
    info = read_info(folder)
    try:
        census = Census(folder)
        for _, record in census.lines():
            tally.add(record)
        if census.shortfall:
            info["status"] = CUT_SHORT
            info["notes"] = [f"This run {census.shortfall}", *info.get("notes", ())]
        return tally.result(folder, info)
    except (LookupError, TypeError, AttributeError, ArithmeticError) as error:
        raise InputError(f"{folder}: run.json or epochs.jsonl is not as a run wrote it ({error!r})") from None
