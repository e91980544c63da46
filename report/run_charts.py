"""The figures of one run. One that would be empty is left out."""

import math
from functools import partial
from typing import Any

import numpy as np

from ..matching.algorithms import traits_of
from ..results.explain.digest import Digest, Sample
from ..results.explain.epoch_view import FRAME_COLOURS, FRAME_PARTS
from .figures import COLOURS, GREY, NARROW_INCHES, Chart, is_narrow
from .plotting import Figure, MaxNLocator
from .run_map import draw_map, key_inches

# The width that a partner's name needs under its column.
_NAME_INCHES = 0.38
_BAND_INCHES, _EVENT_INCHES = 0.8, 0.3
_SMALL = (NARROW_INCHES, 3.2)
_RATE_SOURCES = {"shannon": "Shannon's rates", "modem": "the modem's rates"}
_RATE_UNIT = "T × bits a symbol"


def _stack(panel: Any, digest: Digest, parts: np.ndarray, labels: tuple[str, ...], colours: tuple[str, ...]) -> None:
    edges = np.minimum(np.arange(len(digest.counts) + 1) * digest.width, digest.result.epochs) - 0.5
    tops = np.cumsum(parts / digest.counts, axis=0)
    for top, part, label, colour in zip(tops, parts / digest.counts, labels, colours, strict=True):
        if part.any():
            panel.stairs(top, edges, baseline=top - part, fill=True, color=colour, label=label, linewidth=0)
    panel.set_xlim(edges[0], edges[-1])
    panel.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))


def _timeline(digest: Digest, figure: Figure) -> None:
    heights = [_BAND_INCHES] * digest.primaries + [_EVENT_INCHES * digest.events.shown] * bool(digest.events.shown)
    panels, shown = figure.subplots(len(heights), 1, sharex=True, squeeze=False, height_ratios=heights)[:, 0], {}
    if digest.events.shown:
        digest.events.draw_rows(panels[-1], digest.width)
    for p, panel in enumerate(panels[: digest.primaries]):
        _stack(panel, digest, digest.frames[p], FRAME_PARTS, FRAME_COLOURS)
        panel.set(ylabel=f"band {p}", ylim=(0, 1), yticks=[0, 1])
        handles, labels = panel.get_legend_handles_labels()
        shown |= dict(zip(labels, handles, strict=True))
    if digest.result.epochs * _NAME_INCHES <= figure.get_figwidth() - 0.6:
        backing = {"facecolor": "w", "alpha": 0.8, "linewidth": 0, "pad": 1}
        for (p, column), s in digest.partners.items():
            panels[p].text(column, 0.08, f"ST{s}", ha="center", fontsize=8, bbox=backing)
    panels[-1].set_xlabel("epoch")
    labels = [label for label in FRAME_PARTS if label in shown]
    figure.legend(
        [shown[label] for label in labels], labels, loc="outside upper center", ncols=2 if is_narrow(figure) else 7
    )


def _overlap(digest: Digest, figure: Figure) -> None:
    panel = figure.subplots()
    for record in digest.overlapping:
        start_s, overlap, colour = record["time_s"], record["overlap"], COLOURS[record["epoch"] % len(COLOURS)]
        windows = [(start_s + at_s, length_s) for at_s, length_s in overlap["windows"]]
        panel.broken_barh(windows, (-0.35, 0.7), color=colour, linewidth=0.3, label=f"epoch {record['epoch']}")
        first_s, last_s = (start_s + overlap[key] for key in ("frames_from_s", "frames_until_s"))
        for p, user in enumerate(record["primaries"]):
            bars = [(first_s, last_s, f"ST{user['secondary']}" if "secondary" in user else user["mode"], colour)]
            for from_s, to_s, name, fill in bars + [(start_s, first_s, "direct", GREY)] * ("opening_bits" in user):
                panel.broken_barh([(from_s, to_s - from_s)], (p + 0.65, 0.7), facecolor=fill, edgecolor="w", alpha=0.45)
                panel.text((from_s + to_s) / 2, p + 1, name, ha="center", va="center", fontsize=8)
    rows = ["control", *(f"band {p}" for p in range(digest.primaries))]
    panel.set(
        xlabel="air time (s)", yticks=range(len(rows)), yticklabels=rows, ylim=(len(rows) - 0.5, -0.5), xlim=(0, None)
    )
    figure.legend(loc="outside upper center", ncols=3 if is_narrow(figure) else 5, fontsize=8)


