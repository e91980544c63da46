"""Draws the paper's figures."""

from collections.abc import Sequence
from pathlib import Path

from ..plotting import Figure, style
from .paper_figures import Point

_STEP, _MONEY = "Step of price and share", "Primaries' weight on money"
AXES = {
    2: (_STEP, "Primaries' summed utility"),
    3: (_MONEY, "Leased primaries' summed rate"),
    4: (_MONEY, "Secondaries' summed rate"),
    5: ("Secondaries' transmit SNR (dB)", "Primaries with a lease (%)"),
    6: (_STEP, "Mean packets from a PT"),
    7: ("Packets from a PT", "Cumulative probability"),
}
# Okabe and Ito's colours, with markers so that the curves also part in grey.
_STYLES = {
    "central": ("#000000", "s", "central"),
    "paper": ("#0072B2", "o", "paper"),
    "partial": ("#56B4E9", "v", "paper, partial knowledge"),
    "proxy": ("#D55E00", "x", "proxy"),
    "random": ("#009E73", "^", "random (RMBN)"),
}


@style({})
def draw_figure(number: int, points: Sequence[Point], markets: int, folder: Path) -> None:
    """One panel for each number of secondaries, as PNG and PDF."""
    points = sorted((point for point in points if point.figure == number), key=lambda point: point.x)
    sizes = sorted({point.secondaries for point in points})
    figure = Figure(figsize=(4.2 * len(sizes), 4.2), layout="constrained")
    panels = figure.subplots(1, len(sizes), sharey=True, squeeze=False)[0]
    for panel, secondaries in zip(panels, sizes, strict=True):
        for curve, (colour, marker, label) in _STYLES.items():
            rows = [(p.x, p.y, p.ci95) for p in points if (p.curve, p.secondaries) == (curve, secondaries)]
            if not rows:
                continue
            x, y, error = zip(*rows, strict=True)
            if number == 7:
                panel.step(x, y, where="post", color=colour, label=label)
            else:
                panel.errorbar(x, y, error, color=colour, marker=marker, markersize=4, label=label)
        if number in (3, 4):
            panel.set_xscale("symlog", linthresh=1, linscale=0.4)
            panel.xaxis.set_major_formatter("{x:g}")
        panel.set(xlabel=AXES[number][0], title=f"2 primaries, {secondaries} secondaries")
        panel.grid(alpha=0.3)
    panels[0].set_ylabel(AXES[number][1])
    panels[0].set_ylim(bottom=0)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    bars = "" if number == 7 else ", with 95% intervals"
    figure.suptitle(f"Figure {number}: modelled, {markets:,} markets a point{bars}")
    figure.savefig(folder / f"figure{number}.png", dpi=130)
    figure.savefig(folder / f"figure{number}.pdf", metadata={"CreationDate": None})
