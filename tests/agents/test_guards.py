"""Each guard against a wrong score of a trained agent refuses its case, and lets the right one pass."""

import os
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from helpers import stepping

sb3 = pytest.importorskip("stable_baselines3")

from stable_baselines3.common.vec_env import VecNormalize

from csn_gym import CacheEnv
from csn_gym.agents import load_agent, train
from csn_gym.benchmark import Runs, run
from csn_gym.wrappers import RankedView, SwapView


@pytest.fixture
def trained(small, cli):
    def train_small(name="run", **options):
        usual = {"settings": small, "steps": 8, "n_envs": 4, "validation_episodes": 1, "quiet": True}
        return train(name, **usual | options).folder

    return train_small


@pytest.fixture
def watts(small):
    return lambda policy, **more: run({"m": policy}, [0], settings=small | more, progress=False).power_w.sum()


def a2c(envs, seed):
    return sb3.A2C("MlpPolicy", envs, n_steps=2, seed=seed)


@pytest.mark.parametrize(("level", "cause"), [("-1", "does not act as it did"), ("none", "cannot act here")])
def test_a_loops_policy_that_reads_what_was_not_stored(level, cause, trained, watts, monkeypatch):
    monkeypatch.setenv("LEVEL", "1")
    folder = trained(loop=stepping(lambda seen: float(os.environ["LEVEL"]) * seen[:, 0]), interface="pairs")
    assert watts(folder) > 0
    monkeypatch.setenv("LEVEL", level)
    with pytest.raises(ValueError, match=cause):
        watts(folder)


EXTRACTOR = """
from stable_baselines3 import A2C
from stable_baselines3.common.torch_layers import FlattenExtractor

class Scaled(FlattenExtractor):
    def forward(self, observations):
        return {factor} * observations

def make(envs, seed):
    return A2C("MlpPolicy", envs, seed=seed, policy_kwargs={{"features_extractor_class": Scaled}})
"""


def test_a_method_whose_code_has_changed_is_neither_scored_nor_given_more_seeds(trained, watts):
    def edit(factor):
        Path("scaled.py").write_text(EXTRACTOR.format(factor=factor))
        sys.modules.pop("scaled", None)

    edit(1)
    folder = trained(method="scaled:make", interface="ranked", seeds=[0])
    assert watts(folder) > 0
    edit(-10)
    with pytest.raises(ValueError, match="does not act as it did"):
        watts(folder)
    with pytest.raises(ValueError, match="its runs would be of two methods"):
        train(folder, resume=True, seeds=[1], quiet=True)
    del sys.modules["scaled"]


def test_a_loop_may_clip_its_actions_but_not_rescale_them(trained):
    def rescaled(envs):
        return gym.wrappers.vector.RescaleAction(envs, np.float32(0), np.float32(1))

    trained(
        "clipped", loop=stepping(lambda seen: seen[:, 0], gym.wrappers.vector.ClipAction), interface="pairs"
    )
    with pytest.raises(ValueError, match="puts RescaleAction around its envs"):
        trained(loop=stepping(lambda seen: seen[:, 0], rescaled), interface="pairs")


def test_an_unfinished_run_is_not_pooled(trained, watts, interrupted_after):
    options = {"method": a2c, "interface": "ranked", "steps": 32, "checkpoint_every": 8}
    with interrupted_after(16), pytest.raises(KeyboardInterrupt):
        trained("cut", seed=1, **options)
    runs = Runs([trained("whole", **options), "cut"])
    with pytest.raises(ValueError, match="cannot count cut as a run"):
        watts(runs)
    train("cut", method=a2c, resume=True, quiet=True)
    assert watts(runs) > 0


def test_models_of_ones_own_code_are_pooled_if_they_are_trainings_of_one_method(small, watts, tmp_path):
    def model(seed, **keywords):
        return sb3.A2C("MlpPolicy", RankedView(CacheEnv(**small)), seed=seed, **keywords)

    first = model(0)
    first.save(tmp_path / "first.zip")
    assert watts(Runs([first, model(1)])) == pytest.approx(watts(first) + watts(model(1)))
    for other, cause in [
        (tmp_path / "first.zip", "the same weights"),
        (model(1, gamma=0.5), "gamma is 0.99 there"),
        (model(1, policy_kwargs={"net_arch": [4]}), "different methods"),
    ]:
        with pytest.raises(ValueError, match=cause):
            watts(Runs([first, other]))


def test_rows_of_a_log_that_were_trained_on_are_replayed_only_on_request(trained, small, watts, caplog):
    Path("log.csv").write_text("item\n" + "".join(f"{i * i % 47}\n" for i in range(3000)))
    folder = trained(method=a2c, interface="ranked", settings=small | {"trace": "log.csv"})
    watts(folder, trace="log.csv", trace_part=(0.5, 1))
    assert "was trained on the part" not in caplog.text
    watts(folder, trace="log.csv", trace_part=(0.4, 1))
    assert "was trained on the part from 0 to 0.5" in caplog.text


def test_a_loaded_agent_brings_its_vector_wrappers_into_ones_own_loop(trained, small, watts):
    def normalised(envs, seed):
        model = a2c(VecNormalize(envs), seed)
        model.policy.action_net.weight.data *= 1000
        return model

    folder = trained(method=normalised, interface="swaps")
    agent = load_agent(folder)
    env = SwapView(CacheEnv(**small))
    observation, _ = env.reset(seed=0)
    agent.reset(env)
    rewards = []
    for _ in range(small["blocks_per_episode"]):
        observation, reward, *_ = env.step(agent.act(observation))
        rewards.append(reward)
    assert -np.sum(rewards) == pytest.approx(watts(folder))
