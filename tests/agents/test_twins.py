"""Forks, the vector env of twins, and the default agent that trains on it."""

import itertools
import json
import threading

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

pytest.importorskip("stable_baselines3")

import torch
from stable_baselines3 import PPO

from csn_gym import CacheEnv
from csn_gym.agents import PretrainedRL, load_agent, twin_vec_env
from csn_gym.agents.networks.constants import constants_of
from csn_gym.agents.networks.turns import take_turns
from csn_gym.agents.training.methods import choices, with_defaults
from csn_gym.agents.training.models import new_model
from csn_gym.agents.training.worlds import Worlds
from csn_gym.config.scenarios import LONG_SUITE, SUITE
from csn_gym.model.storage import Storage
from csn_gym.observation import Views
from csn_gym.scoring.loop import mean_power_w

QUICK = ["--validation-episodes", 1, "--quiet"]


class Counting(gym.Wrapper):
    """It has state to copy, and a lock that cannot be copied."""

    def __init__(self, env):
        super().__init__(env)
        self.lock = threading.Lock()
        self.actions = []

    def step(self, action):
        self.actions.append(action[0])
        return self.env.step(action)


def test_twins_get_their_reward_less_the_mean_and_start_again_from_the_first(small):
    small |= {"update_cost": 1, "blocks_per_episode": 3}
    envs = twin_vec_env(lambda: Counting(gym.make("CSN-Cache-v0", **small)), n_envs=4, span=2)
    envs.seed(0)
    envs.reset()
    seed = envs.envs[0].unwrapped.np_random_seed
    actions = np.random.default_rng(0).uniform(-1, 1, (3, 4, 60)).astype(np.float32)

    def alone(*own):
        env = CacheEnv(**small)
        env.reset(seed=seed)
        return [env.step(action)[1] for action in own][-1]

    histories = [
        [actions[0]],
        [actions[0], actions[1]],
        [actions[0, [0] * 4], actions[1, [0] * 4], actions[2]],
    ]
    for step, history in enumerate(histories):
        expected = np.array([alone(*own) for own in zip(*history, strict=True)])
        _, rewards, dones, _ = envs.step(actions[step])
        assert rewards == pytest.approx(expected - expected.mean(), abs=1e-4)
        assert dones.tolist() == [step > 0] * 4
    assert seed > 10**6
    assert [env.actions for env in envs.envs] == [actions[:, 0, 0].tolist()] * 4
    assert envs.envs[0].actions is not envs.envs[1].actions


@pytest.mark.parametrize(
    ("env_id", "n_envs", "error"), [("CSN-Cache-v0", 6, ValueError), ("CSN-Replace-v0", 4, TypeError)]
)
def test_what_cannot_form_twins_is_refused(env_id, n_envs, error):
    with pytest.raises(error, match=r"multiple of 4|block env"):
        twin_vec_env(lambda: gym.make(env_id), n_envs)


@pytest.mark.parametrize("seed", range(5))
def test_after_their_turns_no_sbs_can_gain_alone(seed):
    rng = np.random.default_rng(seed)
    demand = rng.lognormal(0, 1.5, (4, 7))
    cover = rng.uniform(0.1, 0.95, (4, 3))
    held = np.full((1, 3, 7), 2 / 7, np.float32)
    none = np.zeros((3, 7))
    given = [np.float32(each)[None] for each in (demand, cover, none + 1, none, none, np.ones(7), [2] * 3)]
    take_turns(held, *given, np.geomspace(3, 3000, 20, dtype=np.float32))

    def unmet(cache):
        return (demand * (1 - cover[..., None] * cache).prod(axis=1)).sum()

    chosen = held[0].round()
    assert chosen.sum(axis=1).tolist() == [2] * 3
    for sbs, files in itertools.product(range(3), itertools.combinations(range(7), 2)):
        other = chosen.copy()
        other[sbs] = np.isin(range(7), files)
        assert unmet(other) >= unmet(chosen) - 1e-6


def test_where_a_refill_costs_power_only_a_positive_logit_fetches():
    storage = Storage.of(np.ones(4), np.array([0.5]))
    logits = np.array([[2.0], [-1], [-2], [-3]])
    assert storage.chosen(logits, storage.uniform(), 1)[:, 0].tolist() == [1, 0.5, 0.5, 0]
    assert storage.chosen(logits, storage.uniform(), 0)[:, 0].tolist() == [1, 1, 0, 0]


def test_reordering_the_files_and_the_users_reorders_the_logits(started):
    env = started(update_cost=1, size_sigma=0.5, slots_per_block=50)
    views = env.split_observation(torch.tensor(env.step(env.action_space.sample())[0])[None])
    files, users = np.random.default_rng(0).permutation(20), [2, 0, 3, 1]
    rates = [part[:, users][:, :, files] for part in views[:2]]
    by_file = [part[:, files] for part in views[2:5]]
    reordered = Views(*rates, *by_file, views.gain[:, users], views.file_size[:, files], views.cache_fraction)
    network = PretrainedRL().network
    constants = torch.tensor(constants_of(env.config))[None]
    expected = network.logits(views, constants)[:, :, files]
    torch.testing.assert_close(network.logits(reordered, constants), expected, atol=0.05, rtol=0.01)


