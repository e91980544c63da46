"""What a run's run.json says of it beside its epochs."""

from collections.abc import Mapping, Sequence
from typing import Literal

from typing_extensions import TypedDict

from ..common.stored import Json


class DeadlineFigures(TypedDict, total=False):
    """How a lab's radio keeps up. docs/hardware.md describes each."""

    least_slack_ms: float | None
    typical_slack_ms: float | None
    worst_stall_ms: float | None
    link_load: float | None
    cpu_share: float | None
    missed_deadlines: dict[str, int]


class RadioDetails(DeadlineFigures):
    """Beside these, it has each setting as the radio read it back."""

    roles: list[str]
    pid: int


class LinkShifts(TypedDict):
    """How many of a link's estimates differ, and by how much: the replayed less the recorded."""

    changed: int
    mean_db: float
    largest_db: float


class ReplayDifferences(TypedDict):
    """An IQ replay against the run that it replays. docs/replay.md describes each."""

    estimates: int
    estimates_changed: int
    links: dict[str, LinkShifts]
    more_bits: dict[str, int]
    fewer_bits: dict[str, int]
    damaged_windows: dict[str, int]


class BaselineDetails(TypedDict, total=False):
    """How the baselines came about, and for each that is null, why. A run that was stored without this had a model."""

    method: Literal["simulated", "this run", "modelled"]
    no_alone: str
    no_equal_energy: str
    mean_over_leases: bool
    """Whether the power at equal energy is that, since τ or power differs by pair."""


class RunDetails(TypedDict, total=False):
    baselines: BaselineDetails
    energy_in_own_power: bool
    """Whether each node's energy counts in its own usual power, since the senders' are not known."""
    algorithm_digest: str
    rates_digest: str
    code_digests: Mapping[str, str | None]
    """Of a user's relay scheme and flows, by the key that names each."""
    positions: Mapping[str, Sequence[float]] | None
    timekeeper: str
    signal_digests: Mapping[str, str]
    """Of the samples of each interferer's recording, by the key that names it."""
    capture: Mapping[str, Json]
    replay_of: str
    replay_differences: ReplayDifferences
    radios: Mapping[str, RadioDetails]
    shared_clocks: Mapping[str, str]
    """The market's links whose ends had one oscillator, and whose that was."""
    file_bytes: Mapping[str, int]
    traffic: Mapping[str, Mapping[str, Json]]


class RunInfo(TypedDict, total=False):
    """The whole of run.json."""

    format: int
    status: str
    world: str
    seed: int
    epochs: int
    started: str
    software: dict[str, str]
    details: RunDetails
    notes: list[str]
    faults: dict[str, dict[str, int]]
    wall_seconds: float
    cause: str
