"""Makes figures in one style, and saves them."""

import io
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

# Okabe and Ito's, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
GREY = "#b8bec8"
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


@dataclass(frozen=True)
class Chart:
    """``draw`` fills an empty figure of ``inches``."""

    name: str
    title: str
    caption: str
    inches: tuple[float, float]
    draw: Callable[[Figure], None]

    def render(self, folder: Path | None = None, prefix: str = "") -> bytes:
        """The chart as SVG. With a folder, it is also saved there as SVG and PDF."""
        with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph|constrained_layout")
            figure, svg = Figure(figsize=self.inches, layout="constrained"), io.BytesIO()
            self.draw(figure)
            figure.savefig(svg, format="svg", metadata={"Date": None})
            if folder:
                folder.mkdir(exist_ok=True)
                (folder / f"{prefix}{self.name}.svg").write_bytes(svg.getvalue())
                figure.savefig(folder / f"{prefix}{self.name}.pdf", metadata={"CreationDate": None})
        return svg.getvalue()
