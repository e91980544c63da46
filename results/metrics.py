"""The table of metrics. A row puts one into a run's summary, into sweeps and comparisons, and on their pages."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from operator import add
from typing import Any, Generic, Literal, NamedTuple, TypeVar, get_args

import numpy as np

from ..matching import BatchOutcome
from ..matching.terms import Floats
from ..nodes.events import Use
from .cheats import BehaviourResult
from .details import BaselineDetails
from .flows import FlowResult
from .record import EpochRecord, kept_minimum

HIGHER, LOWER, NEITHER = 1, -1, 0
RATE, _EPOCHS, _OFFERED = "T × bit/symbol", "share of primary-epochs", "share of what was offered"

Metrics = dict[str, float | None]
Ratio = tuple[float, float] | None
"""An epoch's parts of a run's figure, which is the sum of the first over that of the second. None: it is unknown."""
_Input = TypeVar("_Input")


@dataclass(frozen=True)
class Metric(Generic[_Input]):
    """``baselines`` name the same figure without secondaries, and at equal energy."""

    name: str
    words: str
    unit: str
    better: int
    formula: Callable[[_Input], Any]
    baselines: tuple[str, ...] = ()
    charted: bool = True
    """Whether a sweep's page has a chart of it, beside its table."""
    join: Callable[[float, float], float] = add
    """How the parts of two epochs are put together."""

    @property
    def share(self) -> bool:
        """Whether it lies between 0 and 1."""
        return self.unit.startswith("share of") or self.unit.endswith("index")

    @property
    def is_total(self) -> bool:
        return self.unit == "count per run"

    @property
    def title(self) -> str:
        return self.words[0].upper() + self.words[1:]

    @property
    def heading(self) -> str:
        """For a verdict, whose numbers are plain shares."""
        return f"{self.title}, as a {self.unit}" if self.unit.startswith("share of") else self.title

    @property
    def label(self) -> str:
        return f"{self.words} ({self.unit})" if self.unit else self.words

    @property
    def suffix(self) -> str:
        """What follows a number in a sentence."""
        return f" {self.unit.removeprefix('count ')}" if self.unit and not self.share else ""


def _both(stem: str) -> tuple[str, str]:
    return f"alone_{stem}", f"equal_energy_{stem}"


def _baselines(stem: str, words: str, unit: str, formula: Callable[..., Any]) -> list[Metric[Any]]:
    """The two rows that ``_both`` names. ``formula`` is told which ``baseline`` is wanted."""
    return [
        Metric(f"{name}_{stem}", f"{words} {how}", unit, NEITHER, partial(formula, baseline=name), charted=False)
        for name, how in (("alone", "alone"), ("equal_energy", "alone at equal energy"))
    ]


def _carried(record: EpochRecord, baseline: str = "delivered") -> tuple[list[int], float] | None:
    """Each primary's bits, and the seconds that they took."""
    bits: list[Any] = [user.get(f"{baseline}_bits") for user in record["primaries"]]
    seconds = record.get("air_seconds" if baseline == "delivered" else "alone_seconds")
    return None if None in bits or seconds is None else (bits, seconds)


def _goodput(record: EpochRecord, baseline: str = "delivered") -> Ratio:
    return (carried := _carried(record, baseline)) and (sum(carried[0]), carried[1])


def _nothing_carried(record: EpochRecord, baseline: str = "delivered") -> Ratio:
    return (carried := _carried(record, baseline)) and (carried[0].count(0), len(carried[0]))


def _outage(record: EpochRecord, baseline: str = "delivered") -> Ratio:
    if not (carried := _carried(record, baseline)) or "outage_bps" not in record:
        return None
    return sum(bits < record["outage_bps"] * carried[1] for bits in carried[0]), len(carried[0])


def _total(record: EpochRecord, side: Literal["primaries", "secondaries"], key: str = "delivered_bits") -> int:
    return sum(user.get(key, 0) for user in record[side])


def _loss(record: EpochRecord, side: Literal["primaries", "secondaries"]) -> Ratio:
    lost = (user.get("lost_bits", user.get("sent_bits", 0) - user.get("delivered_bits", 0)) for user in record[side])
    return sum(lost), _total(record, side, "sent_bits")


def _retries(record: EpochRecord) -> Ratio:
    users = record["primaries"] + record["secondaries"]
    return sum(user.get("retries", 0) for user in users), sum(user.get("packets_sent", 0) for user in users)


def _leased(record: EpochRecord) -> Ratio:
    return sum(user["mode"] == "leased" for user in record["primaries"]), len(record["primaries"])


def _kept(record: EpochRecord) -> Ratio:
    leased = [user for user in record["primaries"] if user["mode"] == "leased"]
    return sum(kept_minimum(p) and kept_minimum(record["secondaries"][p["secondary"]]) for p in leased), len(leased)


def _longest_gap(record: EpochRecord) -> Ratio:
    gaps = [user["longest_gap_s"] for user in record["primaries"] if "longest_gap_s" in user]
    return max(gaps, default=0.0), bool(gaps)


