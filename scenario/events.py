"""The entries of a scenario's [[events]]: their keys, and what makes a list of them sound."""

import math
from collections.abc import Collection, Sequence
from itertools import pairwise
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

MAX_EVENTS, MAX_INTERFERERS, MAX_WAYPOINTS = 10_000, 256, 10_000
# No epoch passes without the timekeeper, and the others' search for it is simulated all that time.
MAX_TIMEKEEPER_AWAY_S = 60.0
SIGNALS = ("noise", "tone")

_Coordinate = Annotated[float, Field(ge=-1e6, le=1e6)]
_Seconds = Annotated[float, Field(ge=0, le=1e9)]
_Count = Annotated[int, Field(ge=0, le=10**9)]
_TIMES = ("at_s", "until_s", "epoch", "until_epoch")
# The keys that each kind needs, and those that it may have.
_KEYS = {
    "move": (("node", "waypoints"), ("speed",)),
    "leave": (("node",), ()),
    "join": (("node",), ()),
    "interferer": (
        ("position", "band", "power_db"),
        ("name", "signal", "duty_cycle", "period_s", "offset_hz", "sample_rate"),
    ),
}


class Period(NamedTuple):
    """From ``start`` up to ``end``, in epochs or else in seconds of air time."""

    start: float
    end: float
    in_epochs: bool


class ScenarioEvent(BaseModel):
    """One entry of [[events]]."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    kind: Literal["move", "leave", "join", "interferer"] = Field(description="What happens.")
    at_s: _Seconds | None = Field(default=None, description="When it starts, in seconds of air time.")
    until_s: _Seconds | None = Field(default=None, description="When it ends.")
    epoch: _Count | None = Field(default=None, description="The epoch with which it starts.")
    until_epoch: _Count | None = Field(default=None, description="The first epoch after it.")
    node: str | None = Field(default=None, description="Who moves, leaves or joins.")
    waypoints: tuple[tuple[_Coordinate, _Coordinate], ...] | None = Field(
        default=None, min_length=1, max_length=MAX_WAYPOINTS, description="The places that it goes through."
    )
    speed: float | None = Field(default=None, gt=0, le=1e9, description="Distance a second, or an epoch.")
    name: str | None = Field(default=None, min_length=1, max_length=24, description="What reports call an interferer.")
    position: tuple[_Coordinate, _Coordinate] | None = Field(default=None, description="Its place.")
    band: _Count | Literal["control"] | None = Field(default=None, description='A primary\'s number, or "control".')
    power_db: float | None = Field(default=None, ge=-100, le=150, description="Over the noise, at distance 1.")
    signal: str | None = Field(default=None, min_length=1, description='"noise", "tone", or a recording\'s path.')
    duty_cycle: float | None = Field(default=None, gt=0, le=1, description="The part of each period that it sends.")
    period_s: float | None = Field(default=None, ge=1e-4, le=1e6, description="That period; by default 0.01.")
    offset_hz: float | None = Field(default=None, description="A tone's distance from the band's centre.")
    sample_rate: float | None = Field(default=None, ge=1, le=1e12, description="Of a recording that does not say.")

    @field_validator("node")
    @classmethod
    def _node_in_any_case(cls, node: str | None) -> str | None:
        return node and node.strip().upper()

    @field_validator("signal")
    @classmethod
    def _signal_in_any_case(cls, signal: str | None) -> str | None:
        return signal.strip().lower() if signal and signal.strip().lower() in SIGNALS else signal

    @field_validator("band", mode="wrap")
    @classmethod
    def _check_band(cls, band: Any, check: Any) -> Any:
        try:
            return check(band)
        except ValueError:
            raise ValueError(f'give a primary\'s number or "control", not {band!r:.40}') from None

    @field_validator("position", "waypoints", mode="wrap")
    @classmethod
    def _check_places(cls, places: Any, check: Any, info: Any) -> Any:
        try:
            return check(places)
        except ValueError:
            form = "[x, y]" if info.field_name == "position" else f"[[x, y], ...], with 1 to {MAX_WAYPOINTS:,} places"
            raise ValueError(f"write it as {form}; x and y are numbers within ±1,000,000") from None

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        given, (needed, optional) = self.model_dump(exclude_none=True), _KEYS[self.kind]
        if others := [key for key in given if key not in ("kind", *_TIMES, *needed, *optional)]:
            raise ValueError(f"the kind {self.kind} does not take {others[0]}; it takes {', '.join(needed + optional)}")
        if missing := [key for key in needed if key not in given]:
            raise ValueError(f"the kind {self.kind} needs {' and '.join(missing)}")
        if given.keys() & _TIMES[:2] and given.keys() & _TIMES[2:]:
            raise ValueError("time it either in seconds, with at_s and until_s, or with epoch and until_epoch")
        if self.kind in ("leave", "join") and self.at_s is None and self.epoch is None:
            raise ValueError(f"say when {self.node} {self.kind}s, with at_s or epoch")
        start, end, in_epochs = self.period
        if end <= start:
            raise ValueError(f"{'until_epoch' if in_epochs else 'until_s'} = {end:g} is not after its start, {start:g}")
        if self.speed and end < math.inf:
            raise ValueError("give a move either a speed or an end, not both")
        if len(self.waypoints or ()) > 1 and not self.speed and end == math.inf:
            raise ValueError("a move through several waypoints needs until_s, until_epoch or speed")
        if self.period_s and not self.duty_cycle:
            raise ValueError("period_s goes with duty_cycle")
        if self.offset_hz is not None and self.signal != "tone":
            raise ValueError('offset_hz goes with signal = "tone"')
        if self.sample_rate and not self.recording:
            raise ValueError("sample_rate goes with a recording as the signal")
        return self

    @property
    def period(self) -> Period:
        in_epochs = self.epoch is not None or self.until_epoch is not None
        start, end = (self.epoch, self.until_epoch) if in_epochs else (self.at_s, self.until_s)
        return Period(start or 0, math.inf if end is None else end, in_epochs)

    @property
    def recording(self) -> str | None:
        return None if self.signal in SIGNALS else self.signal

    @property
    def is_presence(self) -> bool:
        return self.kind in ("leave", "join")

    def title(self, entry: int) -> str:
        """How messages name it. ``entry`` is its place in the list, from 0."""
        return f"events.{entry} ({self.node} {self.kind}s)" if self.node else f"events.{entry} ({self.called(entry)})"

    def called(self, entry: int) -> str:
        return self.node or self.name or f"interferer {entry}"


def absences(events: Sequence[ScenarioEvent]) -> dict[str, list[Period]]:
    """When each node is away. One whose first event is a join is away from -inf."""
    changes: dict[str, list[tuple[float, bool, int]]] = {}
    for entry, event in enumerate(events):
        if event.is_presence and event.node:
            (start, end, _), leaves = event.period, event.kind == "leave"
            changes.setdefault(event.node, []).append((start, leaves, entry))
            changes[event.node] += [(end, not leaves, entry)] * (end < math.inf)
    away = {}
    for node, its in changes.items():
        its.sort()
        for (before, left, other), (at, leaves, entry) in pairwise(its):
            if left == leaves or before == at:
                state = "changes at that very time" if before == at else f"is already {'away' if left else 'there'}"
                raise ValueError(f"{events[entry].title(entry)}: {node} {state}, by events.{other}")
        times = [-math.inf] * (not its[0][1]) + [at for at, *_ in its] + [math.inf] * its[-1][1]
        in_epochs = events[its[0][2]].period.in_epochs
        periods = (Period(times[n], times[n + 1], in_epochs) for n in range(0, len(times), 2))
        away[node] = [Period(start or -math.inf, end, unit) for start, end, unit in periods if end > 0]
    return {node: periods for node, periods in away.items() if periods}


def cannot_keep_time(events: Sequence[ScenarioEvent]) -> set[str]:
    """The nodes with which, as the timekeeper's, a run would wait too long or for ever."""
    return {
        node
        for node, periods in absences(events).items()
        if any(in_epochs or end - start > MAX_TIMEKEEPER_AWAY_S for start, end, in_epochs in periods)
    }


