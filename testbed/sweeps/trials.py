"""One run at one point of a sweep. It depends on nothing but its own fields, so it is the same on any worker."""

import tempfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ...channels.model_level import draw_markets
from ...channels.models import make_channel
from ...channels.role_assignment import CastCapture
from ...common.errors import InputError, RunError
from ...matching import LinkBatch, code_digest, load_algorithm, solve_batch
from ...matching.algorithms import traits_of
from ...matching.links import check_batch_size
from ...matching.market import believed_second_hop
from ...matching.tables import direct_rates, ways
from ...nodes.plan import Plan
from ...nodes.pricing import resolve_rates
from ...nodes.rates import ModemSettings
from ...results.energy import EqualEnergy, RelayPower, scenarios_power
from ...results.metrics import OF_MARKETS, Markets, Metrics
from ...scenario.keys import Scenario, blame_named_code, named_code
from ...scenario.loading import load_scenario
from ..packets.world import PacketWorld
from ..runner import conduct
from ..simulation.baselines import alone
from ..simulation.world import SimulatedWorld

Outcome = tuple[int, int, Metrics]
"""A trial's point, its run, and what it came to."""


def seed_of(seed: int, run: int) -> int:
    return int(np.random.SeedSequence([seed, run]).generate_state(1)[0])


def check_trial(scenario: Scenario, level: str, one_at_a_time: bool = False) -> None:
    if level == "packet":
        PacketWorld(scenario, watched=False)
        return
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
    load_algorithm(scenario.market.algorithm, scenario.terms)


def stretch_of(capture: CastCapture, scenario: Scenario, run: int, runs: int, most: int | None) -> CastCapture:
    """A run on a capture is a stretch of consecutive snapshots."""
    first, end = (n * len(capture.times) // runs for n in (run, run + 1))
    part = slice(first, min(end, first + (most or end)))
    return replace(capture.part(part), scenario=scenario.model_copy(update={"epochs": part.stop - first}))


def relay_power(scenario: Scenario, capture: CastCapture | None) -> RelayPower:
    return capture.relay_power if capture else scenarios_power(scenario)


def follows_leases(scenario: Scenario, capture: CastCapture | None) -> bool:
    """Whether its power at equal energy does."""
    return not isinstance(power := relay_power(scenario, capture), str) and not EqualEnergy(scenario, power).is_fixed


def baseline_owners(scenarios: Sequence[Scenario], capture: CastCapture | None) -> list[int]:
    """For each point, the first whose baselines are the same as its own."""
    firsts: dict[object, int] = {}

    def setting(point: int, scenario: Scenario) -> object:
        power = relay_power(scenario, capture)
        # A point without secondaries is its own baseline, and so is one that has none.
        with suppress(InputError):
            if scenario.network.secondaries and not follows_leases(scenario, capture):
                gain_db = None if isinstance(power, str) else EqualEnergy(scenario, power).gain_db
                return alone(scenario).model_dump_json(), gain_db, scenario.scoring
        return point

    return [firsts.setdefault(setting(point, one), point) for point, one in enumerate(scenarios)]


def digests_of(scenario: Scenario) -> list[str | None]:
    digests = [code_digest(scenario.market.algorithm), code_digest(scenario.market.rates)]
    return digests + [code_digest(spec) for key, spec in named_code(scenario).items() if not key.startswith("market.")]


def in_the_script(scenario: Scenario) -> bool:
    """Whether it names code in the program that called ``sweep``."""
    return any(spec.startswith("__main__:") for spec in named_code(scenario).values())


_LEAST_BPS = 1e-9


def with_outage_rate(scenario: Scenario, outage_rate: float) -> Scenario:
    """The scenario with ``outage_rate`` bits a symbol as its stated rate, unless it states one itself."""
    if scenario.scoring.outage_bps is not None:
        return scenario
    # A rate must be above zero. Only an epoch without a bit falls short of the least.
    bps = max(outage_rate * scenario.air.symbol_rate, _LEAST_BPS)
    return load_scenario(scenario, {"scoring.outage_bps": bps})


def _modelled(scenario: Scenario, snrs: LinkBatch, power: RelayPower, outage_rate: float) -> Metrics:
    terms = scenario.market
    rates = resolve_rates(
        terms, scenario.relay, ModemSettings.of(scenario).to_json() if terms.rates == "modem" else None
    )
    outcome = solve_batch(snrs, terms, rates, seed=scenario.seed, audit=not traits_of(terms.algorithm).is_optimum)
    ideal = {"algorithm": "central", "knowledge": "complete", "fairness": False, "objective": "primary_utility"}
    best = solve_batch(snrs, terms.model_copy(update=ideal), rates).primary_utility.sum()
    primaries = {
        "leasing": np.where(outcome.secondary >= 0, outcome.primary_rate, outcome.direct_rate),
        "alone": outcome.direct_rate,
    }
    if not isinstance(power, str):
        if not (energy := EqualEnergy(scenario, power)).is_fixed:
            market, p = np.nonzero(outcome.secondary >= 0)
            pairs = market, p, outcome.secondary[market, p]
            links_db = snrs.direct[market, p], snrs.first_hop[pairs], believed_second_hop(snrs, terms)[pairs]
            chosen = ways(terms, rates, *links_db) if scenario.relay.chooses else [scenario.relay]
            energy.add(*pairs[1:], [float(way.tau) for way in chosen])
        if not isinstance(gain_db := energy.gain_db, str):
            primaries["equal_energy"] = direct_rates(terms, rates, snrs.direct + gain_db)
    run = Markets(outcome, primaries, outage_rate * terms.frame_length, best, scenario.network.secondaries)
    return {one.name: None if (value := one.formula(run)) is None else float(value) for one in OF_MARKETS}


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
    """Whether it runs them too, beyond model level."""

    @property
    def users_code(self) -> list[str]:
        return list(named_code(self.scenario).values())

    def __call__(self, scratch: str | None = None) -> Outcome:
        with blame_named_code(self.scenario):
            return self.point, self.run, self._make(scratch)

    def _make(self, scratch: str | None) -> Metrics:
        scenario, capture = self.scenario, self.capture
        if digests_of(scenario) != self.digests:
            raise RunError(f"this worker's copy of {scenario.market.algorithm} or {scenario.market.rates} differs")
        if self.level != "model":
            scenario = with_outage_rate(scenario, self.outage_rate)
            if self.level == "radio":
                world = SimulatedWorld(scenario, capture=capture, baselines="within" if self.baselines else None)
            else:
                watched = bool(scenario.traffic or scenario.behaviour) or follows_leases(scenario, capture)
                world = PacketWorld(scenario, capture, self.baselines, watched)
                if not watched:
                    return world.metrics()
            with tempfile.TemporaryDirectory(dir=scratch) as folder:
                return conduct(world, out=folder).metrics
        snrs = capture.markets(scenario.estimation.window) if capture else draw_markets(scenario)
        return _modelled(scenario, snrs, relay_power(scenario, capture), self.outage_rate)
