"""All the primaries at once, as PettingZoo's parallel environment."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

try:
    from gymnasium.utils import EzPickle
    from pettingzoo import ParallelEnv
except ImportError as error:
    raise ImportError("the environments need relaylab's extra 'learning': pip install gymnasium pettingzoo") from error

from ..common.errors import InputError
from ..scenario.loading import ScenarioSource, Settings
from .episodes import Episodes, Level, Reward, info_of
from .observing import Observation
from .offers import checked
from .single import Seeds, spaces_of

_ByAgent = dict[str, Any]


class PrimariesEnv(ParallelEnv[str, Observation, Any], EzPickle):
    metadata: ClassVar[dict[str, Any]] = {"name": "relaylab_primaries_v0", "render_modes": []}  # pyright: ignore[reportIncompatibleVariableOverride]
    render_mode = None

    def __init__(self, *given: Any) -> None:
        EzPickle.__init__(self, *given)
        episodes = Episodes(*given)
        self._episodes, self.scenario, self._seeds = episodes, episodes.scenario, Seeds(episodes.first_seed)
        self.possible_agents, self.agents = [f"PT{p}" for p in range(episodes.plan.primaries)], []
        self._spaces = {agent: spaces_of(episodes) for agent in self.possible_agents}

    def observation_space(self, agent: str) -> Any:
        return self._spaces[agent][0]

    def action_space(self, agent: str) -> Any:
        return self._spaces[agent][1]

    def _by_agent(self, values: Any) -> _ByAgent:
        return dict(zip(self.possible_agents, values, strict=True))

    def reset(self, seed: int | None = None, options: Any = None) -> tuple[_ByAgent, _ByAgent]:
        seen, self.agents = self._episodes.begin(self._seeds.next(seed)), list(self.possible_agents)
        return self._by_agent(seen[0]), {agent: {} for agent in self.agents}

    def step(self, actions: Mapping[str, Any]) -> tuple[_ByAgent, _ByAgent, _ByAgent, _ByAgent, _ByAgent]:
        episodes, agents = self._episodes, self.possible_agents
        if not self.agents:
            raise InputError("the episode is over, or has not begun; call reset() first")
        if actions.keys() != set(agents):
            raise InputError(f"give an action for each of {', '.join(agents)}, not for {list(actions)!r:.60}")
        seen, rewards, outcomes = episodes.step(np.array([[checked(actions[one], episodes.choices) for one in agents]]))
        self.agents = [] if episodes.is_over else self.agents
        infos = self._by_agent(info_of(outcomes, p) for p in range(len(agents)))
        ends = dict.fromkeys(agents, False), dict.fromkeys(agents, episodes.is_over)
        return self._by_agent(seen[0]), self._by_agent(rewards[0].tolist()), *ends, infos

    def close(self) -> None:
        self._episodes.close()


def parallel_env(
    scenario: ScenarioSource = None,
    settings: Settings | None = None,
    level: Level = "packet",
    reward: Reward | None = None,
) -> PrimariesEnv:
    """A PettingZoo ``ParallelEnv`` whose agents are the primaries, "PT0" and so on.

    ``scenario`` and ``settings`` are as in ``run``. ``reward`` is a function of an ``Outcome``, by default its utility.
    """
    return PrimariesEnv(scenario, settings, level, reward)
