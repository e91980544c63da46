"""Sums up what each selfish secondary gained, and what its primaries lost."""

from collections import defaultdict
from dataclasses import dataclass

from .record import EpochRecord, money_worth, realised_utility


@dataclass(frozen=True, kw_only=True)
class BehaviourResult:
    """A selfish ST's run. The reference is honesty in each epoch as it came, so nobody's reaction is in it."""

    name: str
    leases: int
    frames: int
    """Those that it was to relay."""
    withheld_frames: int
    """Those of them that it left out. That saves energy, which no utility counts."""
    unpaid: float
    """The money that it owed and kept."""
    unpaid_gain: float
    """That money's worth to it, as utility an epoch."""
    report_gain: float | None
    """Promised utility an epoch, over what true reports would have got it. None with a user's algorithm."""
    primary_loss: float | None
    """The share of what primaries sent through it that did not arrive."""
    utility: float
    """Its realised utility an epoch. Between two runs, it has the others' reactions in it too."""
    biased_epochs: int = 0
    """Those in which it reported false SNRs."""


class GainTally:
    def __init__(self) -> None:
        self._epochs = 0
        self._sums = defaultdict[str, defaultdict[str, float]](lambda: defaultdict(float))

    def add(self, record: EpochRecord) -> None:
        self._epochs += 1
        for s, user in enumerate(record["secondaries"]):
            if "behaviour" not in user:
                continue
            sums, did = self._sums[f"ST{s}"], user["behaviour"]
            sums["biased"] += bool(did["report_bias_db"])
            sums["frames"] += did["frames"]
            sums["withheld"] += did["withheld_frames"]
            sums["report_gain"] += did["report_gain"] or 0.0
            sums["unknown"] += did["report_gain"] is None
            if user["mode"] == "leased":
                primary = record["primaries"][user["primary"]]
                sums["leases"] += 1
                sums["utility"] += realised_utility(record, user)
                sums["unpaid"] += user["unpaid"]
                sums["unpaid_gain"] -= money_worth(record, user, "unpaid")
                sums["sent"] += primary["sent_bits"]
                sums["delivered"] += primary["delivered_bits"]

    def results(self) -> tuple[BehaviourResult, ...]:
        return tuple(
            BehaviourResult(
                name=name,
                biased_epochs=int(sums["biased"]),
                leases=int(sums["leases"]),
                frames=int(sums["frames"]),
                withheld_frames=int(sums["withheld"]),
                unpaid=round(sums["unpaid"], 9),
                unpaid_gain=sums["unpaid_gain"] / self._epochs,
                report_gain=None if sums["unknown"] else sums["report_gain"] / self._epochs,
                primary_loss=max(1 - sums["delivered"] / sums["sent"], 0.0) if sums["sent"] else None,
                utility=sums["utility"] / self._epochs,
            )
            for name, sums in self._sums.items()
        )
