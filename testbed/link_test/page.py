"""The page and the figures of a link test."""

import math
from collections.abc import Callable
from itertools import cycle, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from ...common.folders import replace_file
from ...report.figures import COLOURS, Chart, chart_section
from ...report.markup import bullets, link, page, table, tag
from ...report.plotting import Figure, Line2D
from ...results.explain.wording import number, plain
from .results import LinkPoint, LinkResult

HEADINGS = (
    "protocol",
    "SNR, dB",
    "packets",
    "packet error rate",
    "95% interval",
    "theory",
    "bit error rate",
    "EVM, dB",
)
_MARKERS, _LEAST_ERRORS = "os^DvP*", 5
_TERMS = {
    "direct": "The source sends straight to the destination.",
    "af, df, cf": "A relay amplifies, decodes or compresses what it heard. The destination combines both copies.",
    "SNR, Es/N0": "A symbol's energy over the noise: here the mean of every link, about which it fades.",
    "Error rate": "The share of packets, or of their payload bits, that did not arrive intact.",
    "True rate": "Payload bits over code bits. Short packets get more redundancy, and so need less SNR.",
    "EVM": "Error vector magnitude: how far the symbols lie from their ideal points, in dB under their power.",
}


def rows_of(result: LinkResult) -> list[list[str]]:
    def shown(share: float | None) -> str:
        return "–" if share is None else _percent(share)

    return [
        [
            *(p.protocol, f"{p.snr_db:g}", f"{p.packets:,}", shown(p.packet_error_rate)),
            " to ".join(map(shown, p.packet_error_interval)) if p.packet_error_interval else "–",
            *(shown(p.theory), shown(p.bit_error_rate), number(p.evm_db, ".1f")),
        ]
        for p in result.points
    ]


def _curves(result: LinkResult) -> dict[str, list[LinkPoint]]:
    ordered = sorted(result.points, key=lambda point: point.snr_db)
    return {
        name: [p for p in ordered if p.protocol == name] for name in dict.fromkeys(p.protocol for p in result.points)
    }


def _percent(share: float) -> str:
    return np.format_float_positional(100 * share, 3, fractional=False, trim="-") + "%"


def losses_table(result: LinkResult) -> tuple[list[str], list[list[str]], str]:
    cells = {(p.snr_db, p.protocol): _percent(p.packet_error_rate) for p in result.points}
    names, snrs_db = list(_curves(result)), sorted({snr_db for snr_db, _ in cells})
    rows = [[f"{snr_db:g}", *(cells.get((snr_db, name), "–") for name in names)] for snr_db in snrs_db]
    return ["SNR, dB", *(name.rpartition("/")[2] for name in names)], rows, "The share of packets that were lost."


def _needed_db(points: list[LinkPoint], loss: float) -> float | None:
    """Where the curve last falls through that loss, between two points that both had enough errors to tell."""
    for low, high in reversed(list(pairwise(points))):
        if low.packet_error_rate > loss >= high.packet_error_rate and high.packet_errors >= _LEAST_ERRORS:
            part = math.log(low.packet_error_rate / loss) / math.log(low.packet_error_rate / high.packet_error_rate)
            return low.snr_db + part * (high.snr_db - low.snr_db)
    return None


def conclusion(result: LinkResult) -> str:
    if not (curves := {name.rpartition("/")[2]: points for name, points in _curves(result).items()}):
        return "No point was finished."
    for loss in (0.001, 0.01, 0.1):
        needs = {name: db for name, points in curves.items() if (db := _needed_db(points, loss)) is not None}
        if len(needs) == len(curves):
            text = ", ".join(
                f"{name} {'needs about ' * (n == 0)}{db:.0f} dB" for n, (name, db) in enumerate(needs.items())
            )
            direct_db, best = needs.pop("direct", None), min(needs, key=needs.__getitem__, default=None)
            if best is None or direct_db is None:
                return f"To lose only {_percent(loss)} of its packets, {text}."
            gain_db = direct_db - needs[best]
            gain = f"saves about {gain_db:.0f} dB" if gain_db >= 0.5 else "saves nothing here"
            gain += ", with a second slot of time and energy"
            return f"Relaying {gain}. To lose only {_percent(loss)} of its packets, {text}."
    # The highest SNR at which some had errors tells most.
    snr_db = max((p.snr_db for p in result.points if p.packet_errors), default=min(p.snr_db for p in result.points))
    there = [(name, p) for name, points in curves.items() for p in points if p.snr_db == snr_db]
    lost = (f"{name} lost {p.packet_errors:,} of {p.packets:,} packets" for name, p in there)
    return f"At {snr_db:g} dB, {', '.join(lost)}."


def conditions(result: LinkResult) -> str:
    offsets = "".join(f", {name} {db:+g} dB" for name, db in result.offsets_db.items() if db)
    channel = "".join(f", {key} = {plain(value, key)}" for key, value in result.channel.items())
    code = f" with the {result.code} code, whose true rate is {result.code_rate:.2f} at" if result.code else ","
    return (
        f"{result.world.capitalize()}: {result.rate}{code} {result.packet_bytes} bytes a packet; "
        f"channel.fading = {result.fading}{channel}{offsets}, seed {result.seed}."
    )


