"""A run's notes, which explain its disappointments, and the sentence on how it ended."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

from ...estimation import CEILING_DB
from ...matching import LinkSnrs, Market, MarketTerms, why_no_lease
from ...matching.algorithms import is_built_in
from ...nodes.events import Event
from ...nodes.ladder import pinned_rate
from ...nodes.plan import Plan
from ...nodes.receiver import PACKET_CODE
from ...scenario.keys import Scenario
from ..details import RunInfo
from ..events import FaultsCounted
from ..record import EpochRecord, UserRecord, kept_minimum, realised_utility
from .distortion import coarse_converter, distortions, level_dbfs, rounding_loss_db


@dataclass(frozen=True)
class Ending:
    done: int
    planned: int
    cause: str | None
    """As run.json has it. None if nothing went wrong, or the run had no time to say."""

    @classmethod
    def of(cls, info: RunInfo, done: int) -> Self:
        return cls(done, info.get("epochs", done), info.get("cause"))

    @property
    def finished(self) -> bool:
        return self.cause is None and self.done >= self.planned

    def sentence(self, with_cause: bool = True) -> str:
        """
        >>> Ending(3, 20, "KeyboardInterrupt").sentence()
        'The run was stopped by Ctrl-C in epoch 3, with 3 of 20 epochs done.'
        """
        done = f"{self.done:,} of {self.planned:,} epochs done"
        if self.finished:
            return f"The run finished, with {done}."
        when = f"in epoch {self.done:,}, with {done}" if self.done < self.planned else f"at its end, with {done}"
        if self.cause is None:
            return f"The run was cut short {when}."
        if self.cause == KeyboardInterrupt.__name__:
            return f"The run was stopped by Ctrl-C {when}."
        return f"The run failed {when}" + (f": {self.cause.rstrip('.')}." if with_cause else ".")


_MOST_CAUSES = 24
_NUMBER = re.compile(r"[-+]?\d+(\.\d+)?")
_CONTROL_DB = PACKET_CODE.rate_named("qpsk-1/2").threshold_db


class Commentary:
    """``simulated`` is the scenario, where its channel and its radios' faults are what the run really has."""

    def __init__(self, plan: Plan, simulated: Scenario | None = None) -> None:
        self._plan, self._simulated = plan, simulated
        self._modes, self._counts = Counter[str](), Counter[str]()
        # By a cause's words without their numbers: how often it came, and its first case.
        self._causes, self._examples = Counter[str](), dict[str, tuple[str, str]]()
        self._clipped: dict[str, int] = {}
        self._loudest, self._backed_off = ("", -100.0), Counter[str]()
        self._last: EpochRecord | None = None

    def hear(self, event: Event) -> None:
        if isinstance(event, FaultsCounted) and (count := event.faults.get("clipped_received")):
            self._clipped[event.node] = count

    def epoch(self, record: EpochRecord) -> None:
        self._last = record
        self._modes.update(user["mode"] for user in record["primaries"])
        if len(record["leases"]) < min(len(record["primaries"]), len(record["secondaries"])):
            users = (*record["primaries"], *record["secondaries"])
            self._counts["raised"] += any("asked_rate" in user and user["mode"] != "leased" for user in users)
        if pin := pinned_rate(self._plan.phy.code):
            for user in record["primaries"]:
                weak = (snr_db := user.get("slot_snr_db")) is None or snr_db < pin.threshold_db
                self._counts["under the pin"] += user["mode"] == "direct" and weak and bool(user.get("packets_lost"))
        for e in record["estimates"]:
            if e.get("back_off_db"):
                self._backed_off[e["tx"]] = max(self._backed_off[e["tx"]], e["back_off_db"])
            elif e["true_db"] is not None and e["true_db"] > self._loudest[1] and not e["rx"].startswith("SR"):
                self._loudest = f"{e['tx']}-{e['rx']}", e["true_db"]
        for lease in record["leases"]:
            primary, secondary = record["primaries"][lease["primary"]], record["secondaries"][lease["secondary"]]
            if "delivered_bits" in primary:
                self._lease(record, {f"PT{lease['primary']}": primary, f"ST{lease['secondary']}": secondary})

    def _lease(self, record: EpochRecord, users: dict[str, UserRecord]) -> None:
        for name, user in users.items():
            self._counts["overpaid"] += name.startswith("ST") and realised_utility(record, user) < 0
            if why := user.get("shortfall"):
                self._causes[kind := _NUMBER.sub("", why)] += 1
                self._examples.setdefault(kind, (f"{name} in epoch {record['epoch']}", why))
        if not any("shortfall" in user for user in users.values()):
            did = [user["behaviour"] for user in users.values() if "behaviour" in user]
            cheated = any(one["withheld_frames"] or one["report_bias_db"] > 0 for one in did)
            primary, secondary = map(kept_minimum, users.values())
            self._counts["cheated" if cheated and not primary else "broken"] += not (primary and secondary)

    def sentences(self, failed: bool) -> Iterator[str]:
        yield from self._converters()
        for kind, count in self._causes.most_common(_MOST_CAUSES):
            (case, why), others = self._examples[kind], f", and {count - 1:,} more like it," * (count > 1)
            yield f"{case}{others} got under half of what its lease's rate predicts: {why}."
        if others := sum(count for _, count in self._causes.most_common()[_MOST_CAUSES:]):
            yield f"{others:,} more fell as short; each has its cause under the key shortfall in epochs.jsonl."
        yield from self._promises()
        yield from self._pins()
        if self._last and not self._modes["leased"] and not failed:
            yield f"Nothing was leased. What follows is of epoch {self._last['epoch']}."
            yield from (event["text"] for event in self._last.get("events", []))
            yield from self._why_no_lease(self._last) or ["The algorithm chose no contract."]
        if self._counts["raised"]:
            yield (
                f"In {self._counts['raised']:,} of the epochs a node asked for more than its minimum rate, to rule out "
                "contracts that promise it nothing or whose slot is too short. Stronger links or more frame.symbols "
                "would allow them."
            )

    def _converters(self) -> Iterator[str]:
        for name, most_db in self._backed_off.items():
            yield f"{name} overdrove its receiver, so it sent its own data up to {most_db} dB weaker."
        for radio, count in self._clipped.items():
            yield f"{radio} clipped {count:,} received samples; lower its rx_gain_db, or add attenuation."
        if scenario := self._simulated:
            if rounding_loss_db(scenario) >= 1:
                yield f"{coarse_converter(scenario)}."
            link, snr_db = self._loudest
            if snr_db > CEILING_DB and (level := level_dbfs(scenario, snr_db)) > -3:
                yield f"{link} reached {level:+.0f} dBFS and clips, so it gets a slow rate; lower channel.noise_dbfs."

    def _promises(self) -> Iterator[str]:
        leases, broken, overpaid = self._modes["leased"], self._counts["broken"], self._counts["overpaid"]
        if cheated := self._counts["cheated"]:
            yield f"In {cheated:,} of {leases:,} leases a primary missed its minimum while its relay cheated."
        if overpaid:
            yield f"In {overpaid:,} of {leases:,} leases the secondary got less than it paid for."
        if self._plan.market.terms.pins_leases:
            if broken:
                yield f"A minimum was broken in {broken:,} of {leases:,} leases; a pinned lease holds all the same."
        elif (broken or overpaid > self._causes.total()) and self._plan.market.terms.rates != "modem":
            rates = "Shannon rates" if self._plan.market.terms.rates == "shannon" else "Your rate model's rates"
            lost = f", and broke a minimum in {broken:,} of {leases:,} leases" * bool(broken)
            yield f'{rates} promise more than the modem delivers{lost}; market.rates = "modem" keeps the minimums.'
        elif broken and self._plan.phy.predicts:
            yield f"A minimum was broken in {broken:,} of {leases:,} leases; where links vary, a promise is an average."
        elif broken:
            yield f"Lost packets broke a minimum in {broken:,} of {leases:,} leases; see modem.margin_db."

    def _pins(self) -> Iterator[str]:
        terms, pin = self._plan.market.terms, pinned_rate(self._plan.phy.code)
        if terms.leases and not self._plan.market.traits.pins_leases and is_built_in(terms.algorithm):
            yield f'market.leases was not used: market.algorithm is "{terms.algorithm}", not "fixed".'
        if pin and (weak := self._counts["under the pin"]):
            yield (
                f'modem.rate = "{pin.name}" needs about {pin.threshold_db:g} dB. In {weak:,} of '
                f"{self._modes['direct']:,} primary-epochs sent directly, the slots had less and lost packets."
            )

    def _why_no_lease(self, last: EpochRecord) -> Sequence[str]:
        plan = self._plan
        if plan.market.traits.pins_leases:
            if plan.market.terms.leases:
                return [f"No primary of market.leases kept time and sent its commit: {self._control_fault()}."]
            return ["market.leases is empty."]
        if plan.secondaries and not self._modes["direct"] + self._modes["unmatched"]:
            return [f"No primary heard both the beacon and its receiver's report: {self._control_fault()}."]
        if plan.secondaries and not last["finished"]:
            return [f"The negotiation did not finish in {last['rounds']} rounds: see control.max_rounds."]
        terms = MarketTerms.model_validate(last["market"])
        return why_no_lease(
            Market.from_snr(LinkSnrs.from_json(last["snr_db"]), terms, plan.market.rates, last["waited"])
        )

    def _control_fault(self) -> str:
        scenario = self._simulated
        if scenario is None:
            return "look at the radios' gains and cables with the command doctor, and at control.extra_loss"
        for one in self._last.get("events", []) if self._last else ():
            if one.get("band") == self._plan.control_band:
                return f"{one['who']} sent on the control band"
            if one["kind"] == "away" and one["who"].startswith("P"):
                return f"{one['who']} was away"
        causes = distortions(scenario, [("the control band", scenario.control.snr_db)], _CONTROL_DB)
        if not causes and rounding_loss_db(scenario) >= 10:
            causes = [coarse_converter(scenario)]
        if scenario.control.extra_loss >= 0.5:
            causes.insert(0, f"control.extra_loss = {scenario.control.extra_loss:g} drops packets")
        return (
            "; also ".join(causes)
            or f"the control band is too weak; raise control.snr_db from {scenario.control.snr_db:g}"
        )
