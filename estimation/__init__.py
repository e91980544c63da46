"""Finds known pilots and reads SNR from them; averages; link captures and their files."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .average import RunningAverage
from .captures.capture import LinkCapture, Snapshots
from .captures.reader import read_capture
from .links import LinkRow, LinkWriter, safe_cell
from .pilots import pilot_symbols
from .snr import CEILING_DB, SnrEstimate
from .text import ReadError, read_text
from .waveform import Detection

if TYPE_CHECKING:
    from .estimator import PilotEstimator
    from .search import PilotFinder

__all__ = [
    "CEILING_DB",
    "Detection",
    "LinkCapture",
    "LinkRow",
    "LinkWriter",
    "PilotEstimator",
    "PilotFinder",
    "ReadError",
    "RunningAverage",
    "Snapshots",
    "SnrEstimate",
    "pilot_symbols",
    "read_capture",
    "read_text",
    "safe_cell",
]

# Reading a file should not wait for numba or scipy to load.
_HEAVY = {"PilotEstimator": ".estimator", "PilotFinder": ".search"}


def __getattr__(name: str) -> Any:
    if name not in _HEAVY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HEAVY[name], __name__), name)
