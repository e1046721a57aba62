"""No opponent is weaker than it should be."""

import numpy as np
import pandas as pd
import pytest

from csn_gym import CacheEnv
from csn_gym.agents.training.recipe import Recipe
from csn_gym.baselines import BASELINES, AlternatingOptimizer, Priced
from csn_gym.benchmark import run
from csn_gym.replacement import ReplaceEnv
from csn_gym.wrappers import HindsightReward


class MostlyTheLargeFile:
    def __init__(self, rng, config):
        self.shape = config.slots_per_block, config.n_users

    def requests(self, rng):
        return rng.choice(4, self.shape, p=[0.55, 0.15, 0.15, 0.15])


SIZES = {"n_files": 4, "file_sizes": [6, 1, 1, 1], "demand": MostlyTheLargeFile, "slots_per_block": 60}


def first_cache(name, env):
    observation, _ = env.reset(seed=0)
    policy = BASELINES[name]()
    policy.reset(env)
    return env.cache_from_action(policy.act(observation))


@pytest.mark.parametrize("name", ["popular", "ftpl", "femto"])
@pytest.mark.parametrize(("by_size", "held"), [(True, 1), (False, 0.5)])
def test_a_large_file_is_worth_its_room_where_its_miss_costs_more(name, by_size, held, small):
    env = CacheEnv(**small | SIZES | {"n_sbs": 1}, cache_fraction=6 / 9, fetch_by_size=by_size)
    assert first_cache(name, env)[0, 0] == pytest.approx(held, abs=1e-5)


def test_the_hindsight_reward_counts_a_request_by_the_size_of_its_miss(small):
    def rewards(by_size):
        world = small | SIZES | {"n_sbs": 1, "file_sizes": [1, 1, 1, 1], "cache_fraction": 0.5}
        env = HindsightReward(ReplaceEnv(**world | by_size))
        env.reset(seed=0)
        return [env.step(1)[1] for _ in range(10)]

    assert rewards({"fetch_by_size": True}) == rewards({})
    unequal = {"file_sizes": [6, 1, 1, 1]}
    assert rewards(unequal) != rewards(unequal | {"fetch_by_size": False})


@pytest.mark.parametrize("name", ["priced", "oracle"])
def test_where_no_refill_pays_the_caches_stay_as_they_are(name, small):
    env = CacheEnv(**small, update_cost=1e5)
    np.testing.assert_allclose(first_cache(name, env), env.storage.uniform(), atol=1e-6)


@pytest.mark.parametrize(("slots", "update_cost", "is_useless"), [(3, 1, True), (100, 0, False)])
def test_on_short_blocks_the_optimizer_is_no_reference(slots, update_cost, is_useless, small, tmp_path):
    settings = small | {"slots_per_block": slots, "blocks_per_episode": 1, "update_cost": update_cost}
    run(["optimizer", "optimizer-periodic", "uc"], [0], settings=settings, out=tmp_path, progress=False)
    ratios = pd.read_csv(tmp_path / "summary.csv").set_index("policy").ratio
    assert ratios["optimizer-periodic" if is_useless else "optimizer"] == 1
    assert ("optimizer-periodic" in Recipe(settings=settings).scoring_command("run")) == is_useless


@pytest.mark.parametrize("impairment", [{"channel_error": 0.1}, {"fronthaul_limit_bps": 1e7}], ids=str)
def test_priced_plans_with_an_impairment(impairment):
    """It beats the optimizer, and its own caches for the same network without the impairment."""
    world = {"scenario": "dense", "solver": "greedy", "blocks_per_episode": 1}
    watts = []
    for seed in range(10**6, 10**6 + 4):
        ideal, impaired = CacheEnv(**world), CacheEnv(**world | impairment)
        actions = []
        for policy, env in ((Priced(), impaired), (Priced(), ideal), (AlternatingOptimizer(), impaired)):
            observation, _ = env.reset(seed=seed)
            policy.reset(env)
            actions.append(policy.act(observation))
        watts.append([-impaired.fork().step(action)[1] for action in actions])
    aware, unaware, optimizer = np.mean(watts, axis=0)
    assert aware < 0.97 * min(unaware, optimizer)