def check_events(
    events: Sequence[ScenarioEvent], nodes: Collection[str], primaries: int, timekeeper: str, symbol_rate: float
) -> None:
    """Raises a ValueError that names the entry which does not fit the network, or the other entries."""
    interferers = sum(event.kind == "interferer" for event in events)
    if len(events) > MAX_EVENTS or interferers > MAX_INTERFERERS:
        raise ValueError(f"events: the limit is {MAX_EVENTS:,} entries, of which {MAX_INTERFERERS} are interferers")
    first: dict[tuple[str | None, bool], int] = {}
    for entry, event in enumerate(events):
        title = event.title(entry)
        if event.node is not None and event.node not in nodes:
            raise ValueError(f"{title}: this network has no node {event.node}; nodes are PT0, PR0, ST0, SR0 and so on")
        if isinstance(event.band, int) and event.band >= primaries:
            raise ValueError(f'{title}: there is no band {event.band}; give 0 to {primaries - 1}, or "control"')
        if abs(event.offset_hz or 0) > symbol_rate / 2:
            raise ValueError(f"{title}: offset_hz lies outside the band; keep within ±{symbol_rate / 2:g}")
        other = first.setdefault((event.node, event.is_presence), entry)
        if event.node and events[other].period.in_epochs != event.period.in_epochs:
            raise ValueError(f"{title}: time it as events.{other} is timed, both in seconds or both by epoch")
    unfit = cannot_keep_time(events)
    if timekeeper.upper() in unfit or unfit.issuperset(nodes):
        node = timekeeper.upper() if timekeeper.upper() in unfit else min(unfit)
        entry = first[node, True]
        raise ValueError(
            f"{events[entry].title(entry)}: no epoch passes without the timekeeper, so its node must be there at the "
            f"start, and may leave only by at_s, for at most {MAX_TIMEKEEPER_AWAY_S:g} s; "
            + ("let one node stay" if unfit.issuperset(nodes) else 'name another in network.timekeeper, or "auto"')
        )


def within(events: Sequence[ScenarioEvent], nodes: Collection[str], primaries: int) -> list[ScenarioEvent]:
    """Those whose node or band a smaller network still has."""
    return [e for e in events if (e.node in nodes if e.node else not isinstance(e.band, int) or e.band < primaries)]
