"""The charts of where the leases' rates went, and of the flows' delays."""

from collections.abc import Mapping
from functools import partial
from itertools import pairwise

import numpy as np

from ..results.explain.wording import STAGES
from ..results.flows import Delays
from .figures import COLOURS, GREY, Chart, is_narrow
from .plotting import Figure, LogLocator, NullFormatter, StrMethodFormatter

_FIRST, _LAST = STAGES["shannon"], "what is left"


def _waterfall(breakdown: Mapping[str, Mapping[str, float]], figure: Figure) -> None:
    shape = (len(breakdown), 1) if is_narrow(figure) else (1, len(breakdown))
    names = [_FIRST, *(words.removeprefix("after ").removeprefix("the ") for words in [*STAGES.values()][1:]), _LAST]
    for panel, (side, stages) in zip(figure.subplots(*shape, squeeze=False).flat, breakdown.items(), strict=True):
        rates = [stages[stage] for stage in STAGES]
        spans = [(0, rates[0]), *pairwise(rates), (0, rates[-1])]
        for row, (start, end) in enumerate(spans):
            whole = row in (0, len(spans) - 1)
            colour = COLOURS[0] if whole else COLOURS[1] if end < start else COLOURS[2]
            panel.barh(row, abs(end - start), left=min(start, end), color=colour)
            text = format(end - start, "z.2f" if whole or round(end - start, 2) == 0 else "+z.2f").replace("-", "−")
            panel.annotate(text, (max(start, end), row), (3, 0), textcoords="offset points", va="center", fontsize=8)
        panel.set_yticks(range(len(names)), names)
        panel.set(title=side, xlabel="rate (T × bits a symbol)", xlim=(0, 1.25 * max(rates) or 1))
        panel.invert_yaxis()


def waterfall(breakdown: Mapping[str, Mapping[str, float]]) -> Chart:
    caption = "A lease's mean rate, from Shannon's limit down to what was carried over all the air time."
    return Chart("breakdown", "Where the promise went", caption, (8, 2.8), partial(_waterfall, breakdown), 5.2)


_DASHES = ("-", "--", ":", "-.")
# Beyond this ratio of the worst delay to the shortest median, the axis is logarithmic.
_LINEAR_RATIO = 30


def _delays(delays: Mapping[str, Delays], figure: Figure) -> None:
    panel = figure.subplots()
    for share in (50, 95):
        panel.axhline(share, color=GREY, linewidth=0.5)
    for n, (sender, one) in enumerate(delays.items()):
        seconds, shares = np.array([(one.cumulative()[0][0], 0.0), *one.cumulative()]).T
        colour, dashes = COLOURS[n % len(COLOURS)], _DASHES[n // len(COLOURS) % len(_DASHES)]
        panel.step(1e3 * seconds, 100 * shares, where="post", label=sender, color=colour, linestyle=dashes)
    panel.set(xlabel="delay (ms of air time)", ylabel="delivered within it (%)", ylim=(0, 102))
    panel.set_yticks([0, 25, 50, 75, 95])
    worst_s = max(one.worst_s or 0 for one in delays.values())
    if worst_s > _LINEAR_RATIO * min(one.quantile_s(0.5) or 0 for one in delays.values()):
        panel.set_xscale("log")
        panel.xaxis.set(
            major_locator=LogLocator(), major_formatter=StrMethodFormatter("{x:,.10g}"), minor_formatter=NullFormatter()
        )
    else:
        panel.set_xlim(left=0)
        panel.locator_params("x", nbins=5 if is_narrow(figure) else 9)
    figure.legend(loc="outside upper center", ncols=4 if is_narrow(figure) else 8, fontsize=8, columnspacing=1)


def delay_charts(delays: Mapping[str, Delays]) -> list[Chart]:
    """None if no flow delivered anything."""
    shown = {sender: one for sender, one in delays.items() if one.worst_s is not None}
    caption = "Of each flow's delivered items, the share that took no longer. Grey lines mark the median and 95%."
    chart = Chart("delays", "Distribution of delays", caption, (7, 3.2), partial(_delays, shown), 3 + len(shown) / 20)
    return [chart] if shown else []
