"""Trains a policy against a relay that cheats, in plain NumPy, and takes it from packet level to a virtual lab.

    python examples/train_a_policy.py [GENERATIONS] [SEEDS] [EPOCHS]

ST0 has the best links, but relays one frame in five. The built-in algorithms go by links alone, so they keep signing
with it. The policy is seven numbers, found by the cross-entropy method. It is written to policy.py.
"""

import inspect
import sys
import tempfile
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np

from relaylab.learning import features
from relaylab.testbed import run, sweep

SETTINGS = {
    "network.secondaries": 3,
    "network.links": {"PT0-ST0": 22, "ST0-PR0": 24, "PT0-ST1": 15, "ST1-PR0": 18, "PT0-ST2": 11, "ST2-PR0": 18}
    | {f"ST{n}-SR{n}": 18 for n in range(3)},
    "channel.fading": "block",
    "behaviour.ST0.relays": 0.2,
    "control.schedule": "paper",
    "market.secondary_min_rate": 1.0,
    "frame.per_epoch": 5,
}
CANDIDATES, KEPT, NETWORKS, EPOCHS = 64, 12, 12, 40


def act(weights: Any, observation: Any) -> Any:
    """For one observation, or for a batch with weights for each."""
    seen, w = features(observation), np.moveaxis(np.asarray(weights), -1, 0)[..., None]
    trust = np.exp(w[0] * (seen["kept"] - 1) * np.exp(-np.abs(w[1]) * seen["lease_age"] / 64))
    score = seen["relayed_rate"] * trust + w[2] * seen["waited"] / 10
    best = seen["relayed_rate"].max(axis=-1) / 100
    share, price = 6 + 2 * (w[3, ..., 0] + w[4, ..., 0] * best), 10 + 4 * (w[5, ..., 0] + w[6, ..., 0] * best)
    return np.stack([score.argmax(axis=-1), np.clip(share, 0, 19), np.clip(price, 0, 19)], axis=-1).astype(int)


def train(generations: int) -> np.ndarray:
    name, given = "relaylab.learning:relaylab/Primary-v0", SETTINGS | {"epochs": EPOCHS}
    envs = gymnasium.make_vec(name, CANDIDATES * NETWORKS, scenario="small", settings=given)
    rng, mean, spread = np.random.default_rng(0), np.zeros(7), np.full(7, 2.0)
    for generation in range(generations):
        candidates = mean + spread * rng.standard_normal((CANDIDATES, 7))
        # All candidates meet the same fades, and none meets those of the comparison.
        observations, _ = envs.reset(seed=np.tile(rng.integers(2**40, 2**41, NETWORKS), CANDIDATES).tolist())
        rewards = np.zeros(envs.num_envs)
        for _ in range(EPOCHS):
            observations, reward, *_ = envs.step(act(candidates.repeat(NETWORKS, axis=0), observations))
            rewards += reward / EPOCHS
        scores = rewards.reshape(CANDIDATES, NETWORKS).mean(axis=1)
        best = candidates[np.argsort(scores)[-KEPT:]]
        mean, spread = best.mean(axis=0), best.std(axis=0) + 0.1
        if generation % 5 == 0:
            print(f"Generation {generation}: a mean utility of {scores.mean():.1f} an epoch")
    return mean


def save(weights: np.ndarray) -> str:
    """As a file that needs no other, so that a lab can pass it to its radios' computers."""
    head = "from typing import Any\n\nimport numpy as np\n\nfrom relaylab.learning import as_algorithm, features\n"
    tail = f"algorithm = as_algorithm(lambda observation: act({weights.round(3).tolist()}, observation))\n"
    Path("policy.py").write_text("\n\n".join([head, inspect.getsource(act), tail]))
    return "policy.py:algorithm"


if __name__ == "__main__":
    generations, seeds, epochs = [*map(int, sys.argv[1:4]), *(15, 6, 40)[len(sys.argv[1:4]) :]]
    algorithm = save(train(generations))
    for level in ("packet", "radio"):
        with tempfile.TemporaryDirectory() as folder:
            over = {"market.algorithm": ["paper", "proxy", algorithm]}
            result = sweep("small", over, SETTINGS, level=level, runs=seeds, epochs=epochs, out=folder)
        print(f"The primary's goodput on {seeds} unseen seeds, {result.world}:")
        for row in (row for row in result.rows if row.metric == "primary_goodput_bps"):
            spread = f" ± {(row.ci_high - row.mean) / 1e3:.1f}" if row.ci_high else ""
            print(f"  {Path(row.point['market.algorithm']).name:20} {row.mean / 1e3:5.1f}{spread} kbit/s")
    with tempfile.TemporaryDirectory() as folder:
        lab = run(
            "small", SETTINGS | {"market.algorithm": algorithm}, epochs=min(epochs, 12), lab="virtual", out=folder
        )
        relays = [lease["secondary"] for record in lab.records() for lease in record["leases"]]
    print(f"On {lab.world} it got {(lab.primary_goodput_bps or 0) / 1e3:.1f} kbit/s, from the relays {relays}")
