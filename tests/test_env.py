"""The block env: its interface, its randomness and its corners."""

import copy
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import random_action

from csn_gym import CacheEnv, Config
from csn_gym.baselines import LRU
from csn_gym.observation import Layout
from csn_gym.scoring.envs import make_env

IDS = ["CSN-Cache-v0", "CSN-Cache-Fast-v0", "CSN-Cache-Dynamic-v0", "CSN-Cache-Dense-v0"]


def assert_same_step(one, other):
    assert np.array_equal(one[0], other[0])
    assert one[1:4] == other[1:4]


@pytest.mark.parametrize("env_id", IDS)
def test_gymnasiums_checker_has_no_warning(env_id):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        env = gym.make(env_id, slots_per_block=10).unwrapped
        check_env(env)
    assert env.observation_space == gym.make("CSN-Cache-v0").observation_space


def test_running_views_weigh_the_blocks_by_history_decay(small):
    env = CacheEnv(**small, history_decay=0.5)
    seen = [env.reset(seed=0)[0], *(env.step(random_action(env))[0] for _ in range(2))]
    views = env.split_observation(np.array(seen))
    assert views.running_requests[2] == pytest.approx(np.average(views.requests, 0, [1, 2, 4]))
    assert views.requests[2, 1] == pytest.approx(
        np.bincount(env.last_block.requests[:, 1], minlength=20) / 10
    )


def test_episodes_are_truncated(started):
    env = started()
    assert [env.step(random_action(env))[2:4] for _ in range(3)] == [(False, False)] * 2 + [(False, True)]


@pytest.mark.parametrize("env_id", IDS)
def test_thread_count_changes_nothing(env_id):
    steps = []
    for threads in (1, 2, 5):
        env = gym.make(env_id, threads=threads, slots_per_block=20)
        env.reset(seed=3)
        steps.append(env.step(random_action(env)))
    assert_same_step(steps[0], steps[1])
    assert_same_step(steps[0], steps[2])


def test_blocks_depend_on_the_seed_alone(small):
    def third_block(seed, actions, **keywords):
        env = make_env("CSN-Cache-Dynamic-v0", small | keywords)
        env.reset(seed=seed)
        for _ in range(2):
            env.step(random_action(env, actions))
        return env.last_block

    one, other = third_block(1, 0), third_block(1, 5, solver="greedy", fast=True, cache_fraction=0.7)
    assert np.array_equal(one.requests, other.requests)
    assert np.array_equal(one.channels, other.channels)
    assert not np.array_equal(one.requests, third_block(2, 0).requests)


def test_network_seed_fixes_the_network_but_not_the_requests(started):
    one, other = (started(seed, network_seed=7).last_block for seed in (0, 1))
    assert np.array_equal(one.network.gain_db, other.network.gain_db)
    assert np.array_equal(one.demand.popularity, other.demand.popularity)
    assert not np.array_equal(one.requests, other.requests)


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_copies_continue_identically(env_id, clone, small):
    env = gym.make(env_id, **small)
    env.reset(seed=0)
    LRU().reset(env.unwrapped)
    env.step(random_action(env))
    twin = clone(env)
    assert_same_step(env.step(random_action(env, 1)), twin.step(random_action(env, 1)))
    assert np.array_equal(env.reset()[0], twin.reset()[0])


@pytest.mark.parametrize(
    "bad", [np.zeros(5), np.zeros((20, 3)), np.full(60, np.nan), np.full(60, np.inf), "x", None]
)
def test_a_bad_action_leaves_the_episode_as_it_was(bad, started):
    env, twin = started(), started()
    with pytest.raises(ValueError, match="action must"):
        env.step(bad)
    assert_same_step(env.step(random_action(env)), twin.step(random_action(env)))


def test_peeking_and_editing_results_change_nothing(started):
    env, twin = started(), started()
    peeked = env.peek_next_block()
    step = env.step(random_action(env))
    assert_same_step(step, twin.step(random_action(env)))
    assert np.array_equal(peeked.channels, env.last_block.channels)
    step[0][:], step[4]["cache"][:] = 0, 0
    assert env.last_outcome.cache.any()


