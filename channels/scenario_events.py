"""The course of a scenario's events through a run: who is where, who is away, and what interferes."""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Literal, NotRequired

import numpy as np
from numpy.typing import NDArray
from typing_extensions import TypedDict

from ..estimation.snr import to_db
from ..modem import SAMPLES_PER_SYMBOL, shape
from ..scenario.events import Period, ScenarioEvent, absences
from ..scenario.keys import Scenario
from .geometry import mean_snr_db, path_loss_db, positions, timekeeper_node
from .interference import Waveform, waveform


class EventRecord(TypedDict):
    """Something that goes on in an epoch. ``who`` is a node or an interferer."""

    kind: Literal["move", "away", "interferer"]
    who: str
    text: str
    position: NotRequired[list[float]]
    band: NotRequired[int]


Place = tuple[float, float]


class _Leg:
    """One move, at a steady speed from ``origin``. Without a speed or an end it is a jump."""

    def __init__(self, event: ScenarioEvent, origin: Place) -> None:
        self.start, end, _ = event.period
        self._places = np.array([origin, *(event.waypoints or ())], float)
        self._way = np.concatenate([[0], np.cumsum(np.linalg.norm(np.diff(self._places, axis=0), axis=1))])
        self.end = self.start + self._way[-1] / event.speed if event.speed else self.start if end == math.inf else end

    def _gone(self, time: float) -> float:
        return self._way[-1] * (1.0 if time >= self.end else (time - self.start) / (self.end - self.start))

    def place(self, time: float) -> Place:
        x, y = (round(float(np.interp(self._gone(time), self._way, axis)), 6) for axis in self._places.T)
        return x, y


class Routes:
    """A later move takes over from where the node then is."""

    def __init__(self, events: Sequence[ScenarioEvent], homes: Mapping[str, Place]) -> None:
        self._homes, self._legs, self._in_epochs = homes, dict[str, list[_Leg]](), dict[str, bool]()
        for event in sorted((one for one in events if one.kind == "move"), key=lambda one: one.period.start):
            node = event.node or ""
            legs = self._legs.setdefault(node, [])
            legs.append(_Leg(event, legs[-1].place(event.period.start) if legs else homes[node]))
            self._in_epochs[node] = event.period.in_epochs

    @property
    def movers(self) -> list[str]:
        return list(self._legs)

    def place(self, node: str, epoch: int, start_s: float) -> Place:
        """Where a node is throughout the epoch that starts at this time."""
        legs, time = self._legs.get(node, ()), epoch if self._in_epochs.get(node) else start_s
        begun = bisect_right(legs, time, key=lambda leg: leg.start)
        return legs[begun - 1].place(time) if begun else self._homes[node]


_USUAL_PERIOD_S = 0.01
_KEPT_EPOCHS = 4096
# Less than this over the noise costs a link under 1 dB. A steady tone is taken out, and must be far stronger.
_NOTICED, _TONE_NOTICED = 0.25, 100.0

_Loaded = dict[object, Waveform]
"""So that interferers which send the same recording share it."""


class Source:
    """An interferer. Its times are seconds of air time."""

    def __init__(
        self,
        entry: int,
        event: ScenarioEvent,
        scenario: Scenario,
        bounds: Callable[[Period], tuple[float, float]],
        loaded: _Loaded,
    ) -> None:
        self.entry, self.event, self.name = entry, event, event.called(entry)
        self.band = event.band if isinstance(event.band, int) else scenario.network.primaries
        self._rate, self._seed = SAMPLES_PER_SYMBOL * scenario.air.symbol_rate, scenario.seed
        self._period, self._bounds, self._loaded = event.period, bounds, loaded

    @cached_property
    def waveform(self) -> Waveform:
        event = self.event
        key = (event.recording, event.sample_rate) if event.recording else self.entry
        if key not in self._loaded:
            self._loaded[key] = waveform(event, self.entry, self._rate, self._seed)
        return self._loaded[key]

    @property
    def start_s(self) -> float:
        return self._bounds(self._period)[0]

    def spells(self, from_s: float, to_s: float) -> list[tuple[float, float]]:
        """The parts of this time in which it sends."""
        on_s, off_s = self._bounds(self._period)
        from_s, to_s, duty = max(from_s, on_s), min(to_s, off_s), self.event.duty_cycle or 1.0
        if from_s >= to_s or duty == 1:
            return [(from_s, to_s)] * (from_s < to_s)
        period_s = self.event.period_s or _USUAL_PERIOD_S
        pulses = range(math.floor((from_s - on_s) / period_s), math.ceil((to_s - on_s) / period_s))
        spells = ((max(on_s + n * period_s, from_s), min(on_s + (n + duty) * period_s, to_s)) for n in pulses)
        return [(start, end) for start, end in spells if start < end]

    def level(self, from_s: float, to_s: float) -> float:
        """The part of its power that a receiver is left with in this time: none of a tone that is steady in it."""
        spells, rate = self.spells(from_s, to_s), self._rate
        if self.event.signal == "tone" and spells == [(from_s, to_s)]:
            return 0.0
        if self.event.recording:
            places = (((start - self.start_s) * rate, (end - self.start_s) * rate) for start, end in spells)
            return sum(self.waveform.energy_between(*pair) for pair in places) / rate / (to_s - from_s)
        return sum(end - start for start, end in spells) / (to_s - from_s)


