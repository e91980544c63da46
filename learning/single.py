"""One primary among others that follow ``greedy``, as Gymnasium's environment and as its batched form."""

from typing import Any, ClassVar

import gymnasium
import numpy as np
from gymnasium.spaces import Box, MultiDiscrete
from gymnasium.utils import EzPickle
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from ..common.errors import InputError
from ..scenario.loading import ScenarioSource, Settings, parse_settings
from .episodes import Episodes, Level, Outcome, Reward, info_of
from .observing import LEAST, MOST, Observation, size
from .offers import Actions, checked, greedy

MAX_ENVS = 10_000


def spaces_of(episodes: Episodes) -> tuple[Any, Any]:
    return Box(LEAST, MOST, (size(episodes.plan.secondaries),), np.float32), MultiDiscrete(list(episodes.choices))


class Seeds:
    """Those of the runs. The first are the ones given, or the user's own in the scenario. Others are drawn."""

    def __init__(self, first: int | None) -> None:
        self._first, self._rng = first, np.random.default_rng()

    def next(self, seed: int | None, count: int = 1) -> list[int]:
        first, self._first = self._first if seed is None else seed, None
        if first is None:
            # Far from any that a user types, so those are held out.
            return self._rng.integers(2**40, 2**62, count).tolist()
        self._rng = np.random.default_rng(abs(first))
        return list(range(first, first + count))


def _with_the_others(episodes: Episodes, seen: Observation, own: Actions) -> Actions:
    actions = greedy(seen, episodes.scenario.market)
    actions[:, 0] = own
    return actions


class PrimaryEnv(gymnasium.Env[Observation, Any], EzPickle):
    """The agent is PT0."""

    def __init__(
        self,
        scenario: ScenarioSource = None,
        settings: Settings | None = None,
        level: Level = "packet",
        reward: Reward | None = None,
        render_mode: None = None,
    ) -> None:
        EzPickle.__init__(self, scenario, settings, level, reward)
        self._episodes = Episodes(scenario, settings, level, reward)
        self.scenario, self._seeds = self._episodes.scenario, Seeds(self._episodes.first_seed)
        self.observation_space, self.action_space = spaces_of(self._episodes)
        self._seen = np.zeros((1, 1, size(self._episodes.plan.secondaries)), np.float32)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Observation, dict[str, Any]]:
        super().reset(seed=seed)
        self._seen = self._episodes.begin(self._seeds.next(seed))
        return self._seen[0, 0].copy(), {}

    def step(self, action: Any) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        episodes = self._episodes
        self._seen, rewards, outcomes = episodes.step(
            _with_the_others(episodes, self._seen, checked(action, episodes.choices))
        )
        return self._seen[0, 0].copy(), float(rewards[0, 0]), False, episodes.is_over, info_of(outcomes, 0)

    def close(self) -> None:
        self._episodes.close()


class PrimaryVectorEnv(VectorEnv[Observation, Any, Any]):
    """All its episodes end together, and begin again with the next step."""

    metadata: ClassVar[dict[str, Any]] = {"autoreset_mode": AutoresetMode.NEXT_STEP}  # pyright: ignore[reportIncompatibleVariableOverride]

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioSource = None,
        settings: Settings | None = None,
        level: Level = "packet",
        reward: Reward | None = None,
        render_mode: None = None,
        max_episode_steps: int | None = None,
    ) -> None:
        if max_episode_steps:
            settings = parse_settings(settings or ()) | {"epochs": max_episode_steps}
        if level != "packet":
            raise InputError('only level="packet" is batched; for samples give make_vec vectorization_mode="async"')
        if not 1 <= num_envs <= MAX_ENVS:
            raise InputError(f"num_envs should be from 1 to {MAX_ENVS:,}, not {num_envs}")
        self.num_envs, self._episodes = num_envs, Episodes(scenario, settings, level, reward)
        self.scenario, self._seeds = self._episodes.scenario, Seeds(self._episodes.first_seed)
        self.single_observation_space, self.single_action_space = spaces = spaces_of(self._episodes)
        self.observation_space, self.action_space = (batch_space(one, num_envs) for one in spaces)
        self._seen = np.zeros((num_envs, 1, size(self._episodes.plan.secondaries)), np.float32)

    def reset(self, *, seed: Any = None, options: Any = None) -> tuple[Observation, dict[str, Any]]:
        if not np.ndim(seed):
            seeds = self._seeds.next(seed, self.num_envs)
        elif len(seed) == self.num_envs:
            seeds = [self._seeds.next(one)[0] for one in seed]
        else:
            raise InputError(f"give one seed, or one for each of the {self.num_envs} environments, not {len(seed)}")
        self._seen = self._episodes.begin(seeds)
        return self._seen[:, 0].copy(), {}

    def step(self, actions: Any) -> tuple[Observation, Any, Any, Any, dict[str, Any]]:
        episodes, never = self._episodes, np.zeros(self.num_envs, bool)
        if episodes.is_over:
            return self.reset()[0], np.zeros(self.num_envs), never, never.copy(), {}
        own = checked(actions, episodes.choices, self.num_envs)
        self._seen, rewards, outcomes = episodes.step(_with_the_others(episodes, self._seen, own))
        info = {
            name: values[:, 0] for last in outcomes[-1:] for name, values in zip(Outcome._fields, last, strict=True)
        }
        info |= {f"_{name}": ~never for name in info}
        return self._seen[:, 0].copy(), rewards[:, 0], never, never | episodes.is_over, info
