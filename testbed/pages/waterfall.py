"""The chart of where the leases' rates went."""

from collections.abc import Mapping
from functools import partial
from itertools import pairwise

from ..plotting import Figure
from ..results.wording import STAGES
from .figures import COLOURS, Chart, is_narrow

_FIRST, _LAST = STAGES["shannon"], "what is left"


def _draw(breakdown: Mapping[str, Mapping[str, float]], figure: Figure) -> None:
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
    return Chart("breakdown", "Where the promise went", caption, (8, 2.8), partial(_draw, breakdown), 5.2)
