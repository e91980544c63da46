"""An episode is a run, and a step is an epoch. Both levels give arrays [run, primary], which the interfaces dress."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple, cast

import numpy as np

from ..channels.models import make_channel
from ..channels.scenario_events import course_of
from ..common.errors import InputError
from ..common.logs import STATUS
from ..matching import PrimaryView
from ..matching.market import worth
from ..matching.terms import Floats
from ..nodes.host.gateway import Gateway
from ..nodes.plan import Plan
from ..nodes.schedules.frames import GUARD
from ..results.baselines import Baselines
from ..results.experiment import Experiment
from ..results.record import EpochRecord, realised_utility
from ..results.scoring.scorer import Scorer
from ..scenario.consent import Consent, check_consent, kept_code
from ..scenario.keys import Scenario
from ..scenario.loading import ScenarioSource, Settings, given_keys, load_scenario, parse_settings
from ..testbed.packets.network import Network, check_scenario
from ..testbed.packets.sending import Played
from ..testbed.packets.world import packet_level_notes
from ..testbed.simulation.simulator import Simulator
from .observing import Observation, Observer
from .offers import Actions, Chosen, choices

Level = Literal["packet", "radio"]


class Outcome(NamedTuple):
    """What an epoch came to for a primary. Rates are in the market's unit. In a batch each is an array."""

    epoch: Any
    """The epoch in which the lease was negotiated."""
    secondary: Any
    """Its relay, or −1."""
    share: Any
    """0 without a lease."""
    price: Any
    """0 without a lease."""
    promised_rate: Any
    """What the lease promised, or 0."""
    delivered_rate: Any
    """What reached its receiver."""
    utility: Any
    """That, and the worth of what it was really paid. It is the usual reward."""


Reward = Callable[[Outcome], Any]


class _Packets:
    def __init__(self, scenarios: Sequence[Scenario], plan: Plan) -> None:
        self._network, self._plan = Network(scenarios, plan), plan
        self._observer, self._runs = Observer(len(scenarios) * plan.primaries, plan.secondaries), len(scenarios)
        self._past = np.full((self._runs, plan.primaries, 6), np.nan)

    def observe(self) -> Observation:
        network, secondaries, past = self._network, self._plan.secondaries, self._past
        self._known = known = network.sound()
        if last := network.last:
            agreed = last.agreed
            past[..., 0], past[..., 1], past[..., 2] = (
                np.where(agreed.present, agreed.known.epoch, -1),
                agreed.partner,
                agreed.price,
            )
            past[..., 3], past[..., 4] = agreed.share, agreed.promised
            past[..., 5] = np.where(known.reported[..., 0], last.rates[:, : past.shape[1]], np.nan)
        present = network.present()
        for run, since in enumerate(network.since if network.links.courses else ()):
            past[run, past[run, :, 0] < [since.get(f"PT{p}", 0) for p in range(past.shape[1])], 0] = -1
        if not present.all():
            self._observer.forget(~present.ravel())
        rates = np.concatenate([known.direct_rate[..., None], known.books[2][..., None], known.books[0]], axis=2)
        waited = known.waited[:, None] * known.reported[..., 1 : 1 + secondaries].astype(float)
        links_db = np.ascontiguousarray(known.steady_db[..., : 1 + 2 * secondaries])
        rows = (one.reshape(-1, one.shape[2]) for one in (links_db, rates, waited, past))
        return self._observer.see(known.epoch, present.ravel(), *rows).reshape(*past.shape[:2], -1)

    def act(self) -> tuple[Observation, list[Outcome]]:
        network = self._network
        played = network.advance(network.agree(self._known))
        last = self._observer.observations.reshape(*self._past.shape[:2], -1) if self.is_over else self.observe()
        return last, list(map(self._outcome, played))

    def _outcome(self, played: Played) -> Outcome:
        agreed, rate = played.agreed, played.rates[:, : self._plan.primaries]
        leased = agreed.leased & agreed.held
        share, price, promised = (np.where(leased, one, 0.0) for one in (agreed.share, agreed.price, agreed.promised))
        # Where a lease stands through a negotiation, an ST pays only if it was there.
        paid = price * agreed.pays * (agreed.served if self._plan.schedule.lag else 1)
        utility = worth(self._plan.market.terms, rate, 0.0, paid, 1.0).primary_utility
        return Outcome(
            np.full(rate.shape, agreed.known.epoch),
            np.where(leased, agreed.partner, -1),
            share,
            price,
            promised,
            rate,
            utility,
        )

    @property
    def is_over(self) -> bool:
        return self._network.epoch == self._plan.epochs

    def close(self) -> None:
        """Nothing is held."""


