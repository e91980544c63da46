"""Steps a second of the environments on one core, at 2 × 6 with random actions, beside Gymnasium's CartPole."""

import time
from typing import Any

import gymnasium
from _common import QUICK, row

from relaylab.learning import parallel_env

NAME = "relaylab.learning:relaylab/Primary-v0"


def steps_a_second(env: Any, steps: int) -> str:
    """Each new episode's reset counts too."""
    is_parallel, count = hasattr(env, "possible_agents"), getattr(env, "num_envs", 1)
    spaces = {agent: env.action_space(agent) for agent in env.possible_agents} if is_parallel else {}
    actions = [{name: one.sample() for name, one in spaces.items()} or env.action_space.sample() for _ in range(50)]
    env.reset(seed=0)
    env.step(actions[0])
    steps, began = 3 if QUICK else steps, time.process_time()
    env.reset()
    for n in range(steps):
        ended, truncated = env.step(actions[n % len(actions)])[2:4]
        if (not env.agents) if is_parallel else count == 1 and (ended or truncated):
            env.reset()
    return f"{count * steps / (time.process_time() - began):,.1f}"


if __name__ == "__main__":
    row("Simulated, steps/s", "parallel_env", "Primary-v0", "256 batched")
    for epochs in (1000,) if QUICK else (1000, 20):
        given: Any = {"settings": {"epochs": epochs}}
        envs = (
            parallel_env(**given),
            gymnasium.make(NAME, **given),
            gymnasium.make_vec(NAME, 2 if QUICK else 256, **given),
        )
        row(f"packet level, episodes of {epochs:,}", *map(steps_a_second, envs, (3000, 3000, min(5 * epochs, 999))))
    if not QUICK:
        row("on samples", steps_a_second(parallel_env(level="radio"), 19))
    envs = gymnasium.make("CartPole-v1"), gymnasium.make_vec("CartPole-v1", 256)
    row("CartPole", "", *map(steps_a_second, envs, (3000, 1000)))
