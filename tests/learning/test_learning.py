"""The environments, and a policy's way from them to a run."""

import pickle

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from pettingzoo.test import parallel_api_test, parallel_seed_test

from relaylab.learning import as_algorithm, features, greedy, parallel_env
from relaylab.matching import MarketTerms
from relaylab.results.record import realised_utility
from relaylab.testbed import InputError, run

pytestmark = pytest.mark.usefixtures("no_charts")
NAME = "relaylab.learning:relaylab/Primary-v0"
SHORT = {"epochs": 6, "network.secondaries": 3, "frame": {"symbols": 5000, "per_epoch": 3}}
CHEAT = {"behaviour.ST1": {"relays": 0.4, "pays": 0.5}}
SEEN = []


def wary(observation):
    """Every part of what it observes moves its choice."""
    SEEN.append(observation.copy())
    seen = features(observation)
    return [(seen["relayed_rate"] * seen["kept"]).argmax(), 2 + int(observation.sum()) % 3, 15]


algorithm = as_algorithm(wary)


def played(env, seed):
    SEEN.clear()
    (observations, _), rewards, infos = env.reset(seed=seed), [], []
    while env.agents:
        observations, reward, _, _, info = env.step({agent: wary(one) for agent, one in observations.items()})
        rewards.append(list(reward.values()))
        infos.append(info)
    return sorted(one.tobytes() for one in SEEN), np.array(rewards), infos


def test_the_libraries_own_checks():
    parallel_api_test(parallel_env(settings=SHORT), 20)
    parallel_seed_test(lambda: parallel_env(settings=SHORT), 20)
    check_env(gymnasium.make(NAME, settings=SHORT).unwrapped, skip_render_check=True)


@pytest.mark.parametrize(
    ("level", "settings"),
    [
        ("packet", CHEAT),
        ("packet", CHEAT | {"control.schedule": "continuous", "air.turnaround_ms": 15}),
        ("packet", {"control": {"schedule": "continuous", "extra_loss": 0.4}, "channel.fading": "doppler"}),
        ("packet", {"relay.protocol": "df", "events": [{"kind": "leave", "node": "ST1", "epoch": 3}]}),
        ("packet", {"control.snr_db": 5, "epochs": 12}),
        ("packet", {"control.extra_loss": 0.6, "epochs": 12}),
        ("radio", CHEAT),
        ("radio", {"control.schedule": "continuous", "epochs": 4}),
    ],
)
def test_a_policy_sees_and_gets_the_same_in_a_run(tmp_path, level, settings):
    seen, rewards, infos = played(parallel_env(settings=SHORT | settings, level=level), 3)
    SEEN.clear()
    result = run(
        None, SHORT | settings | {"market.algorithm": f"{__name__}:algorithm"}, level=level, seed=3, out=tmp_path
    )
    assert sorted(one.tobytes() for one in SEEN) == seen and len(set(seen)) >= 2 * result.epochs - 2
    records = list(result.records())
    utilities = [[realised_utility(one, user) for user in one["primaries"]] for one in records]
    assert sum(len(one["leases"]) for one in records) >= 3
    assert rewards.sum(axis=0) == pytest.approx(np.sum(utilities, axis=0), abs=1e-6)
    for info in (info for step in infos for info in [step["PT0"]] if info):
        assert info["secondary"] == records[info["epoch"]]["primaries"][0].get("secondary", -1)


def test_a_batch_is_its_single_environments():
    envs = gymnasium.make_vec(NAME, 3, settings=SHORT | CHEAT)
    singles, (observations, _) = [gymnasium.make(NAME, settings=SHORT | CHEAT) for _ in range(3)], envs.reset(seed=5)
    assert np.array_equal(observations, [env.reset(seed=5 + n)[0] for n, env in enumerate(singles)])
    for _ in range(6):
        actions = np.array([wary(one) for one in observations])
        observations, rewards, _, over, info = envs.step(actions)
        each = [env.step(action) for env, action in zip(singles, actions, strict=True)]
        assert np.array_equal(observations, [one[0] for one in each]) and list(rewards) == [one[1] for one in each]
        assert list(info["secondary"]) == [one[4]["secondary"] for one in each]
    again, rewards, _, over_again, _ = envs.step(actions)
    assert over.all() and not over_again.any() and not rewards.any() and (features(again)["lease_age"] == 64).all()


