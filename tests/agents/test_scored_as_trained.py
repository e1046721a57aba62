"""What is scored is what was trained, and never on what it was trained on."""

import copy

import pandas as pd
import pytest

sb3 = pytest.importorskip("stable_baselines3")

import torch

from csn_gym.agents import train
from csn_gym.agents.training.recipe import VALIDATION_SEEDS
from csn_gym.benchmark import Runs, run


@pytest.fixture
def trained(small, tmp_path):
    def train_small(name, method, **options):
        usual = {"settings": small, "steps": 32, "n_envs": 4, "validation_episodes": 1, "quiet": True}
        return train(tmp_path / name, method=method, interface="ranked", **usual | options).folder

    return train_small


def a2c(envs, seed):
    return sb3.A2C("MlpPolicy", envs, n_steps=2, seed=seed)


def test_a_subclass_with_its_own_head_scores_as_it_was_validated(trained, small):
    class Headed(sb3.A2C):
        def _setup_model(self):
            super()._setup_model()
            self.policy.head = torch.nn.Linear(2, 2)

    folder = trained("run", lambda envs, seed: Headed("MlpPolicy", envs, n_steps=2, seed=seed))
    rows = run([folder], VALIDATION_SEEDS[:1], settings=small | {"fast": True}, progress=False)
    assert rows.power_w.mean() == pytest.approx(pd.read_csv(folder / "curve.csv").power_w.min())


def test_a_warm_start_has_a_curve_of_its_own(trained):
    first = trained("first", a2c, steps=64)
    second = trained("second", lambda envs, seed: sb3.A2C.load(first / "checkpoint.zip", envs))
    assert pd.read_csv(second / "curve.csv").steps.tolist() == [0, 32]


def test_a_method_that_resets_its_envs_meets_no_test_seed(trained):
    met = []

    def make(envs, seed):
        envs.seed(0)
        envs.reset()
        met.extend(envs.get_attr("np_random_seed"))
        return a2c(envs, seed)

    trained("run", make, steps=0)
    assert min(met) > 10**6


def test_different_methods_and_stopped_runs_are_not_pooled(trained, small):
    runs = [trained("a", a2c), trained("b", a2c, seed=1, steps=16)]
    with pytest.raises(ValueError, match="steps"):
        run({"mine": Runs(runs)}, [0], settings=small, progress=False)


def test_scoring_leaves_a_live_model_its_noise(small):
    from stable_baselines3.common.env_util import make_vec_env

    model = sb3.A2C(
        "MlpPolicy", make_vec_env("CSN-Cache-Ranked-v0", 2, env_kwargs=small), use_sde=True
    ).learn(10)
    noise = copy.copy(model.policy.action_dist.exploration_matrices)
    run([model], [0], settings=small, progress=False)
    assert torch.equal(model.policy.action_dist.exploration_matrices, noise)


def test_a_run_on_a_log_is_scored_on_its_other_half(small, cli, small_flags, tmp_path):
    (tmp_path / "log.csv").write_text("item\n" + "".join(f"{i * i % 47}\n" for i in range(3000)))
    flags = [*small_flags, "--set", "trace=log.csv", "--quiet"]
    status, output, _ = cli("train", "--policy", "ranked", "--steps", 0, "--out", "run", *flags)
    assert (status, "trace_part" in output) == (0, True)
    status, _, errors = cli("benchmark", "--policies", "run", "--out", "out", *flags)
    assert (status, "trace_part" in errors) == (2, True)
