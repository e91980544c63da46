"""What `relaylab estimate` and `relaylab inspect` do, for Python programs."""

from .estimating import Estimate, Survey, estimate, estimate_manifest
from .inspecting import CaptureSummary, RecordingSummary, inspect

__all__ = [
    "CaptureSummary",
    "Estimate",
    "RecordingSummary",
    "Survey",
    "estimate",
    "estimate_manifest",
    "inspect",
]