class _Samples(Baselines):
    """One run on the simulated air. It pauses when the PTs have their views, and hears the scorer's records."""

    def __init__(self, scenarios: Sequence[Scenario], plan: Plan) -> None:
        (scenario,), self.is_over, self._paused_in = scenarios, False, -1
        self._simulator = Simulator(scenario, plan, make_channel(scenario), course_of(scenario))
        self._observers = [Observer(1, plan.secondaries) for _ in range(plan.primaries)]
        self._outcomes: list[Outcome] = []
        self._is_asked, plan.market.watcher = False, self._watch
        experiment = Experiment(plan, Path(), Scorer(plan, None), Gateway(scenario), [self])
        self._epochs = self._simulator.epochs(experiment, made=self._start_afresh)

    def _start_afresh(self, role: str, first_epoch: int) -> None:
        if role.startswith("PT"):
            self._observers[int(role[2:])].forget(0)

    def _watch(self, view: PrimaryView) -> None:
        simulator = self._simulator
        self._observers[view.index].see_view(view)
        if view.epoch > self._paused_in and simulator.has_begun(view.epoch):
            self._paused_in, self._is_asked = view.epoch, True
            simulator.pause_s = simulator.seconds(view.epoch, simulator.plan.schedule.reported + GUARD / 2)

    def epoch(self, record: EpochRecord) -> None:
        leases, rows = {one["primary"]: one for one in record["leases"]}, []
        for p, user in enumerate(record["primaries"]):
            lease = (leases[p]["secondary"], leases[p]["share"], leases[p]["price"]) if p in leases else (-1, 0.0, 0.0)
            rates = user.get("promised_rate", 0.0), user["delivered_rate"]
            rows.append((record["epoch"], *lease, *rates, realised_utility(record, user) if p in leases else rates[1]))
        self._outcomes.append(Outcome(*(np.array([column]) for column in zip(*rows, strict=True))))

    def observe(self) -> Observation:
        self._is_asked, self.is_over = False, True
        for _ in self._epochs:
            if self._is_asked and self._simulator.pause_s == np.inf:
                self.is_over = False
                break
        return np.concatenate([one.observations for one in self._observers])[None]

    def act(self) -> tuple[Observation, list[Outcome]]:
        observations, outcomes, self._outcomes = self.observe(), self._outcomes, []
        return observations, outcomes

    def close(self) -> None:
        self._epochs.close()


class Episodes:
    """Of ``runs`` runs at a time. Each sender sends the test pattern, whatever flows the scenario has."""

    def __init__(self, source: ScenarioSource, settings: Settings | None, level: Level, reward: Reward | None) -> None:
        if level not in ("packet", "radio"):
            raise InputError(f'level should be "packet" or "radio", not {level!r:.40}')
        if reward is not None and not callable(reward):
            raise InputError(f"reward should be a function of an Outcome, not {reward!r:.40}")
        scenario = load_scenario(source, settings := parse_settings(settings or ()))
        check_consent(source, [(scenario, own := given_keys(settings))], Consent(False, False, False))
        scenario = load_scenario(
            scenario, kept_code(source, scenario, own) | {"market.algorithm": f"{Chosen.__module__}:Chosen"}
        )
        self.scenario = scenario.model_copy(update={"traffic": {}})
        self.first_seed = scenario.seed if scenario.seed or "seed" in settings else None
        """That of an episode which is given none, if the user has named one."""
        if not scenario.network.secondaries:
            raise InputError("network.secondaries is 0, so the primaries have nothing to choose")
        self._level, self._reward, self.plan = level, reward, Plan(self.scenario)
        self.choices = choices(scenario.market, self.plan.secondaries)
        if level == "packet":
            check_scenario(scenario)
            for note in packet_level_notes([scenario]):
                STATUS.warning("%s", note)
        self._episode: _Packets | _Samples | None = None
        self.is_over = False

    def begin(self, seeds: Sequence[int]) -> Observation:
        self.close()
        if wrong := [seed for seed in seeds if not 0 <= seed < 2**63]:
            raise InputError(f"a seed should be from 0 to 2**63 − 1, not {wrong[0]}")
        scenarios = [self.scenario.model_copy(update={"seed": int(seed)}) for seed in seeds]
        self.plan = Plan(scenarios[0]) if self._level == "radio" else self.plan
        self._episode = (_Packets if self._level == "packet" else _Samples)(scenarios, self.plan)
        self._shape, self.is_over = (len(seeds), self.plan.primaries), False
        return self._episode.observe()

    def step(self, actions: Actions) -> tuple[Observation, Floats, list[Outcome]]:
        """The reward is that of the epochs whose frames have ended in this step."""
        if self._episode is None or self.is_over:
            raise InputError("the episode is over, or has not begun; call reset() first")
        cast(Chosen, self.plan.market.algorithm).actions = actions
        (observations, outcomes), rewards = self._episode.act(), np.zeros(self._shape)
        for outcome in outcomes:
            if self._reward:
                rewards += np.vectorize(lambda *values: self._reward and self._reward(Outcome(*values)), [float])(
                    *outcome
                )
            else:
                rewards += outcome.utility
        if self._reward and not np.isfinite(rewards).all():
            raise InputError("the function given as reward should return a finite number")
        self.is_over = self._episode.is_over
        return observations, rewards, outcomes

    def close(self) -> None:
        if self._episode:
            self._episode.close()
        self._episode = None


def info_of(outcomes: list[Outcome], primary: int) -> dict[str, Any]:
    """Of the first run's last."""
    return {
        name: values[0, primary].item()
        for last in outcomes[-1:]
        for name, values in zip(Outcome._fields, last, strict=True)
    }
