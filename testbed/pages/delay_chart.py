"""The distribution of each flow's delays."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from ..plotting import Figure, LogLocator, NullFormatter, StrMethodFormatter
from ..results.delays import Delays
from .figures import COLOURS, GREY, Chart, is_narrow

_DASHES = ("-", "--", ":", "-.")
# Beyond this ratio of the worst delay to the shortest median, the axis is logarithmic.
_LINEAR_RATIO = 30


def _draw(delays: Mapping[str, Delays], figure: Figure) -> None:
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
    chart = Chart("delays", "Distribution of delays", caption, (7, 3.2), partial(_draw, shown), 3 + len(shown) / 20)
    return [chart] if shown else []
