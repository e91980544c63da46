"""Which condition is best, as far as the intervals can tell."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from statistics import fmean

from ..intervals import Difference, Sample, paired, short
from ..metrics import HIGHER, LOWER, metric_named

RULE = (
    "A condition wins only if its difference from every rival has a 95% interval that leaves out zero. Each "
    "comparison stands alone: among many between equals, up to one in twenty names a winner by chance."
)

# Equal differences have no spread to make an interval of. From six on, their sign alone is significant: 2/2⁶ < 5%.
_LEAST_EQUAL_DIFFERENCES = 6

Differ = Callable[[Sample, Sample], Difference | None]


@dataclass(frozen=True)
class Verdict:
    """``text`` names the winner with its least clear lead, or says why there is none."""

    winner: str | None
    text: str


def judge(metric: str, samples: Mapping[str, Sample], differ: Differ = paired) -> Verdict:
    """The best mean wins only if its difference from every rival has an interval that leaves out zero.

    All those tests must pass, so more rivals do not make a false winner likelier than 5%.
    """
    meaning = metric_named(metric)
    means = {name: fmean(sample.values()) for name, sample in samples.items() if sample}
    if len(samples) < 2:
        return Verdict(None, "No winner: there is only one condition.")
    if lacking := [name for name in samples if name not in means]:
        absent = (
            f"{lacking[0]}{f' and {len(lacking) - 1} more have' if lacking[1:] else ' has'} no run with this figure"
        )
        if len(means) < 2:
            return Verdict(None, f"No winner: {absent}.")
        rest = judge(metric, {name: samples[name] for name in means}, differ)
        return Verdict(rest.winner, f"{rest.text} Left out: {absent}.")
    way = LOWER if meaning.better == LOWER else HIGHER
    leader, *rivals = sorted(means, key=lambda name: -way * means[name])
    found = {name: differ(samples[leader], samples[name]) for name in rivals}
    leads = {name: lead for name, lead in found.items() if lead and lead.half is not None}
    if len(leads) < len(rivals):
        once = all(len(sample) == 1 for sample in samples.values())
        why = "one run gives no interval" if once else "too few runs can be compared to give an interval"
        return Verdict(None, f"No winner: {why}.")
    rival = min(leads, key=lambda name: (leads[name].sign == way, way * leads[name].mean - (leads[name].half or 0)))
    lead, unit = leads[rival], meaning.suffix
    if not lead.mean and not lead.half:
        return Verdict(None, f"No winner: {leader} and {rival} tie, at {short(means[leader])}{unit}.")
    gap = f"{leader} minus {rival} is {lead}{unit}"
    if lead.sign != way:
        if lead.sign:
            return Verdict(None, f"No winner: the runs that they share contradict the means, for {gap}.")
        return Verdict(None, f"No winner: {gap}, and that 95% interval holds zero.")
    if lead.constant and lead.runs < _LEAST_EQUAL_DIFFERENCES and (meaning.share or meaning.unit.startswith("count")):
        return Verdict(None, f"No winner: {gap}, but counts can differ equally in {lead.runs} runs by chance.")
    rank = ("highest", "lowest")[way == LOWER]
    claim = f"{leader} wins, with the {rank} mean" if meaning.better else f"{leader} has the {rank} mean"
    return Verdict(leader, f"{claim}. {'Its closest' if rivals[1:] else 'Its'} lead, with the 95% interval: {gap}.")