def _draw(figure: Figure, result: LinkResult, label: str, of: Callable[[LinkPoint], Any], theory: bool) -> None:
    axes, keys = figure.subplots(), dict[str, Any]()
    protocols = _curves(result)
    for protocol, colour, marker in zip(protocols, cycle(COLOURS), cycle(_MARKERS), strict=False):
        points = protocols[protocol]
        style: Any = {"color": colour, "marker": marker, "markersize": 4, "linestyle": "none" if theory else "-"}
        keys[protocol] = Line2D([], [], **style)
        if seen := [(p.snr_db, *of(p)) for p in points if of(p)[0]]:
            x, y, ends = zip(*seen, strict=True)
            bars = [
                [abs(rate - pair[end]) if pair else 0 for rate, pair in zip(y, ends, strict=True)] for end in (0, 1)
            ]
            axes.errorbar(x, y, bars, capsize=2, linewidth=1, **style)
        if clean := [(p.snr_db, of(p)[1][1]) for p in points if not of(p)[0] and of(p)[1]]:
            axes.plot(*zip(*clean, strict=True), color=colour, marker="v", fillstyle="none", linestyle="none")
            keys["no errors: upper limit"] = Line2D([], [], color="k", marker="v", fillstyle="none", linestyle="none")
        lines = (("theory", "-", "theory"), ("outage_rate", "--", "outage on these fades")) if theory else ()
        for field, dashes, name in lines:
            if line := [(p.snr_db, getattr(p, field)) for p in points if getattr(p, field)]:
                dot = "_" if len(line) == 1 else ""
                axes.plot(*zip(*line, strict=True), color=colour, linestyle=dashes, linewidth=1, marker=dot, ms=14)
                keys[name] = Line2D([], [], color="k", ls=dashes, linewidth=1)
                break
    axes.set(yscale="log", xlabel="Mean Es/N0 (dB)", ylabel=label)
    # All that is drawn has room, the intervals' lower ends too.
    lowest = [value for p in result.points for value in (of(p)[0], *(of(p)[1] or ())) if value]
    axes.set_ylim(min([*lowest, 0.1]) / 2, 1.2)
    axes.yaxis.set_major_formatter(lambda share, _: _percent(share))
    axes.yaxis.set_minor_formatter("")
    axes.grid(alpha=0.3)
    names = sorted(keys, key=lambda name: name not in protocols)
    axes.legend([keys[name] for name in names], [name.rpartition("/")[2] for name in names], loc="lower left")


def charts_of(result: LinkResult) -> list[Chart]:
    def packets(figure: Figure) -> None:
        _draw(figure, result, "Packet error rate", lambda p: (p.packet_error_rate, p.packet_error_interval), True)

    def bits(figure: Figure) -> None:
        _draw(figure, result, "Bit error rate", lambda p: (p.bit_error_rate, p.bit_error_interval), False)

    theory = "There is no theory: the code states no threshold, or the scheme no outage event."
    solid = any(p.theory for p in result.points)
    dashed = any(p.outage_rate and not p.theory for p in result.points) and not all(
        any(p.theory for p in points) for points in _curves(result).values() if any(p.outage_rate for p in points)
    )
    if result.threshold_db is not None and (solid or dashed):
        lines = ["a solid line is the chance of that"] * solid + [
            "a dashed line is how often these packets met it"
        ] * dashed
        theory = (
            f"In theory a packet is lost when its SNR after combining is under θ = {result.threshold_db:g} dB, "
            f"which is measured for this code, rate and size of packet; {', and '.join(lines)}."
        )
    elif result.threshold_db is not None and any(p.outage_rate is not None for p in result.points):
        theory = f"In theory none of these packets is lost, for none had an SNR under θ = {result.threshold_db:g} dB."
    counting = (
        "Payload bits after decoding, with 95% intervals. A packet that failed its CRC counts by the decoder's best "
        "guess, and one that was not found as half wrong."
    )
    return [
        Chart("packet_error_rate", "Packet error rate", f"With 95% intervals. {theory}", (6.0, 4.2), packets),
        Chart("bit_error_rate", "Bit error rate", counting, (6.0, 4.2), bits),
    ]


def write_link_page(result: LinkResult, path: Path, figures: Path) -> None:
    title = "Error rates of a link"
    body = [
        tag("h1", title),
        tag("p", conditions(result), "kind"),
        tag("p", conclusion(result), "answer"),
        bullets(result.notes),
    ]
    if result.points:
        body += [chart_section(chart, figures) for chart in charts_of(result)]
        evm = "EVM is the median over the packets that were found, after equalising and combining."
        body += [tag("h2", "Points"), tag("p", evm, "caption"), table(HEADINGS, rows_of(result), numbers=True)]
    if result.points and path.parent.resolve() == result.folder.resolve():
        body.append(f"<p class=caption>{link('link.csv', 'CSV')} · {link('link.json', 'JSON')}</p>")
    body += [
        tag("h2", "What the terms mean"),
        "<dl>",
        *(tag("dt", term) + tag("dd", text) for term, text in _TERMS.items()),
        "</dl>",
    ]
    replace_file(path, page(title, body))