STILL = {
    "network": {"secondaries": 1, "links": {f"{pair}{p}": 20 for pair in ("ST0-PR",) for p in (0, 1)}},
    "network.links": {"PT0-ST0": 20, "PT1-ST0": 20, "ST0-SR0": 15},
    "channel.fading": "none",
}


def test_a_secondary_takes_the_best_offer_that_it_can_sign():
    env = parallel_env(settings=STILL, reward=lambda outcome: outcome.share if outcome.secondary >= 0 else -1)
    env.reset(seed=0)
    shares = env.scenario.market.grid[1]
    for first, second, wanted in (
        ([0, 3, 0], [0, 5, 0], [-1, shares[5]]),
        ([0, 5, 9], [0, 5, 0], [shares[5], -1]),
        ([1, 5, 0], [0, 3, 0], [-1, shares[3]]),
        ([0, 19, 0], [1, 0, 0], [-1, -1]),
    ):
        assert list(env.step({"PT0": first, "PT1": second})[1].values()) == pytest.approx(wanted)


def test_a_cheat_shows_in_the_next_observation():
    env = gymnasium.make(NAME, settings=STILL | {"behaviour.ST0.relays": 0.5, "network.primary_snr_db": -10})
    assert features(env.reset(seed=0)[0])["kept"] == 1
    observation, reward, *_, info = env.step([0, 8, 19])
    # The modem's promise rests on the worst slot that could be signed.
    assert 1 <= info["delivered_rate"] / (info["promised_rate"] / 2) < 1.15
    assert reward == pytest.approx(info["delivered_rate"] + env.unwrapped.scenario.market.money[0] * info["price"])
    seen = features(observation)
    assert (
        seen["kept"] == pytest.approx(0.5 + info["delivered_rate"] / info["promised_rate"] / 2)
        and seen["lease_age"] == 1
    )
    assert seen["first_hop_db"] == pytest.approx(20, abs=0.5) and seen["delivered_rate"] == pytest.approx(
        info["delivered_rate"]
    )
    assert list(greedy(observation, MarketTerms())) == [0, 4, 15]


def test_mistakes_are_named(tmp_path):
    env = parallel_env(settings=SHORT)
    with pytest.raises(InputError, match="reset"):
        env.step({})
    env.reset(seed=0)
    for action in ([4, 0, 0], [0, 0.5, 0], [0, -1, 0], 2, "none"):
        with pytest.raises(InputError, match="a secondary up to 3, which means none"):
            env.step({"PT0": action, "PT1": [0, 0, 0]})
    with pytest.raises(InputError, match="each of PT0, PT1"):
        env.step({"PT0": [0, 0, 0]})
    for words, given in (
        ("nothing to choose", {"settings": {"network.secondaries": 0}}),
        ("level", {"level": "model"}),
        ("function of an Outcome", {"reward": "utility"}),
    ):
        with pytest.raises(InputError, match=words):
            parallel_env(**given)
    with pytest.raises(InputError, match=r"file\.py:name"):
        run(None, {"market.algorithm": algorithm}, out=tmp_path)


@pytest.mark.parametrize("level", ["packet", "radio"])
def test_a_primary_that_was_away_has_forgotten(tmp_path, level):
    away = [{"kind": "leave", "node": "PT0", "epoch": 1}, {"kind": "join", "node": "PT0", "epoch": 2}]
    settings = SHORT | {"epochs": 3, "events": away, "network.primary_snr_db": 10}
    env = parallel_env(settings=settings, level=level)
    observations, _ = env.reset(seed=3)
    for _ in range(2):
        observations = env.step({agent: wary(one) for agent, one in observations.items()})[0]
    back, stayed = map(features, observations.values())
    assert (back["first_hop_db"] == back["first_hop_mean_db"]).all() and (back["lease_age"] == 64).all()
    assert (stayed["first_hop_db"] != stayed["first_hop_mean_db"]).all()
    SEEN.clear()
    run(None, settings | {"market.algorithm": f"{__name__}:algorithm"}, level=level, seed=3, out=tmp_path)
    assert observations["PT0"].tobytes() in [one.tobytes() for one in SEEN]


def test_environments_without_a_seed_differ_and_can_be_pickled():
    first, second = (pickle.loads(pickle.dumps(parallel_env(settings=SHORT))) for _ in range(2))
    assert not np.array_equal(first.reset()[0]["PT0"], second.reset()[0]["PT0"])
    named = parallel_env(settings=SHORT | {"seed": 4})
    assert np.array_equal(named.reset()[0]["PT0"], first.reset(seed=4)[0]["PT0"])
