"""A user's method gets all that ours get, for one seed or several."""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

sb3 = pytest.importorskip("stable_baselines3")
contrib = pytest.importorskip("sb3_contrib")

from stable_baselines3.common.vec_env import VecNormalize

from csn_gym.agents import load_agent, train
from csn_gym.agents.training.recipe import INTERFACES, VALIDATION_SEEDS
from csn_gym.benchmark import run, summarize

EXAMPLE = """
from sb3_contrib import TRPO
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from torch import nn


class Normalised(BaseFeaturesExtractor):
    def __init__(self, space, width=64):
        super().__init__(space, width)
        self.layers = nn.Sequential(nn.Linear(space.shape[0], width), nn.LayerNorm(width), nn.Tanh())

    def forward(self, observations):
        return self.layers(observations)


def make(envs, seed):
    network = {"features_extractor_class": Normalised, "net_arch": [64]}
    return TRPO("MlpPolicy", envs, n_steps=50, batch_size=100, gamma=0.95, policy_kwargs=network, seed=seed)
"""
QUICK = {"n_envs": 4, "validation_episodes": 2, "quiet": True}
FLAGS = ["--n-envs", 4, "--validation-episodes", 2, "--quiet"]
BROKEN = """
from stable_baselines3 import A2C, DQN
def raises(envs, seed): return 1 / 0
def returns_text(envs, seed): return "model"
def misfit(envs, seed): return DQN("MlpPolicy", envs)
def elsewhere(envs, seed): return A2C("MlpPolicy", "CartPole-v1")
"""


def a2c(envs, seed):
    kind = "MultiInputPolicy" if hasattr(envs.observation_space, "keys") else "MlpPolicy"
    return sb3.A2C(kind, envs, seed=seed, learning_rate=0.01, policy_kwargs={"net_arch": [4]})


def normalised(envs, seed):
    return a2c(VecNormalize(envs), seed)


def weights(folder):
    return sb3.A2C.load(Path(folder, "checkpoint.zip")).policy.parameters_to_vector()


@pytest.mark.parametrize(
    ("method", "interface"), [*((a2c, name) for name in INTERFACES), (normalised, "swaps")]
)
def test_the_benchmark_gives_the_folder_its_validation_score(method, interface, small, tmp_path):
    world = small | {"fast": False, "solver": "greedy"}
    folder, score = train(tmp_path, method=method, interface=interface, settings=world, steps=40, **QUICK)
    results = run([folder], VALIDATION_SEEDS[:2], settings=world, progress=False)
    assert results.power_w.mean() == pytest.approx(score)
    assert score == pytest.approx(pd.read_csv(folder / "curve.csv").power_w.min())
    assert f"interface {interface}" in results.attrs["connections"][str(folder)]


def test_on_twins_a_method_learns_to_leave_a_refill_that_cannot_pay(small, tmp_path):
    world = small | {"slots_per_block": 2, "update_cost": 30, "threads": 1}
    train(tmp_path, method=a2c, interface="swaps", settings=world, steps=600, **QUICK)
    before, *_, after = pd.read_csv(tmp_path / "curve.csv").power_w
    idle_w = run(["uc"], VALIDATION_SEEDS[:2], settings=world, progress=False).power_w.mean()
    assert after < 1.05 * idle_w < 0.5 * before


def test_trpo_reaches_the_long_suite_in_two_commands_with_a_kill_between(small_suite, cli, interrupted_after):
    Path("trpo.py").write_text(EXAMPLE)
    command = ["train", "--long-suite", "--method", "trpo:make", "--interface", "swaps", *FLAGS]

    with interrupted_after(250):
        status, output, _ = cli(*command, "--steps", 400, "--checkpoint-every", 200, "--out", "run")
    assert (status, "saved against twins" in output, "real delivery" in output) == (130, True, True)
    assert "200 of its 400 steps" in Path(_report(cli, "early")).read_text()
    assert cli("train", "--resume", "--out", "run")[0] == 0
    assert pd.read_csv("run/curve.csv").steps.tolist() == [0, 200, 400]
    assert "of its 400 steps" not in Path(_report(cli, "out")).read_text()
    assert pd.read_csv("out/suite.csv").set_index("policy").score["run"] > 0
    assert contrib.TRPO.load("run/model.zip").gamma == 0.95


def _report(cli, out):
    assert cli("benchmark", "--long-suite", "--policies", "run", "--out", out)[0] == 0
    return f"{out}/report.html"


@pytest.mark.parametrize(
    ("method", "cause"),
    [
        ("nowhere:make", "No module named 'nowhere'"),
        ("broken:absent", "absent"),
        ("broken:raises", "ZeroDivisionError"),
        ("broken:returns_text", "returned str"),
        ("broken:misfit", "interface swaps"),
        ("broken:elsewhere", "the envs that it gets"),
    ],
)
def test_a_bad_method_gets_one_line_and_leaves_no_folder(method, cause, cli, small_flags):
    Path("broken.py").write_text(BROKEN)
    sys.modules.pop("broken", None)
    status, _, errors = cli("train", "--method", method, "--interface", "swaps", *small_flags, "--out", "run")
    assert (status, errors.count("\n"), cause in errors, Path("run").exists()) == (2, 1, True, False)


@pytest.mark.draws
def test_each_of_several_runs_is_the_run_of_its_seed_and_the_benchmark_pools_them(small, tmp_path):
    def from_a_notebook(envs, seed):
        return sb3.A2C("MlpPolicy", envs, seed=seed)

    options = {"method": from_a_notebook, "interface": "swaps", "settings": small, "steps": 40, **QUICK}
    both = train(tmp_path / "both", seeds=[0, 3], jobs=2, **options)
    alone = [train(tmp_path / str(seed), seed=seed, **options) for seed in (0, 3)]
    assert np.array_equal(weights(both.folder / "seed-3"), weights(alone[1].folder))
    assert not np.array_equal(weights(both.folder / "seed-0"), weights(alone[1].folder))
    assert both.score == pytest.approx(np.mean([each.score for each in alone]))
    assert (both.folder / "curve.pdf").exists()

    results = run({"all": both.folder, "one": alone[1].folder}, [0, 1], settings=small, progress=False)
    assert summarize(results)[["policy", "runs"]].values.tolist() == [["all", 2], ["one", 1]]
    third = results.query("policy == 'all' and run == 3")
    assert third.power_w.tolist() == results.query("policy == 'one'").power_w.tolist()
    with pytest.raises(ValueError, match="seed-0"):
        load_agent(both.folder)


def test_a_failed_run_leaves_the_others_and_a_resume_finishes_it_and_adds_seeds(small, tmp_path):
    broken = {1}

    def flaky(envs, seed):
        assert seed not in broken
        return a2c(envs, seed)

    with pytest.raises(ChildProcessError, match="seed-1"):
        train(tmp_path, method=flaky, interface="swaps", settings=small, steps=20, seeds=range(3), **QUICK)
    with pytest.raises(ValueError, match="seed-1"):
        run([tmp_path], [0], settings=small, progress=False)
    finished = (tmp_path / "seed-2/checkpoint.zip").read_bytes()
    broken.clear()
    train(tmp_path, method=flaky, resume=True, seeds=[5], quiet=True)
    assert (tmp_path / "seed-2/checkpoint.zip").read_bytes() == finished
    assert json.loads((tmp_path / "run.json").read_text())["seeds"] == [0, 1, 2, 5]
    assert set(run([tmp_path], [0], settings=small, progress=False).run) == {0, 1, 2, 5}
