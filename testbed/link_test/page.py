"""The page and the figures of a link test."""

from collections.abc import Callable
from itertools import cycle
from pathlib import Path
from typing import Any

from ...common.folders import replace_file
from ...report.figures import COLOURS, Chart, chart_section
from ...report.markup import bullets, link, page, table, tag
from ...report.plotting import Figure, Line2D
from .results import LinkPoint, LinkResult

HEADINGS = ("protocol", "SNR, dB", "packets", "packet errors", "95% interval", "theory", "bit errors", "EVM, dB")
_MARKERS = "os^DvP*"


def rows_of(result: LinkResult) -> list[list[str]]:
    def shown(value: float | None, form: str = ".3g") -> str:
        return "–" if value is None else format(value, form)

    return [
        [
            *(p.protocol, f"{p.snr_db:g}", f"{p.packets:,}", shown(p.packet_error_rate)),
            " to ".join(map(shown, p.packet_error_interval)) if p.packet_error_interval else "–",
            *(shown(p.theory), shown(p.bit_error_rate), shown(p.evm_db, ".1f")),
        ]
        for p in result.points
    ]


def conditions(result: LinkResult) -> str:
    offsets = "".join(f", {name} {db:+g} dB" for name, db in result.offsets_db.items() if db)
    channel = "".join(f", {key} = {value}" for key, value in result.channel.items())
    return (
        f"{result.world.capitalize()}: {result.rate}, {result.packet_bytes} bytes a packet, "
        f"channel.fading = {result.fading}{channel}{offsets}, seed {result.seed}."
    )


def _draw(figure: Figure, result: LinkResult, label: str, of: Callable[[LinkPoint], Any], theory: bool) -> None:
    axes, keys = figure.subplots(), dict[str, Any]()
    protocols = dict.fromkeys(point.protocol for point in result.points)
    for protocol, colour, marker in zip(protocols, cycle(COLOURS), cycle(_MARKERS), strict=False):
        points = sorted((p for p in result.points if p.protocol == protocol), key=lambda p: p.snr_db)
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
    rates = [of(p)[0] or (of(p)[1] or (0, 1))[1] for p in result.points]
    axes.set_ylim(min(min(rates) / 5, 0.05), 1.2)
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter("")
    axes.grid(alpha=0.3)
    names = sorted(keys, key=lambda name: name not in protocols)
    axes.legend([keys[name] for name in names], [name.rpartition("/")[2] for name in names], loc="lower left")


def charts_of(result: LinkResult) -> list[Chart]:
    def packets(figure: Figure) -> None:
        _draw(figure, result, "Packet error rate", lambda p: (p.packet_error_rate, p.packet_error_interval), True)

    def bits(figure: Figure) -> None:
        _draw(figure, result, "Bit error rate", lambda p: (p.bit_error_rate, p.bit_error_interval), False)

    theory = "The code states no threshold, so there is no theory."
    if result.threshold_db is not None:
        theory = (
            f"Theory is the chance that the SNR after combining is under {result.threshold_db:g} dB, for schemes that "
            "state that event. Outside flat Rayleigh fading, a dashed line shows how often these packets met it."
        )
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
    body = [tag("h1", title), tag("p", conditions(result)), bullets(result.notes)]
    if result.points:
        body += [chart_section(chart, figures) for chart in charts_of(result)]
        evm = "EVM is the median over the packets that were found, after equalising and combining."
        body += [tag("h2", "Points"), tag("p", evm, "caption"), table(HEADINGS, rows_of(result), numbers=True)]
    if result.points and path.parent.resolve() == result.folder.resolve():
        body.append(f"<p class=caption>{link('link.csv', 'CSV')} · {link('link.json', 'JSON')}</p>")
    replace_file(path, page(title, body))
