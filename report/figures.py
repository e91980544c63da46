"""Makes figures in one style, saves them, and fits them to a page: narrow or wide, light or dark."""

import io
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .markup import link, picture, tag
from .plotting import Figure, style

# Okabe and Ito's, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
GREY = "#b8bec8"
NARROW_INCHES = 3.8
"""What fills a phone's screen, with text at its true size."""
_PX_PER_INCH, _PAGE_MARGINS_PX = 96, 48
# A wide chart may shrink this far before its narrow form is shown.
_LEAST_SCALE = 0.85
_STYLE: Any = {
    "font.size": 9,
    "font.family": ["DejaVu Sans", "sans-serif"],
    "svg.fonttype": "none",
    "svg.hashsalt": "relaylab",
    "pdf.fonttype": 42,
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
}
# The page's own ink and paper. An image cannot read the page's style, but it is told the colour scheme.
_THEME = (
    b"<style>svg{--ink:#1c2430;--paper:#fff;fill:var(--ink)}"
    b"@media (prefers-color-scheme:dark){svg{--ink:#e2e7ee;--paper:#14181e}}</style>"
)


def is_narrow(figure: Figure) -> bool:
    """Whether it is drawn for a phone, where panels go one under another and the legend goes above."""
    return figure.get_figwidth() <= NARROW_INCHES


def _themed(svg: bytes) -> bytes:
    """Black becomes the page's ink and white its paper, so draw in those whatever must show on either."""
    svg = re.sub(rb"(fill|stroke): #000000", rb"\1: var(--ink)", svg)
    svg = re.sub(rb"(fill|stroke): #ffffff", rb"\1: var(--paper)", svg)
    return svg.replace(b"<defs>", b"<defs>" + _THEME, 1)


@dataclass(frozen=True)
class Chart:
    """``draw`` fills an empty figure of ``inches``, with no text under 8 points.

    One that is wider than ``NARROW_INCHES`` is drawn again at that width, and ``narrow_height`` if it is given.
    """

    name: str
    title: str
    caption: str
    inches: tuple[float, float]
    draw: Callable[[Figure], None]
    narrow_height: float | None = None

    def render(self, folder: Path | None = None, prefix: str = "", narrow: bool = False, pdf: bool = True) -> bytes:
        """The chart as SVG. With a folder, it is also saved there as SVG and, with ``pdf``, as PDF."""
        inches = (NARROW_INCHES, self.narrow_height or self.inches[1]) if narrow else self.inches
        with style(_STYLE), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph|constrained_layout")
            figure, svg = Figure(figsize=inches, layout="constrained"), io.BytesIO()
            self.draw(figure)
            # Laid out here, once: savefig would draw the whole figure for that, for each format.
            if engine := figure.get_layout_engine():
                engine.execute(figure)
            figure.set_layout_engine(None)
            figure.savefig(svg, format="svg", metadata={"Date": None})
            if folder:
                folder.mkdir(exist_ok=True)
                (folder / f"{prefix}{self.name}.svg").write_bytes(svg.getvalue())
            if folder and pdf:
                figure.savefig(folder / f"{prefix}{self.name}.pdf", metadata={"CreationDate": None})
        return svg.getvalue()


def chart_section(chart: Chart, figures: Path | None, prefix: str = "", pdf: bool = True) -> str:
    """Its title, caption and picture. With ``figures``, a folder beside the page, it is saved there and linked."""
    wide, width = _themed(chart.render(figures, prefix, pdf=pdf)), chart.inches[0]
    narrow = _themed(chart.render(narrow=True)) if width > NARROW_INCHES else None
    below_px = round(_LEAST_SCALE * width * _PX_PER_INCH) + _PAGE_MARGINS_PX
    parts = [tag("h2", chart.title), tag("p", chart.caption, "caption"), picture(wide, chart.title, narrow, below_px)]
    if figures:
        kinds = ("pdf", "svg") if pdf else ("svg",)
        files = (link(Path(figures.name, f"{prefix}{chart.name}.{kind}"), kind.upper()) for kind in kinds)
        parts.append(f"<p class=caption>{' · '.join(files)}</p>")
    return "".join(parts)