def _spent(record: EpochRecord, *uses: Use) -> float:
    return sum(node[use] for node in record.get("energy", {}).values() for use in uses)


def _power(use: Use, record: EpochRecord) -> Ratio:
    return (_spent(record, use), record["air_seconds"]) if "energy" in record else None


def _efficiency(uses: tuple[Use, ...], record: EpochRecord) -> Ratio:
    return _total(record, "primaries") + _total(record, "secondaries"), _spent(record, *uses)


class Markets(NamedTuple):
    """A run at model level. ``rates`` are the primaries', as [market, primary]: "leasing", and each baseline's."""

    outcome: BatchOutcome
    rates: dict[str, Floats]
    outage_rate: float
    best_utility: float
    secondaries: int


def _rate(run: Markets, baseline: str = "leasing") -> float | None:
    return run.rates[baseline].sum(axis=1).mean() if baseline in run.rates else None


def _gain_at_equal_energy(run: Markets) -> float | None:
    return run.rates["leasing"].sum() / alone if (alone := np.sum(run.rates.get("equal_energy", 0))) else None


def _promised_outage(run: Markets, baseline: str = "leasing") -> float | None:
    return (run.rates[baseline] < run.outage_rate).mean() if baseline in run.rates else None


def _instability(run: Markets) -> float | None:
    return None if (pairs := run.outcome.blocking_pairs) is None else float(pairs.any(axis=1).mean())


def _evenness(run: Markets) -> float | None:
    served = np.bincount(run.outcome.secondary[run.outcome.secondary >= 0])
    return served.sum() ** 2 / (run.secondaries * (served**2).sum()) if served.any() else None


# fmt: off
OF_EPOCHS: list[Metric[EpochRecord]] = [
    Metric("primary_goodput_bps", "primaries' goodput", "bit/s", HIGHER, _goodput, _both("goodput_bps")),
    Metric("secondary_goodput_bps", "secondaries' goodput", "bit/s", HIGHER,
           lambda record: (_total(record, "secondaries"), record["air_seconds"])),
    Metric("leased_share", "leases", _EPOCHS, NEITHER, _leased),
    Metric("nothing_carried", "nothing carried", _EPOCHS, LOWER, _nothing_carried, _both("nothing_carried")),
    Metric("control_overhead", "control overhead", "share of air time", LOWER,
           lambda record: (record["control_seconds"], record["air_seconds"]), charted=False),
    Metric("negotiation_seconds", "negotiation time", "s per epoch", LOWER,
           lambda record: (record.get("negotiation_seconds", 0.0), 1)),
    Metric("utility_share", "utility", "share of the central optimum", HIGHER,
           lambda record: (record["primary_utility"], record["central_utility"])),
    Metric("minimums_kept", "both minimums kept", "share of leases", HIGHER, _kept, charted=False),
    Metric("rate_outage", "outage", _EPOCHS, LOWER, _outage, _both("rate_outage")),
    Metric("primary_loss", "primaries' bits lost", "share of bits sent", LOWER,
           lambda record: _loss(record, "primaries"), charted=False),
    Metric("secondary_loss", "secondaries' bits lost", "share of bits sent", LOWER,
           lambda record: _loss(record, "secondaries"), charted=False),
    Metric("retries_per_packet", "retries for each packet", "", LOWER, _retries, charted=False),
    *_baselines("goodput_bps", "goodput", "bit/s", _goodput),
    *_baselines("nothing_carried", "nothing carried", _EPOCHS, _nothing_carried),
    *_baselines("rate_outage", "outage", _EPOCHS, _outage),
    Metric("unfinished_share", "unfinished negotiations", "share of epochs", LOWER,
           lambda record: (not record["finished"], 1), charted=False),
    Metric("longest_gap_s", "longest gap in a primary's data", "s", LOWER, _longest_gap, charted=False, join=max),
    *(Metric(f"{use}_power", f"mean power on {use}", "PTs' powers", LOWER, partial(_power, use), charted=False)
      for use in get_args(Use)),
    Metric("bits_per_energy", "bits for each unit of energy", "", HIGHER, partial(_efficiency, get_args(Use)),
           charted=False),
    Metric("bits_per_data_energy", "bits for each unit of energy on data and relaying", "", HIGHER,
           partial(_efficiency, ("data", "relaying")), charted=False),
    Metric("lease_violations", "lease violations", "count per run", LOWER,
           lambda record: (record["lease_violations"], 1), charted=False),
]
"""Of a run on the air. Each formula gives a ``Ratio``. Overviews show the first few."""