def _estimates(digest: Digest, figure: Figure) -> None:
    panel, points = figure.subplots(), np.array(digest.estimates.items, float).reshape(-1, 3)
    known = points[~np.isnan(points[:, 0])]
    if not len(known):
        panel.hist(points[:, 1], 30, color=COLOURS[0], histtype="stepfilled")
        panel.set(xlabel="SNR (dB)", ylabel="readings")
        panel.yaxis.set_major_locator(MaxNLocator(integer=True))
        return
    for bound, colour, label in ((0, COLOURS[0], "in range"), (1, GREY, "at the floor or ceiling")):
        if len(some := known[known[:, 2] == bound, :2]):
            panel.plot(*some.T, ".", markersize=3, color=colour, label=label)
    panel.axline((known[0, 0], known[0, 0]), slope=1, color="k", linewidth=0.5, label="no error")
    panel.set(xlabel="true SNR (dB)", ylabel="estimated SNR (dB)")
    panel.legend(loc="upper left", fontsize=8)


def _offers(digest: Digest, figure: Figure) -> None:
    """A panel for each primary, so that none hides another."""
    _, offers, leases = digest.longest
    primaries = sorted({offer.primary for offer in offers})
    shape = (math.ceil(len(primaries) / 2), min(len(primaries), 2))
    panels = figure.subplots(*shape, sharex=True, sharey=True, squeeze=False).ravel()
    for panel, p in zip(panels, primaries, strict=False):
        colour, lease = COLOURS[p % len(COLOURS)], next((one for one in leases if one.primary == p), None)
        for s in dict.fromkeys(offer.secondary for offer in offers if offer.primary == p):
            path = np.array([offer[2:] for offer in offers if offer[:2] == (p, s)])
            panel.plot(*path.T, ".-", color=colour, linewidth=0.8, markersize=4, alpha=0.7)
        if lease:
            panel.plot(*lease[2:], "o", color="k", fillstyle="none", markersize=10, clip_on=False)
        panel.set_title(f"PT{p} leased to ST{lease.secondary}" if lease else f"PT{p}: no lease", fontsize=8)
        panel.set(xlim=(0, 1.05), ylim=(0, 1.05), xticks=[0, 0.5, 1], yticks=[0, 0.5, 1])
    for spare in panels[len(primaries) :]:
        spare.set_axis_off()
    figure.supxlabel("price ξ", fontsize=9)
    figure.supylabel("primary's share β", fontsize=9)


def _rates(digest: Digest, figure: Figure) -> None:
    panel, rates = figure.subplots(), np.array(digest.promises.items, float)
    for side, (label, marker) in enumerate((("primaries", "o"), ("secondaries", "^"))):
        panel.plot(*rates[:, side].T, marker, markersize=3, color=COLOURS[side], alpha=0.7, clip_on=False, label=label)
    panel.axline((0, 0), slope=1, color="k", linewidth=0.5, label="as promised")
    most = 1.05 * np.nanmax(rates) or 1
    panel.set(xlabel=f"promised rate ({_RATE_UNIT})", ylabel="carried rate", xlim=(0, most), ylim=(0, most))
    panel.legend(loc="upper left", fontsize=8)


def _overhead(digest: Digest, figure: Figure) -> None:
    panel, labels = figure.subplots(), ("negotiation", "other control", "data frames")
    _stack(panel, digest, 1e3 * digest.seconds, labels, (COLOURS[1], COLOURS[4], GREY))
    panel.set(xlabel="epoch", ylabel="air time (ms)", ylim=(0, None))
    figure.legend(loc="outside upper center", ncols=3, fontsize=8, handlelength=1, columnspacing=1)


def _thinned(sample: Sample) -> str:
    return f" One in {sample.every} is shown." if sample.every > 1 else ""


