"""Matplotlib, free of the user's settings. Figures go straight to files, so they need no backend and no LaTeX."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

# A notebook names its own backend to every program that it starts, and matplotlib will not load if it lacks that.
_backend, _loaded = os.environ.pop("MPLBACKEND", None), "matplotlib" in sys.modules
try:
    import matplotlib
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D
    from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter
    from matplotlib.transforms import offset_copy
finally:
    if _backend is not None:
        os.environ["MPLBACKEND"] = _backend
if _backend and not _loaded:
    # The user's own plots still get it.
    with suppress(ValueError):
        matplotlib.rcParams["backend"] = _backend

__all__ = [
    "Figure",
    "Line2D",
    "LogLocator",
    "MaxNLocator",
    "NullFormatter",
    "StrMethodFormatter",
    "offset_copy",
    "style",
]


@contextmanager
def style(changes: Any) -> Iterator[None]:
    """Matplotlib's own defaults with these changes, whatever a matplotlibrc says."""
    with matplotlib.rc_context():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(changes)
        yield