def test_every_feasible_cache_is_reachable(started):
    env = started(file_sizes=np.linspace(1, 5, 20), cache_fraction=[0.1, 0.33, 0.5])
    cache = env.storage.knapsack(np.random.default_rng(0).random((20, 3)))
    reached = env.step(env.action_from_cache(cache))[4]["cache"]
    assert reached == pytest.approx(cache, abs=1e-6)
    assert (reached[cache == 1] == 1).all()
    assert np.array_equal(env.cache_from_action(np.full(60, 9.0)), env.cache_from_action(np.ones(60)))


@pytest.mark.parametrize("fast", [False, True])
@pytest.mark.parametrize(
    "keywords",
    [
        {"cache_fraction": 0},
        {"cache_fraction": 1},
        {"n_sbs": 1},
        {"n_patterns": 1, "users_per_pattern": 1},
        {"n_files": 1, "new_files_per_block": 1},
        {"n_sbs": 2, "n_antennas": 1, "users_per_pattern": 6},
        {"n_sbs": 10, "user_step_m": 300},
        {"noise_dbm": 0},
        {"slots_per_block": 1, "fronthaul_j_per_bit": 0},
    ],
    ids=str,
)
def test_corners_work_with_every_baseline(keywords, fast, small):
    from csn_gym.baselines import BASELINES

    env = CacheEnv(**small | keywords, fast=fast)
    assert Layout.of(env.observation_space, env.action_space) == env.layout
    for make in BASELINES.values():
        observation, _ = env.reset(seed=0)
        policy = make()
        policy.reset(env)
        for _ in range(2):
            observation, reward, _, _, info = env.step(policy.act(observation))
            assert observation in env.observation_space
            assert -np.inf < reward <= 0
            assert (info["cache"].mean(axis=0) <= env.config.cache_fraction + 1e-9).all()


def test_a_large_network_steps():
    env = CacheEnv(n_sbs=19, users_per_pattern=16, slots_per_block=2)
    env.reset(seed=0)
    assert env.step(random_action(env))[4]["outage_rate"] < 0.1


def test_the_reference_solver_drives_an_env(started):
    ours, reference = (started(solver=s, slots_per_block=2).last_outcome for s in ("cccp", "cccp-cvxpy"))
    assert 0.99 * ours.power_w <= reference.power_w < 3 * ours.power_w


def test_record_video(small, tmp_path):
    env = gym.make("CSN-Cache-Dynamic-v0", render_mode="rgb_array", **small)
    env = gym.wrappers.RecordVideo(env, str(tmp_path / "video"))
    env.reset(seed=0)
    first = env.render()
    env.step(random_action(env))
    assert first.shape == (560, 1120, 3)
    assert not np.array_equal(first, env.render())
    env.close()
    assert next((tmp_path / "video").glob("*.mp4")).stat().st_size > 5000


def test_a_scenario_sets_defaults_that_other_keywords_override():
    assert gym.make("CSN-Cache-Dense-v0").unwrapped.config == Config(cell_edge_m=250)
    assert Config(scenario="dynamic", update_cost=0, n_files=9).keywords().items() >= {
        ("update_cost", 0),
        ("user_step_m", 25),
        ("n_files", 9),
    }
    assert gym.make("CSN-Cache-Dynamic-v0", scenario="paper").unwrapped.config == Config()
    with pytest.raises(ValueError, match="scenario must be one of"):
        CacheEnv(scenario="sparse")


@pytest.mark.parametrize(("limit", "length"), [(2, 2), (25, 3)])
def test_a_step_limit_can_only_shorten_an_episode(limit, length, small):
    env = gym.make("CSN-Cache-v0", max_episode_steps=limit, **small)
    env.reset(seed=0)
    truncated = [env.step(env.action_space.sample())[3] for _ in range(length)]
    assert truncated == [False] * (length - 1) + [True]


def test_a_fork_has_its_own_state_and_meets_the_same_episodes(small):
    class Noting(CacheEnv):
        def step(self, action):
            self.notes.append(action[0])
            return super().step(action)

    env = Noting(**small)
    env.notes = []
    env.reset(seed=0)
    twin = env.fork()
    twin.step(np.ones(60))
    assert (env.notes, env.last_block.index, twin.notes) == ([], 0, [1])
    assert np.array_equal(twin.reset()[0], env.reset()[0])