OF_MARKETS: list[Metric[Markets]] = [
    Metric("primary_utility", "primaries' utility", RATE, HIGHER,
           lambda run: run.outcome.primary_utility.sum(axis=1).mean()),
    Metric("utility_share", "utility", "share of the central optimum", HIGHER,
           lambda run: run.outcome.primary_utility.sum() / run.best_utility if run.best_utility else None),
    Metric("leased_share", "leases", _EPOCHS, NEITHER, lambda run: (run.outcome.secondary >= 0).mean()),
    Metric("primary_rate", "primaries' rate", RATE, HIGHER, _rate, _both("rate")),
    Metric("secondary_rate", "secondaries' rate", RATE, HIGHER,
           lambda run: run.outcome.secondary_rate.sum(axis=1).mean()),
    Metric("gain_at_equal_energy", "primaries' rate over theirs alone at equal energy", "", HIGHER,
           _gain_at_equal_energy),
    *_baselines("rate", "rate", RATE, _rate),
    Metric("promised_outage", "promised outage", _EPOCHS, LOWER, _promised_outage, _both("promised_outage")),
    *_baselines("promised_outage", "promised outage", _EPOCHS, _promised_outage),
    Metric("offers", "PTs' messages", "count per market", LOWER,
           lambda run: None if run.outcome.offers is None else run.outcome.offers.sum(axis=1).mean()),
    Metric("unstable_share", "instability", "share of markets", LOWER, _instability, charted=False),
    Metric("jain_index", "evenness of leases", "Jain's index", HIGHER, _evenness, charted=False),
]

OF_A_FLOW: list[Metric[FlowResult]] = [
    Metric("delay_median_s", "median delay", "s", LOWER, lambda flow: flow.delay_median_s),
    Metric("delay_p95_s", "95th percentile of delay", "s", LOWER, lambda flow: flow.delay_p95_s),
    Metric("on_time_share", "items on time", _OFFERED, HIGHER, lambda flow: flow.on_time_share),
    Metric("dropped_share", "items dropped from the queue", _OFFERED, LOWER, lambda flow: flow.share(flow.dropped)),
    Metric("lost_share", "items lost on the air", _OFFERED, LOWER, lambda flow: flow.share(flow.lost)),
    Metric("jitter_s", "jitter", "s", LOWER, lambda flow: flow.jitter_s),
    Metric("delay_worst_s", "worst delay", "s", LOWER, lambda flow: flow.delay_worst_s, charted=False),
    Metric("queued_share", "queue at the end", _OFFERED, LOWER, lambda flow: flow.share(flow.queued), charted=False),
    Metric("delivered_bps", "own data delivered", "bit/s", HIGHER, lambda flow: flow.delivered_bps, charted=False),
]
"""Each is named after its sender, as PT0_jitter_s. A delay misleads without the share that never came."""

OF_A_CHEAT: list[Metric[BehaviourResult]] = [
    Metric("utility", "realised utility an epoch", RATE, HIGHER, lambda cheat: cheat.utility),
    Metric("unpaid_gain", "gain an epoch by not paying", RATE, NEITHER, lambda cheat: cheat.unpaid_gain, charted=False),
    Metric("report_gain", "promised gain an epoch by false reports", RATE, NEITHER,
           lambda cheat: cheat.report_gain, charted=False),
]
# fmt: on

_BY_NAME: dict[str, Metric[Any]] = {metric.name: metric for metric in (*OF_MARKETS, *OF_EPOCHS)}
_BY_NODE: dict[str, Metric[Any]] = {metric.name: metric for metric in (*OF_A_FLOW, *OF_A_CHEAT)}
BASELINES = {name for metric in _BY_NAME.values() for name in metric.baselines}
# An epoch in which nothing was sent has only those that markets have too.
_MODELLED = {metric.name for metric in OF_MARKETS}


class MetricSums:
    """Over a run's epochs, in memory that does not grow with their number."""

    def __init__(self) -> None:
        self._sums: dict[str, Ratio] = {metric.name: (0, 0) for metric in OF_EPOCHS}

    def add(self, record: EpochRecord) -> None:
        for metric in OF_EPOCHS:
            sums, applies = self._sums[metric.name], record["air_seconds"] or metric.name in _MODELLED
            parts = metric.formula(record) if sums and applies else None
            self._sums[metric.name] = (
                sums and parts and (metric.join(sums[0], parts[0]), metric.join(sums[1], parts[1]))
            )

    def figures(self, baselines: BaselineDetails) -> Metrics:
        figures: Metrics = dict.fromkeys(self._sums)
        withheld = tuple(key.removeprefix("no_") for key in baselines if key.startswith("no_"))
        for metric in OF_EPOCHS:
            part, whole = self._sums[metric.name] or (0, 0)
            if whole and not metric.name.startswith(withheld):
                # A packet that comes an epoch late must not make a loss negative.
                figures[metric.name] = (
                    part if metric.is_total else max(part / whole, 0.0 if metric.share else -math.inf)
                )
        return figures


def without_sender(metric: str) -> str:
    """A flow's or a selfish node's metric by the name that all of them share."""
    return re.sub(r"^[PS]T\d+_", "", metric)


def metric_named(name: str) -> Metric[Any]:
    """Also of a name that only a stored sweep has."""
    if metric := _BY_NODE.get(without_sender(name)):
        return replace(metric, words=f"{name.partition('_')[0]}'s {metric.words}")
    return _BY_NAME.get(name) or Metric(name, name.replace("_", " ") or "?", "", NEITHER, lambda _: None, charted=False)