class Course:
    """Seconds count from the first beacon, and ``at`` is in samples from an epoch's start.

    A world tells it when each epoch begins, unless all are taken to last ``epoch_s``.
    """

    def __init__(self, scenario: Scenario, epoch_s: float | None = None) -> None:
        self._scenario, self._rate, self._epoch_s, events = (
            scenario,
            SAMPLES_PER_SYMBOL * scenario.air.symbol_rate,
            epoch_s,
            scenario.events,
        )
        self._sounding = len(shape(np.ones(scenario.estimation.pilots, np.complex64)))
        self.timekeeper, self.away = timekeeper_node(scenario), absences(events)
        self._homes = positions(scenario)
        self._routes = Routes(events, self._homes)
        loaded: _Loaded = {}
        self.sources = [
            Source(n, one, scenario, self._bounds, loaded) for n, one in enumerate(events) if one.kind == "interferer"
        ]
        self._starts: dict[int, float] = {}
        self._marked = {time for event in events if event.period.in_epochs for time in event.period[:2]}
        self._latest, self._end_s = 0, 0.0

    def begin(self, epoch: int, start_s: float) -> None:
        self._starts[epoch], self._latest = max(start_s, 0.0), epoch
        if epoch - _KEPT_EPOCHS not in self._marked:
            self._starts.pop(epoch - _KEPT_EPOCHS, None)

    def start_s(self, epoch: float) -> float:
        """Infinite for an epoch that has yet to begin."""
        if epoch <= 0 or epoch == math.inf:
            return epoch
        return epoch * self._epoch_s if self._epoch_s else self._starts.get(int(epoch), math.inf)

    def epoch_at(self, seconds: float) -> int:
        return next((epoch for epoch in range(self._latest, 0, -1) if self.start_s(epoch) <= seconds), 0)

    def _bounds(self, period: Period) -> tuple[float, float]:
        return (self.start_s(period.start), self.start_s(period.end)) if period.in_epochs else period[:2]

    def _touches(self, period: Period, epoch: int, first: float, last: float) -> bool:
        if period.in_epochs:
            return period.start <= epoch < period.end
        start_s = self.start_s(epoch)
        return period.start <= start_s + last / self._rate and start_s + first / self._rate < period.end

    def place(self, node: str, epoch: int) -> Place:
        return self._routes.place(node, epoch, self.start_s(epoch))

    def mean_snr(self, epoch: int) -> NDArray[np.float64] | None:
        """The links' linear means in an epoch, for ``Channel.next_block``; None if nobody has moved since the last."""
        if not self._moved(epoch):
            return None
        places = {node: self.place(node, epoch) for node in self._homes}
        network = self._scenario.network.model_copy(update={"positions": places})
        return 10 ** (mean_snr_db(self._scenario.model_copy(update={"network": network})) / 10)

    def _moved(self, epoch: int) -> list[str]:
        return [
            node
            for node in self._routes.movers
            if self.place(node, epoch) != (self.place(node, epoch - 1) if epoch else self._homes[node])
        ]

    def strength(self, source: Source, node: str, epoch: int) -> float:
        """An interferer's power over a node's noise, while it sends."""
        distance = math.dist(source.event.position or (), self.place(node, epoch))
        return 10 ** (((source.event.power_db or 0) - float(path_loss_db(self._scenario, distance))) / 10)

    def noise_rise_db(self, rx: str, band: int, epoch: int, at: float, length: float | None = None) -> float:
        """What interferers add to a node's noise over ``length`` samples about ``at``, by default a sounding's."""
        middle_s, half_s = self.start_s(epoch) + at / self._rate, (length or self._sounding) / 2 / self._rate
        levels = ((one, one.level(middle_s - half_s, middle_s + half_s)) for one in self.sources if one.band == band)
        return to_db(1 + sum(level * self.strength(one, rx, epoch) for one, level in levels if level))

    def loss_db(self, tx: str, rx: str, band: int, epoch: int, at: float, length: float | None = None) -> float:
        """How far a link is under its channel's SNR. Infinite while either end is away."""
        return math.inf if self.absent((tx, rx), epoch, at, at) else self.noise_rise_db(rx, band, epoch, at, length)

    def absent(self, nodes: Iterable[str], epoch: int, first: float, last: float) -> list[str]:
        """Those that are away at some time in this part of an epoch."""
        return [n for n in nodes if any(self._touches(one, epoch, first, last) for one in self.away.get(n, ()))]

    def _sending(self, epoch: int, first: float, last: float) -> Iterator[Source]:
        start_s = self.start_s(epoch)
        for one in self.sources:
            touches = self._touches(one.event.period, epoch, first, last)
            if touches and one.spells(start_s + first / self._rate, start_s + last / self._rate):
                yield one

    def interference(self, nodes: Iterable[str], band: int, epoch: int, first: float, last: float) -> list[str]:
        """In words, each interferer that one of these nodes would notice in this part of an epoch."""
        words, nodes = [], list(nodes)
        for one in (one for one in self._sending(epoch, first, last) if one.band == band):
            strength, node = max((self.strength(one, node, epoch), node) for node in nodes)
            steady = one.event.signal == "tone" and (one.event.duty_cycle or 1) == 1
            if strength >= (_TONE_NOTICED if steady else _NOTICED):
                level = f"{to_db(strength):+z.0f} dB against the noise"
                words.append(f"{one.name} sent on {_band_name(one.event)}, and reached {node} at {level}")
        return words

    def going_on(self, epoch: int, length: float) -> list[EventRecord]:
        """What is going on in an epoch of that many samples."""
        found: list[EventRecord] = []
        self._end_s = self.start_s(epoch) + length / self._rate
        for node in self._moved(epoch):
            x, y = self.place(node, epoch)
            text = f"{node} has moved to ({x:z.3g}, {y:z.3g})."
            found.append({"kind": "move", "who": node, "position": [x, y], "text": text})
        for node in self.absent(self.away, epoch, 0, length):
            whole = all(self.absent([node], epoch, at, at) for at in (0, length / 2, length))
            found.append({"kind": "away", "who": node, "text": f"{node} is away{' for part of it' * (not whole)}."})
        for one in self._sending(epoch, 0, length):
            event, duty = one.event, one.event.duty_cycle or 1
            signal = "a recording" if event.recording else "a tone" if event.signal == "tone" else "noise"
            text = f"{one.name} sends {signal} on {_band_name(event)}" + f", {duty:.1%} of the time" * (duty < 1) + "."
            where = list(event.position or ())
            found.append({"kind": "interferer", "who": one.name, "band": one.band, "position": where, "text": text})
        return found

    def unreached(self, epochs: int) -> list[str]:
        """A note on the events that the run never came to, once its last epoch is scored."""
        end_s = self._end_s
        titles = [
            event.title(entry)
            for entry, event in enumerate(self._scenario.events)
            if event.period.start >= (epochs if event.period.in_epochs else end_s)
        ]
        more = f" and {len(titles) - 5:,} more" * (len(titles) > 5)
        return [f"The run ended at {end_s:.3g} s of air time, before {', '.join(titles[:5])}{more}."] * bool(titles)


def _band_name(event: ScenarioEvent) -> str:
    return "the control band" if event.band == "control" else f"band {event.band}"


def course_of(scenario: Scenario, epoch_s: float | None = None) -> Course | None:
    return Course(scenario, epoch_s) if scenario.events else None
