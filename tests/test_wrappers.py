"""The views and the relative reward, and every interface in every world."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import WORLDS, play

from csn_gym import CacheEnv
from csn_gym.baselines import LRU, MostPopular
from csn_gym.replacement import ReplaceEnv
from csn_gym.scoring.loop import run_episode
from csn_gym.wrappers import DictView, HindsightReward, RankedView, RelativeReward

VIEWS = [RankedView, DictView, RelativeReward, lambda env: RankedView(RelativeReward(env, "lru"), 1)]


@pytest.mark.parametrize("world", WORLDS, ids=range(len(WORLDS)))
def test_every_interface_runs_in_every_world(world, small):
    envs = [view(CacheEnv(**small | world)) for view in VIEWS] + [
        HindsightReward(ReplaceEnv(**small | world))
    ]
    for env in envs:
        env.action_space.seed(0)
        assert np.isfinite(
            [step[1] for step in play(env, lambda _, env=env: env.action_space.sample())]
        ).all()
        assert env.unwrapped.last_block.index == 3
        assert (
            env.unwrapped.storage.used(env.unwrapped.last_outcome.cache)
            <= env.unwrapped.storage.capacity + 1e-9
        ).all()


@pytest.mark.parametrize("env_id", ["CSN-Cache-Ranked-v0", "CSN-Replace-v0"])
def test_gymnasiums_checker_has_no_warning(env_id, small):
    env = gym.make(env_id, **small)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", ".*different from the unwrapped")
        check_env(env if "Ranked" in env_id else env.unwrapped)
    assert env.spec.make().observation_space == env.observation_space


def test_candidates_go_by_shared_demand_and_the_best_scored_are_cached(small):
    env = RankedView(CacheEnv(**small | {"slots_per_block": 100}), candidates=6)
    env.reset(seed=0)
    amplitude = 10 ** (env.unwrapped.last_block.network.gain_db / 20)
    demand = env.unwrapped.last_block.request_counts.T @ (amplitude / amplitude.sum(axis=1, keepdims=True))
    files = env.files
    assert np.take_along_axis(demand.T, files, 1) == pytest.approx(-np.sort(-demand.T)[:, :6])
    cache = env.step(np.tile([0.9, -1, 0.1, 0.2, -0.5, 0.3], 3))[4]["cache"]
    assert [set(np.flatnonzero(column)) for column in cache.T] == [set(own[[0, 2, 3, 5]]) for own in files]


@pytest.mark.parametrize("reference", ["popular", LRU()])
def test_the_relative_reward_compares_with_the_references_own_episode(reference, small):
    keywords = small | {"scenario": "dynamic"}
    steps = play(RelativeReward(CacheEnv(**keywords), reference), lambda _: np.zeros(60))
    theirs = run_episode(CacheEnv(**keywords), MostPopular if reference == "popular" else LRU, 0)
    ours = run_episode(CacheEnv(**keywords), lambda _: np.zeros(60), 0)
    assert [step[1] for step in steps] == pytest.approx(
        [np.log(a["power_w"] / b["power_w"]) for a, b in zip(theirs, ours, strict=True)]
    )


def test_a_view_needs_the_block_envs_own_spaces(small):
    with pytest.raises(ValueError, match="own spaces"):
        DictView(RankedView(CacheEnv(**small)))
    with pytest.raises(TypeError, match="block env"):
        RankedView(ReplaceEnv(**small))


@pytest.mark.parametrize("reference", [MostPopular(0.5), LRU, "uc"])
def test_an_env_with_any_reference_is_made_again_from_its_spec(reference, small):
    ranked = gym.make("CSN-Cache-Ranked-v0", reference=reference, **small)
    wrapped = RelativeReward(gym.make("CSN-Cache-v0", **small), reference)
    for env in (ranked, wrapped):
        again = gym.make(env.spec)
        action = np.linspace(-1, 1, env.action_space.shape[0], dtype=np.float32)
        env.reset(seed=0)
        again.reset(seed=0)
        assert again.step(action)[1] == env.step(action)[1]


@pytest.mark.parametrize("env_id", [key for key in gym.registry if key.startswith("CSN-")])
def test_a_reset_has_the_info_keys_of_a_step_that_ends_a_block(env_id, small):
    env = gym.make(env_id, **small)
    env = HindsightReward(env) if env_id == "CSN-Replace-v0" else env
    assert set(play(env, lambda _: env.action_space.sample())[-1][4]) == set(env.reset()[1])
