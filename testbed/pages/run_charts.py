"""The figures of one run."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .digest import Digest, Sample
from .figures import COLOURS, GREY, Chart

_LABELLED_EPOCHS = 30


def _places(digest: Digest) -> Mapping[str, Sequence[float]]:
    if positions := digest.result.details.get("positions"):
        return positions
    places = {}
    for side, count, columns in (("P", digest.primaries, (0, 2)), ("S", digest.secondaries, (0.9, 1.25))):
        for n in range(count):
            height = 1.5 * (n + 0.5) / count
            places |= {f"{side}T{n}": (columns[0], height), f"{side}R{n}": (columns[1], height + 0.2 * (side == "S"))}
    return places


def _map(digest: Digest, figure: Figure) -> None:
    panel, places = figure.subplots(), _places(digest)

    def line(names: list[str], **style: Any) -> None:
        panel.plot(*zip(*(places[name] for name in names), strict=True), **style)

    for side, count in (("P", digest.primaries), ("S", digest.secondaries)):
        for n in range(count):
            line([f"{side}T{n}", f"{side}R{n}"], color=GREY, linestyle=":", linewidth=1)
    for (p, s), (leases, *_) in digest.pairs.items():
        width = 0.6 + 6 * leases / digest.result.epochs
        line([f"PT{p}", f"ST{s}", f"PR{p}"], color=COLOURS[p % len(COLOURS)], linewidth=width, alpha=0.65)
    for kind, marker, colour in (("PT", "^", "k"), ("PR", "s", "k"), ("ST", "^", "#777"), ("SR", "s", "#bbb")):
        names = [name for name in places if name.startswith(kind)]
        if names:
            line(names, marker=marker, color=colour, linestyle="none")
        for name in names:
            x, y = places[name]
            panel.annotate(name, (x, y), (5, 4), textcoords="offset points", fontsize=8, color="#333")
    panel.set_aspect("equal", "datalim")
    panel.margins(0.08)
    if not digest.result.details.get("positions"):
        panel.set_axis_off()


def _stack(panel: Any, digest: Digest, parts: np.ndarray, labels: tuple[str, ...], colours: tuple[str, ...]) -> None:
    edges = np.minimum(np.arange(len(digest.counts) + 1) * digest.width, digest.result.epochs) - 0.5
    tops = np.cumsum(parts / digest.counts, axis=0)
    for top, part, label, colour in zip(tops, parts / digest.counts, labels, colours, strict=True):
        panel.stairs(top, edges, baseline=top - part, fill=True, color=colour, label=label, linewidth=0)
    panel.set_xlim(edges[0], edges[-1])
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))


def _timeline(digest: Digest, figure: Figure) -> None:
    panels = figure.subplots(digest.primaries, 1, sharex=True, squeeze=False)[:, 0]
    labels = ("βτ: PT sends", "β(1−τ): ST relays", "1−β: ST's own data", "direct")
    for p, panel in enumerate(panels):
        _stack(panel, digest, digest.frames[p], labels, (COLOURS[0], COLOURS[5], COLOURS[1], GREY))
        panel.set(ylabel=f"band {p}", ylim=(0, 1), yticks=[0, 0.5, 1])
    for (p, column), s in digest.partners.items() if digest.result.epochs <= _LABELLED_EPOCHS else ():
        panels[p].text(column, 0.04, f"ST{s}", ha="center", fontsize=7, color="white")
    panels[-1].set_xlabel("epoch")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)


def _estimates(digest: Digest, figure: Figure) -> None:
    panel, points = figure.subplots(), np.array(digest.estimates.items, float).reshape(-1, 3)
    known = points[~np.isnan(points[:, 0])]
    if not len(known):
        panel.hist(points[:, 1], 30, color=COLOURS[0], histtype="stepfilled")
        panel.set(xlabel="measured SNR (dB)", ylabel="readings")
        return
    for bound, colour, label in ((0, COLOURS[0], "in range"), (1, GREY, "at the floor or ceiling")):
        panel.plot(*known[known[:, 2] == bound, :2].T, ".", markersize=3, color=colour, label=label)
    panel.axline((0, 0), slope=1, color="k", linewidth=0.5)
    panel.set(xlabel="true SNR (dB)", ylabel="estimated SNR (dB)")
    panel.legend()


def _offers(digest: Digest, figure: Figure) -> None:
    longest = sorted(digest.negotiations.items, key=lambda negotiation: -len(negotiation[1]))[:3]
    panels = figure.subplots(1, 3, sharey=True)
    for panel, (epoch, offers, leases) in zip(panels, longest, strict=False):
        for pair in dict.fromkeys((p, s) for p, s, *_ in offers):
            path = np.array([offer[2:] for offer in offers if tuple(offer[:2]) == pair])
            panel.plot(*path.T, ".-", color=COLOURS[pair[0] % len(COLOURS)], linewidth=0.8, markersize=4, alpha=0.6)
        for p, s, price, share in leases:
            style = {"color": COLOURS[p % len(COLOURS)], "fillstyle": "none", "markersize": 10}
            panel.plot(price, share, "o", label=f"PT{p} with ST{s}", **style)
        panel.set(title=f"epoch {epoch}: {len(offers)} offers", xlabel="price ξ", xlim=(0, 1.05), ylim=(0, 1.05))
        if 0 < len(leases) <= 4:
            panel.legend(loc="lower left", fontsize=8)
    for panel in panels[len(longest) :]:
        panel.set_axis_off()
    panels[0].set_ylabel("share β")


def _rates(digest: Digest, figure: Figure) -> None:
    rates = np.array(digest.promises.items, float)
    for side, (panel, title) in enumerate(zip(figure.subplots(1, 2), ("primaries", "secondaries"), strict=True)):
        panel.plot(*rates[:, side].T, ".", markersize=4, color=COLOURS[side], alpha=0.7, clip_on=False)
        panel.axline((0, 0), slope=1, color="k", linewidth=0.5)
        most = 1.05 * np.nanmax(rates[:, side]) or 1
        panel.set(title=title, xlabel="promised rate", ylabel="delivered rate", xlim=(0, most), ylim=(0, most))


def _overhead(digest: Digest, figure: Figure) -> None:
    panel, labels = figure.subplots(), ("negotiation", "beacon, sounding, reports, commit", "data frames")
    _stack(panel, digest, 1e3 * digest.seconds, labels, (COLOURS[1], COLOURS[4], GREY))
    panel.set(xlabel="epoch", ylabel="air time (ms)", ylim=(0, None))
    figure.legend(loc="outside upper center", ncols=3)


def _thinned(sample: Sample) -> str:
    return f" One in {sample.every} is shown." if sample.every > 1 else ""


def charts_of(digest: Digest) -> list[Chart]:
    result = digest.result
    placed = "" if result.details.get("positions") else " The nodes' places are not known, so this is a diagram."
    means = f" Each column is the mean of {digest.width} epochs." if digest.width > 1 else ""
    truth = any(true_db is not None for true_db, *_ in digest.estimates.items)
    charts = [
        (
            "map",
            "Nodes and leases",
            "A line runs from a PT through its relay to its PR; wider means more leases." + placed,
            (7, 4.4),
            _map,
        ),
        (
            "timeline",
            "Each band's frame",
            "How the leases divided the frame." + means,
            (9, 0.9 + 1.1 * digest.primaries),
            _timeline,
        ),
        (
            "estimates",
            "Estimated against true SNR" if truth else "Measured SNRs",
            ("Each point is one sounding." if truth else "The true channel is not known here.")
            + _thinned(digest.estimates),
            (5.5, 3.8),
            _estimates,
        ),
        (
            "offers",
            "Offers",
            "The longest negotiations. Each path is one PT's offers to one ST; rings are leases. "
            "A proxy bid shows its PT's limit.",
            (9, 3.1),
            _offers,
        ),
    ]
    if result.outage is not None and digest.promises.items:
        caption = "Each point is one lease, in T × bits a symbol. Shannon rates promise more than any modem delivers."
        charts.append(
            ("rates", "Promised against delivered rates", caption + _thinned(digest.promises), (8, 3.6), _rates)
        )
    if result.outage is not None:
        charts.append(
            ("overhead", "Control overhead", "What each epoch's air time was spent on." + means, (9, 2.8), _overhead)
        )
    return [Chart(*chart, partial(draw, digest)) for *chart, draw in charts] if result.epochs else []  # pyright: ignore
