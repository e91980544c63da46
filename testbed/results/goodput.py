"""Sums up what a run delivered in bits a second, beside its baselines, and where its leases' rates went."""

from collections import defaultdict
from typing import TypedDict, cast

from .details import BaselineDetails
from .record import EpochRecord

_SIDES = ("primaries", "secondaries")


class GoodputFigures(TypedDict, total=False):
    """Fields of a ``RunResult``. A run that sent nothing has none, and one stored without baselines lacks those."""

    primary_goodput_bps: float
    secondary_goodput_bps: float
    alone_goodput_bps: float
    equal_energy_goodput_bps: float
    equal_energy_db: float
    outage_bps: float
    rate_outage: float
    alone_rate_outage: float
    equal_energy_rate_outage: float
    alone_outage: float
    equal_energy_outage: float
    primary_loss: float | None
    secondary_loss: float | None
    gap_seconds: float
    breakdown: dict[str, dict[str, float]]


class GoodputTally:
    def __init__(self) -> None:
        self._sums = defaultdict[str, float](float)
        self._stages = {side: defaultdict[str, float](float) for side in _SIDES}
        self._primaries = defaultdict[str, defaultdict[str, float]](lambda: defaultdict(float))
        """Sums over their epochs: in this run, and in each baseline."""
        self._leases = 0
        self._stated: GoodputFigures = {}

    def add(self, record: EpochRecord) -> None:
        sums = self._sums
        for key in ("air_seconds", "control_seconds", "gap_seconds"):
            sums[key] += record.get(key, 0.0)
        for side in _SIDES:
            for user in record[side]:
                sums[f"{side} sent"] += user.get("sent_bits", 0)
                sums[f"{side} delivered"] += user.get("delivered_bits", 0)
                if "breakdown" in user:
                    self._leases += side == "primaries"
                    for stage, rate in (*user["breakdown"].items(), ("losses", user["delivered_rate"])):
                        self._stages[side][stage] += cast(float, rate)
        if "outage_bps" in record:
            self._stated["outage_bps"] = least_bps = record["outage_bps"]
            self._count("leasing", record, "delivered_bits", record["air_seconds"], least_bps)
            if "alone_seconds" in record:
                self._count("alone", record, "alone_bits", record["alone_seconds"], least_bps)
            if "equal_energy_db" in record:
                self._stated["equal_energy_db"] = record["equal_energy_db"]
                self._count("equal_energy", record, "equal_energy_bits", record["alone_seconds"], least_bps)

    def _count(self, name: str, record: EpochRecord, key: str, seconds: float, least_bps: float) -> None:
        sums, each = self._primaries[name], [cast(int, user.get(key)) for user in record["primaries"]]
        sums["seconds"] += seconds
        sums["bits"] += sum(each)
        sums["epochs"] += len(each)
        sums["outages"] += sum(bits < least_bps * seconds for bits in each)
        sums["empty"] += each.count(0)

    def figures(self, baselines: BaselineDetails) -> GoodputFigures:
        sums, air_s = self._sums, self._sums["air_seconds"]
        if not air_s:
            return {}
        data_share = 1 - (sums["control_seconds"] + sums["gap_seconds"]) / air_s
        figures: GoodputFigures = {
            "primary_goodput_bps": sums["primaries delivered"] / air_s,
            "secondary_goodput_bps": sums["secondaries delivered"] / air_s,
            "primary_loss": self._loss("primaries"),
            "secondary_loss": self._loss("secondaries"),
            "gap_seconds": round(sums["gap_seconds"], 6),
            "breakdown": {
                side: {stage: total / self._leases for stage, total in stages.items()}
                | {"control": stages["losses"] / self._leases * data_share}
                for side, stages in self._stages.items()
                if stages
            },
        }
        if epochs := (leasing := self._primaries["leasing"])["epochs"]:
            figures |= self._stated
            figures["rate_outage"] = leasing["outages"] / epochs
            for name in ("alone", "equal_energy"):
                # One that lacks some of the run's epochs has met other fades.
                if (one := self._primaries[name])["epochs"] == epochs and f"no_{name}" not in baselines:
                    values = one["bits"] / one["seconds"], one["outages"] / epochs, one["empty"] / epochs
                    keys = (f"{name}_{key}" for key in ("goodput_bps", "rate_outage", "outage"))
                    figures |= cast(GoodputFigures, dict(zip(keys, values, strict=True)))
        return figures

    def _loss(self, side: str) -> float | None:
        sent = self._sums[f"{side} sent"]
        return max(1 - self._sums[f"{side} delivered"] / sent, 0.0) if sent else None
