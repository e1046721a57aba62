"""The pair view, against exhaustive answers and against a changed future."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from csn_gym import CacheEnv, Policy
from csn_gym.agents import pair_vector_env
from csn_gym.baselines._prices import link_levels
from csn_gym.baselines.priced import PriceMeter
from csn_gym.benchmark import Wrapped, run
from csn_gym.benchmark.runner import PolicyError
from csn_gym.wrappers import PairView

WORLDS = [
    {},
    {"update_cost": 1, "size_sigma": 1, "user_step_m": 20},
    {"channel_error": 0.05, "fronthaul_limit_bps": 4e7},
    {"cache_fraction": [0, 1, 0.33], "load": 0.01},
    {"n_sbs": 11, "n_antennas": 2},
    {"n_sbs": 1, "n_files": 1, "fronthaul_j_per_bit": 0},
]


def feature(env, observation, name):
    return observation[..., env.feature_names.index(name)]


@pytest.mark.parametrize("prices", [True, False])
@pytest.mark.parametrize("world", WORLDS, ids=str)
def test_each_sbs_keeps_its_best_scored_files_and_the_reward_is_the_envs(world, prices, small):
    env, plain = PairView(CacheEnv(**small | world), prices), CacheEnv(**small | world)
    observation, _ = env.reset(seed=3)
    plain.reset(seed=3)
    for seed in range(3):
        assert observation in env.observation_space
        scores = np.random.default_rng(seed).normal(size=env.action_space.shape)
        scores += 9 * ("update_cost" in world)  # A positive score fetches a file, whatever that costs.
        observation, reward, _, _, info = env.step(scores)
        best = plain.storage.knapsack(scores * plain.storage.sizes[:, None])
        assert info["cache"] == pytest.approx(best, abs=1e-6)
        assert reward == pytest.approx(plain.step(plain.action_from_cache(best))[1])
        assert info["pair_reward"].shape == scores.shape
        assert np.isfinite(info["pair_reward"]).all()


@pytest.mark.parametrize("prices", [True, False])
def test_a_refill_that_does_not_pay_takes_a_positive_score(prices, small):
    def refill_w(level):
        env = PairView(CacheEnv(**small | {"update_cost": 1000}), prices)
        env.reset(seed=0)
        return env.step(level + np.random.default_rng(0).random((20, 3)))[4]["update_power_w"]

    assert refill_w(-2) == pytest.approx(0, abs=1e-3)
    assert refill_w(0) > 100


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("discrete", [False, True])
def test_it_passes_the_checker_of_gymnasium(discrete, small):
    check_env(PairView(gym.make("CSN-Cache-v0", **small), discrete=discrete), skip_render_check=True)


def demand_that_changes(late_top):
    class Demand:
        def __init__(self, rng, config):
            self.shape = config.slots_per_block, config.n_users
            self.block = 0

        def requests(self, rng):
            return (rng.geometric(0.4, self.shape) - 1 + late_top * (self.block > 2)) % 20

        def following(self, rng):
            self.block += 1

    return Demand


@pytest.mark.parametrize("prices", [True, False])
def test_the_future_changes_the_credit_and_no_feature(prices, small):
    def episode(late_top):
        world = small | {"demand": demand_that_changes(late_top), "update_cost": 1, "blocks_per_episode": 6}
        env = PairView(CacheEnv(**world), prices)
        first, _ = env.reset(seed=0)
        steps = [env.step(np.random.default_rng(n).normal(size=(20, 3))) for n in range(3)]
        return [first, *(step[0] for step in steps)], steps[1][4]["pair_reward"]

    (seen, credit), (other_seen, other_credit) = episode(0), episode(9)
    assert np.array_equal(seen[:3], other_seen[:3])
    assert not np.array_equal(seen[3], other_seen[3])
    assert not np.allclose(credit, other_credit)


def test_dropping_the_best_file_loses_watts_and_credit(small):
    def last_step(shift):
        env = PairView(CacheEnv(**small | {"slots_per_block": 100}))
        observation, _ = env.reset(seed=0)
        top = feature(env, observation, "saving").max(axis=1).argmax()
        scores = feature(env, observation, "plan") + 0.01 * feature(env, observation, "lead")
        scores[top] += shift
        _, reward, _, _, info = env.step(scores)
        return reward, info["pair_reward"][top].sum()

    (reward, credit), (worse_reward, worse_credit) = last_step(0), last_step(-9)
    assert worse_reward < reward
    assert worse_credit < credit == 0


@pytest.mark.parametrize("world", [{"size_sigma": 1}, {"n_sbs": 11, "n_antennas": 2}], ids=str)
def test_the_savings_of_single_requests_add_up(world, started):
    env = started(**world)
    last = env.last_outcome
    rates = np.random.default_rng(0).random(last.block.request_counts.shape)
    meter = PriceMeter(last.block, env.storage, link_levels(last.block))
    savings = meter.savings(meter.update(last, rates, np.zeros(last.cache.shape)))
    summed = (savings.per_request(last.cache) * rates[..., None]).sum(axis=0)
    assert summed == pytest.approx(savings.of_all_files(last.cache, rates), rel=1e-4, abs=1e-7)


def test_a_function_and_a_policy_score_as_in_a_loop_by_hand(small):
    class Whole(Policy):
        interface = "pairs"

        def act(self, observation):
            assert observation.shape[:2] == (20, 3)
            return observation[..., 0]

    env = PairView(CacheEnv(**small))
    observation, _ = env.reset(seed=0)
    watts = []
    for _ in range(3):
        observation, reward, *_ = env.step(observation[..., 0])
        watts.append(-reward)
    policies = {name: Wrapped(lambda seen: seen[..., 0], name) for name in ("pairs", "pairs-plain")}
    rows = run(policies | {"whole": Whole}, [0], settings=small, progress=False).groupby("policy")
    assert rows.power_w.agg(list)[["pairs", "whole"]].tolist() == [pytest.approx(watts)] * 2
    assert rows.measured_prices.all().to_dict() == {"pairs": True, "pairs-plain": False, "whole": True}


@pytest.mark.parametrize("action", [np.zeros(5), np.full(60, np.nan), np.zeros((3, 20))])
def test_wrong_scores_are_refused(action, small):
    with pytest.raises(PolicyError, match="action"):
        run({"mine": Wrapped(lambda _: action, "pairs")}, [0], settings=small, progress=False)


def test_the_vector_env_ends_each_networks_episode_in_its_own_rows(small):
    short = small | {"n_files": 10, "blocks_per_episode": 1}
    envs = pair_vector_env([lambda: CacheEnv(**small), lambda: CacheEnv(**short)])
    first, _ = envs.reset(seed=0)
    by_hand = PairView(CacheEnv(**short))
    seed = envs.networks.envs[1].unwrapped.np_random_seed
    assert np.array_equal(by_hand.reset(seed=seed)[0].reshape(30, -1), first[60:])
    actions = envs.action_space.sample()
    observations, rewards, terminated, truncated, infos = envs.step(actions)
    last, _, _, _, info = by_hand.step(actions[60:].reshape(10, 3))
    assert seed > 10**4
    assert (terminated.any(), truncated.tolist()) == (False, [False] * 60 + [True] * 30)
    assert rewards[60:] == pytest.approx(info["pair_reward"].ravel())
    assert np.array_equal(np.stack(infos["final_obs"][60:]), last.reshape(30, -1))
    assert observations in envs.observation_space
