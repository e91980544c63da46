"""One run at one point of a sweep. It depends on nothing but its own fields, so it is the same on any worker."""

import tempfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ...matching import code_digest, load_algorithm
from ...matching.links import check_batch_size
from ..channels.casting import CastCapture
from ..channels.markets import draw_markets
from ..channels.models import make_channel
from ..config.scenario import Scenario, named_code
from ..errors import InputError, RunError
from ..experiment.conducting import conduct
from ..protocol.blame import blame_named_code
from ..protocol.plan import Plan
from ..protocol.pricing import resolve_rates
from ..results.baselines import RelayPower, equal_energy_db, scenarios_power
from ..worlds.simulation.baselines import alone
from ..worlds.simulation.world import SimulatedWorld
from . import metrics

Outcome = tuple[int, int, metrics.Metrics]
"""A trial's point, its run, and what it came to."""


def seed_of(seed: int, run: int) -> int:
    return int(np.random.SeedSequence([seed, run]).generate_state(1)[0])


def check_trial(scenario: Scenario, level: str, one_at_a_time: bool = False) -> None:
    if level == "radio":
        if ":" in scenario.channel.fading:
            make_channel(scenario)
        for flow in Plan(scenario).flows.values():
            if flow.real_time and not one_at_a_time:
                raise InputError(
                    f"traffic.{flow.sender} is fed by a program outside, which runs side by side cannot share; "
                    'give --workers 1 and no --scheduler, or use kind = "poisson"'
                )
        return
    check_batch_size(scenario.epochs, scenario.network.primaries, scenario.network.secondaries)
    resolve_rates(scenario.market, scenario.relay)
    load_algorithm(scenario.market.algorithm, scenario.market)


def stretch_of(capture: CastCapture, scenario: Scenario, run: int, runs: int, most: int | None) -> CastCapture:
    """A run on a capture is a stretch of consecutive snapshots."""
    first, end = (n * len(capture.times) // runs for n in (run, run + 1))
    part = slice(first, min(end, first + (most or end)))
    means = None if capture.mean_snr_db is None else capture.mean_snr_db[part]
    scenario = scenario.model_copy(update={"epochs": part.stop - first})
    return replace(
        capture, scenario=scenario, snr_db=capture.snr_db[part], mean_snr_db=means, times=capture.times[part]
    )


def relay_power(scenario: Scenario, capture: CastCapture | None) -> RelayPower:
    return capture.relay_power if capture else scenarios_power(scenario)


def baseline_owners(scenarios: Sequence[Scenario], capture: CastCapture | None) -> list[int]:
    """For each point, the first whose baselines are the same as its own."""
    firsts: dict[object, int] = {}

    def setting(point: int, scenario: Scenario) -> object:
        power = relay_power(scenario, capture)
        # A point without secondaries is its own baseline, and so is one that has none.
        with suppress(InputError):
            if scenario.network.secondaries:
                gain_db = None if isinstance(power, str) else equal_energy_db(scenario, power)
                return alone(scenario).model_dump_json(), gain_db, scenario.scoring
        return point

    return [firsts.setdefault(setting(point, one), point) for point, one in enumerate(scenarios)]


def digests_of(scenario: Scenario) -> list[str | None]:
    digests = [code_digest(scenario.market.algorithm), code_digest(scenario.market.rates)]
    return digests + [code_digest(spec) for key, spec in named_code(scenario).items() if not key.startswith("market.")]


def in_the_script(scenario: Scenario) -> bool:
    """Whether it names code in the program that called ``sweep``."""
    return any(spec.startswith("__main__:") for spec in named_code(scenario).values())


@dataclass(frozen=True)
class Trial:
    point: int
    run: int
    level: str
    scenario: Scenario
    digests: list[str | None]
    outage_rate: float
    capture: CastCapture | None = None
    baselines: bool = True
    """Whether it runs them too, at radio level."""

    @property
    def users_code(self) -> list[str]:
        return list(named_code(self.scenario).values())

    def __call__(self, scratch: str | None = None) -> Outcome:
        with blame_named_code(self.scenario):
            return self.point, self.run, self._make(scratch)

    def _make(self, scratch: str | None) -> metrics.Metrics:
        scenario, capture = self.scenario, self.capture
        if digests_of(scenario) != self.digests:
            raise RunError(f"this worker's copy of {scenario.market.algorithm} or {scenario.market.rates} differs")
        if self.level == "radio":
            scenario = metrics.with_outage_rate(scenario, self.outage_rate)
            world = SimulatedWorld(scenario, capture=capture, baselines="within" if self.baselines else None)
            with tempfile.TemporaryDirectory(dir=scratch) as folder:
                return metrics.of_run(conduct(world, out=folder))
        snrs = capture.markets(scenario.estimation.window) if capture else draw_markets(scenario)
        return metrics.of_markets(scenario, snrs, relay_power(scenario, capture), self.outage_rate)
