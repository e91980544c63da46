"""Sums up what a run delivered in bits a second, beside its baselines, and where its leases' rates went."""

from collections import defaultdict
from typing import TypedDict, cast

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
    equal_energy_outage: float
    primary_loss: float | None
    secondary_loss: float | None
    gap_seconds: float
    breakdown: dict[str, dict[str, float]]


class GoodputTally:
    def __init__(self) -> None:
        self._sums = defaultdict[str, float](float)
        self._stages = {side: defaultdict[str, float](float) for side in _SIDES}
        self._leases = 0
        self._stated: GoodputFigures = {}

    def add(self, record: EpochRecord) -> None:
        sums = self._sums
        for key in ("air_seconds", "control_seconds", "gap_seconds", "alone_seconds"):
            sums[key] += record.get(key, 0.0)
        for side in _SIDES:
            for user in record[side]:
                sums[f"{side} sent"] += user.get("sent_bits", 0)
                sums[f"{side} delivered"] += user.get("delivered_bits", 0)
                if "breakdown" in user:
                    self._leases += side == "primaries"
                    for stage, rate in (*user["breakdown"].items(), ("losses", user["delivered_rate"])):
                        self._stages[side][stage] += cast(float, rate)
        if "alone_seconds" in record:
            self._stated = {"outage_bps": record["outage_bps"], "equal_energy_db": record["equal_energy_db"]}
            least, least_alone = (record["outage_bps"] * record[key] for key in ("air_seconds", "alone_seconds"))
            for user in record["primaries"]:
                sums["judged"] += 1
                sums["outages"] += user["delivered_bits"] < least
                sums["equal_energy_bits none"] += not user["equal_energy_bits"]
                for key in ("alone_bits", "equal_energy_bits"):
                    sums[key] += user[key]
                    sums[f"{key} outages"] += user[key] < least_alone

    def figures(self) -> GoodputFigures:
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
        if judged := sums["judged"]:
            figures |= self._stated
            figures |= {
                "alone_goodput_bps": sums["alone_bits"] / sums["alone_seconds"],
                "equal_energy_goodput_bps": sums["equal_energy_bits"] / sums["alone_seconds"],
                "rate_outage": sums["outages"] / judged,
                "alone_rate_outage": sums["alone_bits outages"] / judged,
                "equal_energy_rate_outage": sums["equal_energy_bits outages"] / judged,
                "equal_energy_outage": sums["equal_energy_bits none"] / judged,
            }
        return figures

    def _loss(self, side: str) -> float | None:
        sent = self._sums[f"{side} sent"]
        return max(1 - self._sums[f"{side} delivered"] / sent, 0.0) if sent else None
