"""Finds known pilots and reads SNR from them; averages; link captures and their files."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .average import RunningAverage
from .links import LinkRow, LinkWriter, safe_cell
from .pilots import pilot_symbols
from .snr import CEILING_DB, SnrEstimate
from .text import ReadError, read_text

if TYPE_CHECKING:
    from .estimator import PilotEstimator

__all__ = [
    "CEILING_DB",
    "LinkRow",
    "LinkWriter",
    "PilotEstimator",
    "ReadError",
    "RunningAverage",
    "SnrEstimate",
    "pilot_symbols",
    "read_text",
    "safe_cell",
]

# Reading a file should not wait for numba or scipy to load.
_HEAVY = {"PilotEstimator": ".estimator"}


def __getattr__(name: str) -> Any:
    if name not in _HEAVY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HEAVY[name], __name__), name)
