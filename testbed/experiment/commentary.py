"""The listener that explains a run's disappointments."""

from collections import Counter
from collections.abc import Iterator, Sequence

from ...matching import LinkSnrs, Market, why_no_lease
from ..protocol.events import Event
from ..protocol.plan import Plan
from ..results.record import EpochRecord


class Commentary:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._modes, self._cramped = Counter[str](), 0
        self._last: EpochRecord | None = None

    def hear(self, event: Event) -> None:
        """The records tell enough."""

    def epoch(self, record: EpochRecord) -> None:
        self._last = record
        self._modes.update(user["mode"] for user in record["primaries"])
        self._cramped += sum(
            user.get("served", False) and user.get("rate", "") is None for user in record["secondaries"]
        )

    def sentences(self, failed: bool) -> Iterator[str]:
        if self._cramped:
            yield (
                f"In {self._cramped} leases the secondary's share was too short for a packet at its SNR; "
                'raise frame.symbols or market.secondary_min_rate, or set market.rates = "modem".'
            )
        if self._last and not self._modes["leased"] and not failed:
            yield f"Nothing was leased. In epoch {self._last['epoch']}:"
            yield from self._why_no_lease(self._last) or ["The algorithm chose no contract."]

    def _why_no_lease(self, last: EpochRecord) -> Sequence[str]:
        plan = self._plan
        if plan.secondaries and not self._modes["direct"] + self._modes["unmatched"]:
            return [
                "No primary heard both the beacon and its receiver's report. Look at the control band: "
                "control.snr_db, control.extra_loss, and the radios' gains."
            ]
        if plan.secondaries and not last["finished"]:
            return [f"The negotiation did not finish in {last['rounds']} rounds: see control.max_rounds."]
        return why_no_lease(Market.from_snr(LinkSnrs.from_json(last["snr_db"]), plan.terms, plan.rates, last["waited"]))
