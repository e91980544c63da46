"""What matching alone made of one market."""

from dataclasses import dataclass
from typing import Any

from ..matching import Lease, Market, Outcome, why_no_lease
from ..matching.algorithms import traits_of
from ..matching.market import lease_json


@dataclass(frozen=True)
class Match:
    """One market and its outcome.

    ``blocking_pairs`` gives a contract for each, and is None for ``central``. With fairness on,
    ``fairness_cost`` is the primaries' utility without it, less their utility with it.
    """

    origin: str
    algorithm: str
    market: Market
    outcome: Outcome
    blocking_pairs: tuple[Lease, ...] | None
    fairness_cost: float | None
    explained: bool = False

    def to_json(self) -> dict[str, Any]:
        """The line that ``relaylab match --json`` prints for this market."""
        outcome = self.outcome
        result: dict[str, Any] = {
            "leases": [lease_json(lease, self.market.way(lease)) for lease in outcome.leases],
            "primary_utility": round(outcome.primary_utility, 9),
            "offers": outcome.offers,
            "blocking_pairs": None if self.blocking_pairs is None else len(self.blocking_pairs),
        }
        if self.fairness_cost is not None:
            result["fairness_cost"] = round(self.fairness_cost, 9)
        if self.explained:
            result["steps"] = [
                {"from": sender._asdict(), "to": recipient._asdict()} | content
                for sender, recipient, content in outcome.steps
            ]
            result["blocking_contracts"] = [lease.to_json() for lease in self.blocking_pairs or ()]
            result["why_no_lease"] = [] if traits_of(self.algorithm).pins_leases else why_no_lease(self.market)
        return result
