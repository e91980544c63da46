"""Sums a run's epochs up, in memory that does not grow with their number."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, cast

from ..errors import InputError
from . import tables
from .details import RunInfo
from .flows import FlowResult, FlowTally
from .gains import BehaviourResult, GainTally
from .goodput import GoodputTally
from .packets import PacketTally
from .record import EpochRecord, UserRecord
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
    """Sent and never delivered."""
    evm_db: float | None = None
    """The root mean square of its epochs' EVMs; None if its receiver found no slot."""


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
    details: dict[str, Any]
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
    breakdown: dict[str, dict[str, float]] = field(default_factory=dict)
    flows: tuple[FlowResult, ...] = ()
    behaviour: tuple[BehaviourResult, ...] = ()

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


def _ratio(part: float, whole: float) -> float | None:
    return part / whole if whole else None


def kept_minimum(user: UserRecord) -> bool:
    return user["delivered_bits"] > 0 and user["delivered_rate"] >= user["minimum_rate"]


def _money(record: EpochRecord, user: UserRecord, part: Literal["payment", "unpaid"] = "payment") -> float:
    """What a lease's payment, or what was left unpaid, is worth to this side, as a rate."""
    key, sign = ("secondary_money_weight", -1) if "primary" in user else ("primary_money_weight", 1)
    return sign * cast(float, record["market"][key]) * user.get(part, 0.0)


def realised_utility(record: EpochRecord, user: UserRecord) -> float:
    return round(user["delivered_rate"] + _money(record, user), 9)


def _add_lease(totals: defaultdict[str, Any], record: EpochRecord, user: UserRecord) -> None:
    totals["leases"] += 1
    totals["money"] += _money(record, user)
    totals["promised_money"] += _money(record, user) + _money(record, user, "unpaid")
    for key in ("promised_rate", "delivered_rate", "direct_rate", "minimum_rate", "payment"):
        totals[key] += user.get(key, 0)
    if "delivered_rate" in user:
        totals["kept"] += kept_minimum(user)
        totals["overpaid"] += realised_utility(record, user) < 0


class Tally:
    def __init__(self) -> None:
        self._sums: defaultdict[str, Any] = defaultdict(int)
        self._users: defaultdict[str, defaultdict[str, Any]] = defaultdict(lambda: defaultdict(int))
        self._modes: Counter[str] = Counter()
        self._goodput = GoodputTally()
        self._flows = FlowTally()
        self._packets = defaultdict[str, PacketTally](PacketTally)
        self._gains = GainTally()

    def add(self, record: EpochRecord) -> None:
        sums = self._sums
        self._goodput.add(record)
        self._flows.add(record)
        self._gains.add(record)
        sums["epochs"] += 1
        sums["unfinished"] += not record["finished"]
        for key in ("control_packets", "lease_violations", "air_seconds", "control_seconds"):
            sums[key] += record[key]
        for key in ("primary_utility", "central_utility", "fairness_cost"):
            if key in record:
                sums[key] += record[key]
        for side, prefix in _SIDES:
            for index, user in enumerate(record[side]):
                totals = self._users[f"{prefix}{index}"]
                totals["delivered_bits"] += user.get("delivered_bits", 0)
                self._packets[f"{prefix}{index}"].add(user)
                totals["direct_bits"] += user.get("direct_bits", 0)
                if user["mode"] == "leased":
                    _add_lease(totals, record, user)
        for user in record["primaries"]:
            self._modes[user["mode"]] += 1
            if "delivered_bits" not in user:
                continue
            sums["on_air"] += 1
            sums["outages"] += not user["delivered_bits"]
            sums["direct_outages"] += not user["direct_bits"]
            if user["mode"] == "leased":
                both = (user, record["secondaries"][user["secondary"]])
                sums["kept"] += all(map(kept_minimum, both))
        for estimate in record["estimates"]:
            if estimate["bound"] is None and estimate["true_db"] is not None and estimate["snr_db"] is not None:
                sums["estimates"] += 1
                sums["squared_error"] += (estimate["snr_db"] - estimate["true_db"]) ** 2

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
        primary_epochs = max(self._modes.total(), 1)
        mean_square = _ratio(sums["squared_error"], sums["estimates"])
        cost = sums.get("fairness_cost")
        return RunResult(
            run_dir=folder,
            world=info["world"],
            status=info["status"],
            epochs=sums["epochs"],
            leased_share=self._modes["leased"] / primary_epochs,
            primary_bits=sum(user.delivered_bits for user in users if user.name.startswith("P")),
            secondary_bits=sum(user.delivered_bits for user in users if user.name.startswith("S")),
            direct_bits=sum(user.direct_bits or 0 for user in users),
            unfinished_negotiations=sums["unfinished"],
            control_packets=sums["control_packets"],
            lease_violations=sums["lease_violations"],
            air_seconds=round(float(sums["air_seconds"]), 6),
            wall_seconds=info.get("wall_seconds", 0.0),
            utility_share=_ratio(sums["primary_utility"], sums["central_utility"]),
            outage=_ratio(sums["outages"], sums["on_air"]),
            direct_outage=_ratio(sums["direct_outages"], sums["on_air"]),
            minimums_kept=_ratio(sums["kept"], self._modes["leased"]) if sums["on_air"] else None,
            control_overhead=_ratio(sums["control_seconds"], sums["air_seconds"]),
            estimation_rms_db=None if mean_square is None else math.sqrt(mean_square),
            fairness_cost=None if cost is None else _ratio(cost, cost + sums["primary_utility"]),
            users=users,
            faults=info.get("faults", {}),
            notes=tuple(info.get("notes", ())),
            details=dict(info.get("details", {})),
            flows=self._flows.results(),
            behaviour=self._gains.results(),
            **self._goodput.figures(info.get("details", {}).get("baselines", {})),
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
