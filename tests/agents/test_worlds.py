"""Training in random worlds, and the truth at the end of a training."""

import re

import numpy as np
import pytest

pytest.importorskip("stable_baselines3")

from csn_gym import CacheEnv
from csn_gym.agents import load_agent
from csn_gym.agents.training.envs import networks_of
from csn_gym.agents.training.methods import with_defaults
from csn_gym.agents.training.recipe import VALIDATION_SEEDS, Recipe
from csn_gym.agents.training.sb3_envs import SB3Envs
from csn_gym.scoring.loop import mean_power_w
from csn_gym.simulation.estimate import EstimatedBlock, Watts

SHORT = {"slots_per_block": 4, "blocks_per_episode": 2}


@pytest.mark.parametrize(
    ("options", "varying"),
    [
        ({"policy": "shared"}, {"n_files", "n_users", "n_sbs"}),
        ({"policy": "ranked"}, {"n_files", "n_users"}),
        ({"env": "CSN-Cache-Ranked-v0"}, {"n_files", "n_users"}),
        ({"algo": "dqn"}, {"n_files", "n_users", "n_sbs"}),
    ],
    ids=["shared", "ranked", "the ranked id", "dqn"],
)
def test_each_episode_has_its_own_world_in_the_same_spaces(options, varying):
    recipe = with_defaults(**options, settings=SHORT | {"sinr_target_db": 3}, n_envs=4, random_worlds=True)
    envs = SB3Envs(networks_of(recipe))
    configs = []
    for _ in range(6):
        assert envs.reset().shape[1:] == envs.observation_space.shape
        configs.append(envs.get_attr("config")[0])
    names = ("n_files", "n_users", "n_sbs", "sinr_target_db", "cell_edge_m", "cache_fraction")
    changed = {name for name in names if len({getattr(config, name) for config in configs}) > 1}
    assert changed == varying | {"cell_edge_m", "cache_fraction"}


def test_twins_share_their_worlds():
    envs = SB3Envs(networks_of(Recipe(settings=SHORT, random_worlds=True)))
    envs.reset()
    for _ in range(3):
        envs.step(np.zeros((8, 700)))
    configs = envs.get_attr("config")
    assert configs[0] == configs[3] != configs[4]


@pytest.mark.parametrize(
    "flags", [["--policy", "shared"], ["--policy", "ranked"], ["--algo", "dqn"]], ids=str
)
def test_a_run_in_random_worlds_is_scored_without_a_warning(flags, cli, caplog):
    short = ["--set", *(f"{key}={value}" for key, value in SHORT.items())]
    train = ["--random-worlds", "--steps", 256, "--n-envs", 4, "--validation-episodes", 2, "--out", "run"]
    assert cli("train", *flags, *short, *train)[0] == 0
    assert cli("benchmark", "--policies", "run", *short, "--seeds", 0, "--out", "out")[0] == 0
    assert not caplog.records


@pytest.mark.parametrize("is_wrong", [False, True])
def test_training_ends_with_the_full_delivery(is_wrong, cli, small, small_flags, monkeypatch):
    if is_wrong:
        monkeypatch.setattr(EstimatedBlock, "error", lambda _, total_w: Watts(total_w, 0.0))
    _, output, errors = cli("train", *small_flags, "--set", "fast=true", "--steps", 0, "--out", "run")
    printed = float(re.search(r"full delivery the agent draws ([\d.]+) W", output)[1])
    true_w = mean_power_w(CacheEnv(**small), load_agent("run"), VALIDATION_SEEDS[:8])
    assert printed == pytest.approx(true_w, abs=0.006)
    assert ("disagree by more than 10%" in errors) == is_wrong


def test_every_random_world_of_the_ranked_view_leaves_a_choice():
    recipe = with_defaults(policy="ranked", random_worlds=True, n_envs=1, settings=SHORT)
    env = SB3Envs(networks_of(recipe)).envs[0]
    scores = np.linspace(-1, 1, env.action_space.shape[0], dtype=np.float32)
    for seed in range(12):
        caches = []
        for action in (scores, -scores):
            env.reset(seed=seed)
            caches.append(env.step(action)[4]["cache"])
        assert (caches[0] != caches[1]).any(axis=0).all()


def test_training_without_a_choice_is_refused(cli, small_flags):
    flags = ["--env", "CSN-Cache-Ranked-v0", *small_flags, "--set", "candidates=4", "--out", "run"]
    assert "4 candidates leave no choice" in cli("train", *flags)[2]
