"""What a world tells of a run, beside the events of its roles."""

from dataclasses import dataclass
from typing import Literal

from ..nodes.events import Event
from .details import DeadlineFigures, RunDetails


@dataclass(frozen=True)
class Started(Event):
    """Start-up and compilation are over. ``world`` says what the results are: "simulated", "hardware" and so on."""

    world: str
    kind: Literal["started"] = "started"


@dataclass(frozen=True)
class Described(Event):
    """These replace the same keys of the run's details."""

    details: RunDetails
    kind: Literal["described"] = "described"


@dataclass(frozen=True)
class Remarked(Event):
    """A sentence for the run's notes."""

    text: str
    kind: Literal["remarked"] = "remarked"


@dataclass(frozen=True)
class FaultsCounted(Event):
    """The counts so far of the radio ``node``."""

    faults: dict[str, int]
    kind: Literal["health"] = "health"


@dataclass(frozen=True)
class DeadlinesMeasured(Event):
    figures: DeadlineFigures
    kind: Literal["timing"] = "timing"


@dataclass(frozen=True)
class SpectrumMeasured(Event):
    """Told only of a run that is watched. ``hz`` is from the carrier."""

    hz: list[float]
    dbfs: list[float]
    kind: Literal["spectrum"] = "spectrum"