def test_the_reward_teaches_it_to_refill_when_that_pays_and_leaves_its_model_alone(small):
    settings = small | {"slots_per_block": 5, "update_cost": 0.3, "blocks_per_episode": 8, "threads": 1}
    recipe = with_defaults(settings=settings, learning_rate=0.02)
    model = new_model(recipe)
    network = model.policy.network
    network.dials.bias.data[0] = -14  # a horizon of less than half a block
    costs = network.cover.embed.weight.clone()
    before = mean_power_w(CacheEnv(**settings), model, range(6))
    model.learn(1500)
    assert mean_power_w(CacheEnv(**settings), model, range(6)) < 0.95 * before
    assert torch.equal(network.cover.embed.weight, costs)


@pytest.mark.parametrize(
    ("scenario", "expected"),
    [
        ("paper", ["steps of regression", "no PPO", "the estimate"]),
        (
            "dense-churn",
            ["real delivery (greedy)", "for 50 blocks", "discount of 0.99", "begins with 12,288"],
        ),
    ],
)
def test_the_choices_follow_from_the_world(scenario, expected):
    text = choices(with_defaults(settings={"scenario": scenario}))
    assert [part for part in expected if part not in text] == []


def test_hyperparams_reach_the_algorithm_and_the_record(cli, small_flags):
    given = ["gamma:0.25", "n_epochs=2", "policy_kwargs:dict(net_arch=[7])"]
    flags = ["--policy", "swaps", "--steps", 0, *small_flags, *QUICK]
    status, output, _ = cli("train", *flags, "--hyperparams", *given, "--out", "run")
    model = PPO.load("run/model.zip")
    assert (status, model.gamma, model.n_epochs, model.policy.net_arch) == (0, 0.25, 2, [7])
    assert "a discount of 0.25" in output
    assert cli("train", "--resume", "--steps", 1, "--quiet", "--out", "run")[0] == 0
    assert "interface swaps" in cli("benchmark", "--policies", "run", *small_flags, "--out", "out")[2]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("gama:0.9", "gamma"),
        ("gamma", "KEY=VALUE"),
        ("gamma:high", "gamma"),
        ("policy_kwargs:dict(depth=2)", "depth"),
        ("gamma:print(1)", "numbers, text"),
    ],
)
def test_a_bad_hyperparam_is_refused_before_the_folder_is_made(given, message, cli, small_flags, tmp_path):
    status, _, errors = cli("train", "--hyperparams", given, *small_flags, "--out", "run")
    assert (status, message in errors, (tmp_path / "run").exists()) == (2, True, False)


@pytest.mark.parametrize(
    ("suite", "policy", "n_runs"), [(SUITE, "shared", 0), (SUITE, "swaps", 8), (LONG_SUITE, "swaps", 0)]
)
def test_two_commands_give_an_overall_score(suite, policy, n_runs, small_suite, cli, tmp_path):
    flags = [f"--{suite.name}", "--policy", policy, "--n-envs", 4, "--steps", 8, *QUICK]
    status, output, _ = cli("train", *flags, "--out", "run")
    assert (status, len(list(tmp_path.glob("run/*/run.json")))) == (0, n_runs)
    status, output, errors = cli(*output.split("Score it with: csn-gym")[1].split())
    assert (status, "history_decay" in errors) == (0, False)
    assert pd.read_csv("run-score/suite.csv").set_index("policy").score["run"] > 0
    assert "already holds a run" in cli("train", *flags, "--out", "run")[2]


def test_the_zip_of_a_run_in_many_worlds_acts_in_the_plain_env_as_its_weights_do(cli, tmp_path):
    settings = {"slots_per_block": 3, "blocks_per_episode": 2}
    flags = [f"--set={key}={value}" for key, value in settings.items()]
    assert (
        cli("train", "--random-worlds", "--n-envs", 4, "--steps", 100, *flags, *QUICK, "--out", "run")[0] == 0
    )
    env = gym.make("CSN-Cache-v0", **settings)
    watts = [mean_power_w(env, agent, [0]) for agent in (PPO.load("run/model.zip", env), load_agent("run"))]
    assert watts[0] == pytest.approx(watts[1], rel=1e-4)
    assert json.loads((tmp_path / "run/run.json").read_text())["recipe"]["span"] == 50


def test_random_worlds_have_short_blocks_and_at_most_12_sbss():
    recipe = with_defaults(random_worlds=True)
    worlds = Worlds(recipe)
    configs = [recipe.make_env(**worlds.of_seed(seed)).unwrapped.config for seed in range(60)]
    assert {config.slots_per_block < 20 for config in configs} == {True, False}
    assert max(config.n_sbs for config in configs) == worlds.largest().n_sbs == 12
    assert all(config.channels is None and config.trace is None for config in configs)


@pytest.mark.parametrize(
    "world",
    [
        {"n_sbs": 1, "n_patterns": 1, "users_per_pattern": 1},
        {"n_sbs": 20, "n_files": 600, "cell_edge_m": 500},
        {"cache_fraction": [0, 0.5, 1], "update_cost": 0.1},
        {"load": 0.02, "size_sigma": 1.5, "fetch_by_size": True},
        {"fronthaul_j_per_bit": 0},
        {"n_files": 1},
    ],
    ids=str,
)
def test_pretrained_rl_is_no_worse_than_uniform_caching_far_from_its_training(world, small):
    env = CacheEnv(**small | world | {"slots_per_block": 30}, solver="greedy")
    uniform_w = mean_power_w(env, lambda _: env.action_from_cache(env.storage.uniform()), range(3))
    assert mean_power_w(env, PretrainedRL, range(3)) <= 1.02 * uniform_w
