"""What a radio's process is started for."""

import logging
from dataclasses import dataclass, field
from typing import Annotated, Literal

from pydantic import Field

from ...scenario.keys import Scenario
from ...sdr import RadioSettings, TransmitPermit
from ..files.lab import Tuning
from .link import Packets
from .wire import Wire


@dataclass(frozen=True, kw_only=True)
class RunTask:
    roles: list[str]
    key: bytes
    run: int
    record: bool
    watched: bool
    emulated: bool
    capture_db: list[list[list[list[float | None]]]] | None
    """The SNRs to emulate, as [epoch, band, tx, rx]."""
    task: Literal["run"] = "run"


@dataclass(frozen=True, kw_only=True)
class SurveyTask:
    key: str
    try_link: bool
    task: Literal["survey"] = "survey"


@dataclass(frozen=True, kw_only=True)
class LinkTask:
    roles: list[str]
    packets: Packets
    task: Literal["link"] = "link"


AnyTask = RunTask | SurveyTask | LinkTask


@dataclass(frozen=True, kw_only=True)
class Job:
    """The controller's wish. ``digests`` has one for each key of the scenario that names a user's code."""

    version: str
    transmit: bool
    scenario: Scenario
    digests: dict[str, str | None]
    tuning: Tuning
    task: Annotated[AnyTask, Field(discriminator="task")]
    log_level: int = logging.INFO

    @property
    def records(self) -> bool:
        return isinstance(self.task, RunTask) and self.task.record


@dataclass(frozen=True, kw_only=True)
class Assignment:
    """A job under its node's own lab file, limits and code."""

    job: Job
    settings: RadioSettings
    permit: TransmitPermit | None
    iq_folder: str
    algorithm_s: float
    """What a call into the algorithm costs in lock-step."""
    held: dict[str, int] = field(default_factory=dict)
    """By role, the descriptors of flows' ends that the process inherits."""


ASSIGNMENT = Wire[Assignment](Assignment)