def _means(digest: Digest) -> str:
    return f" Each column is the mean of {digest.width} epochs." if digest.width > 1 else ""


def map_charts(digest: Digest) -> list[Chart]:
    """None if there are neither places nor leases."""
    placed, charts = digest.result.details.get("positions"), []
    if placed or digest.pairs:
        caption = "Triangles send and squares receive; primaries are filled. A dotted line joins each pair."
        caption += " A coloured line runs from a PT through its relay to its PR; wider means more leases." * bool(
            digest.pairs
        )
        caption += " Nodes that would cover each other are drawn apart." * bool(placed and digest.secondaries > 3)
        caption += digest.events.map_caption if placed else " The nodes' places are not known, so this is a diagram."
        height = 4.4 if digest.secondaries > 3 else 3.2
        title = "Nodes and leases" if digest.pairs else "Nodes"
        charts.append(
            Chart(
                "map",
                title,
                caption,
                (7, height + 0.4 + key_inches(digest, 7)),
                partial(draw_map, digest),
                height + key_inches(digest, NARROW_INCHES),
            )
        )
    return charts


def wide_charts(digest: Digest) -> list[Chart]:
    charts = []
    if digest.events.rows or (digest.frames.any() and digest.modes.keys() != {"direct"}):
        caption = "The parts of a frame, in each epoch." + _means(digest)
        caption += " A lone primary had no schedule or no report, and sent short packets at the slowest rate." * bool(
            digest.frames[:, FRAME_PARTS.index("lone")].any()
        )
        caption += " In a gap the primary was silent." * bool(digest.modes["silent"])
        caption += digest.events.caption
        height = 0.9 + _BAND_INCHES * digest.primaries + _EVENT_INCHES * digest.events.shown
        draw = partial(_timeline, digest)
        charts.append(Chart("timeline", "Each band's frame", caption, (8.6, height), draw, height + 0.3))
    if digest.overlapping:
        caption = (
            "An epoch negotiates in short control windows, while the frames between them are sent under the last "
            "epoch's leases. Each band's bar names its relay, in the colour of the epoch that agreed on it."
        )
        caption += f" These are the first {len(digest.overlapping)} epochs." * (
            digest.result.epochs > len(digest.overlapping)
        )
        height = 1.4 + _EVENT_INCHES * (1 + digest.primaries)
        charts.append(
            Chart("overlap", "Windows and leases", caption, (8.6, height), partial(_overlap, digest), height + 0.2)
        )
    return charts


def small_charts(digest: Digest) -> list[Chart]:
    on_air, charts = digest.result.outage is not None, []
    if digest.estimates.items:
        truth = any(true_db is not None for true_db, *_ in digest.estimates.items)
        caption = "Each point is one sounding." if truth else "The true channel is not known here."
        title = "Estimated against true SNR" if truth else "Measured SNRs" if on_air else "The capture's SNRs"
        charts.append(("estimates", title, caption + _thinned(digest.estimates), _estimates))
    epoch, offers, leases = digest.longest
    if offers:
        caption = f"Epoch {epoch:,}. Each path is one PT's offers to one ST." + " A ring is a lease." * bool(leases)
        caption += traits_of(digest.terms["algorithm"]).about_chart
        charts.append(("offers", "The negotiation with most offers", caption, _offers))
    if on_air and digest.promises.items:
        source = _RATE_SOURCES.get(str(digest.terms["rates"]), "a user's rates")
        caption = f"Each point is one side of a lease. The promises rest on {source}." + _thinned(digest.promises)
        charts.append(("rates", "Promised against carried rates", caption, _rates))
    if on_air:
        caption = "What each epoch's air time was spent on. Other control is beacon, sounding, reports and commits."
        charts.append(("overhead", "Control overhead", caption + _means(digest), _overhead))
    sizes = {"offers": (NARROW_INCHES, 1.2 + 1.2 * math.ceil(len({offer.primary for offer in offers}) / 2))}
    return [
        Chart(name, title, caption, sizes.get(name, _SMALL), partial(draw, digest))
        for name, title, caption, draw in charts
    ]
