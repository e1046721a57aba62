"""`SwapView`."""

import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from csn_gym import CacheEnv
from csn_gym.wrappers import SwapView

WORLDS = [{}, {"size_sigma": 1, "fetch_by_size": True}, {"cache_fraction": [0, 0.33, 1]}, {"n_files": 1}]


@pytest.mark.parametrize("world", WORLDS, ids=str)
def test_an_sbs_fetches_at_most_what_it_asks_for_and_0_keeps_its_cache(world, small):
    env = SwapView(CacheEnv(**small | world, update_cost=1))
    before = env.reset(seed=0)[1]["cache"]
    env.action_space.seed(0)
    for _ in range(20):
        action = env.action_space.sample()
        observation, _, _, _, info = env.step(action)
        change = info["cache"] - before
        assert ((change > 1e-6).sum(axis=0) <= np.array([0, 1, 2, 4, 8, 16])[action]).all()
        assert np.abs(change[:, action == 0]).max(initial=0) < 1e-6
        assert env.unwrapped.storage.used(info["cache"]) == pytest.approx(
            env.unwrapped.storage.capacity, 1e-5
        )
        assert observation in env.observation_space
        before = info["cache"]
    assert env.step([0, 0, 0])[4]["update_power_w"] < 1e-9


def test_one_sbs_fetches_the_most_requested_files(small):
    env = SwapView(CacheEnv(**small | {"n_sbs": 1, "slots_per_block": 200}))
    env.reset(seed=0)
    counts = env.unwrapped.last_block.request_counts.sum(axis=0)
    cache = env.step([2])[4]["cache"][:, 0]
    assert set(np.flatnonzero(cache == 1)) == set(np.argsort(-counts)[:2])


def test_the_spaces_depend_on_the_sbss_alone(small):
    one, other = SwapView(CacheEnv(**small)), SwapView(CacheEnv(n_sbs=3, n_files=300, cache_fraction=0.5))
    assert (one.observation_space, one.action_space) == (other.observation_space, other.action_space)
    with pytest.warns(UserWarning, match="unwrapped"):
        check_env(one, skip_render_check=True)


@pytest.mark.parametrize("action", [[0, 1], [0, 0, 6], [0, 0, -1], [0, 0.5, 0], [0, np.nan, 0]])
def test_a_bad_action_changes_nothing(action, small):
    env = SwapView(CacheEnv(**small))
    env.reset(seed=0)
    with pytest.raises(ValueError, match="action must"):
        env.step(action)
    assert env.unwrapped.last_block.index == 0
