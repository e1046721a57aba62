"""`csn-gym train` on an id with a reward of its own."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import WrapperSpec

pytest.importorskip("stable_baselines3")

from csn_gym.agents.training.envs import networks_of
from csn_gym.agents.training.recipe import Recipe
from csn_gym.agents.training.sb3_envs import SB3Envs
from csn_gym.agents.training.users_reward import has_own_reward
from csn_gym.benchmark import run


class Misses(gym.Wrapper):
    """The opposite of what saves power, so that its effect cannot be mistaken."""

    def step(self, action):
        observation, _, terminated, truncated, info = self.env.step(action)
        return observation, 10 * (1 - info.get("hit_rate", 1)), terminated, truncated, info


class Idle(gym.Wrapper):
    pass


@pytest.fixture
def register(small, monkeypatch):
    def register(wrapper, entry_point="csn_gym.env:CacheEnv"):
        monkeypatch.setattr(f"__main__.{wrapper.__name__}", wrapper, raising=False)
        spec = WrapperSpec(wrapper.__name__, f"__main__:{wrapper.__name__}", {})
        gym.register("Own-v0", entry_point, kwargs=small, additional_wrappers=(spec,))

    yield register
    del gym.registry["Own-v0"]


@pytest.mark.parametrize("wrapper", [Idle, Misses])
@pytest.mark.parametrize("entry_point", ["env:CacheEnv", "wrappers:ranked_env", "replacement:ReplaceEnv"])
def test_an_own_reward_is_told_from_a_wrapper_that_leaves_it(wrapper, entry_point, register):
    register(wrapper, f"csn_gym.{entry_point}")
    assert has_own_reward(Recipe(env="Own-v0").make_env(), 0) == (wrapper is Misses)


@pytest.mark.parametrize(("algo", "policy"), [("ppo", "ranked"), ("sac", "ranked"), ("td3", "shared")])
def test_the_agent_is_given_that_reward(algo, policy, register):
    register(Misses)
    envs = SB3Envs(networks_of(Recipe(algo, policy, "Own-v0", n_envs=1)))
    envs.reset()
    _, rewards, _, infos = envs.step(np.array([envs.action_space.sample()]))
    assert rewards[0] == pytest.approx(10 * (1 - infos[0]["hit_rate"]))


def test_training_follows_the_reward_even_where_it_costs_power(register, cli, caplog):
    register(Misses)
    assert (
        cli("train", "--env", "Own-v0", "--steps", 1024, "--validation-episodes", 2, "--out", "run")[0] == 0
    )
    assert "has its own reward" in caplog.text
    hits = run(["run", "uc"], [0, 1], env="Own-v0", progress=False).groupby("policy").hit_rate.mean()
    assert hits["run"] < 0.7 * hits["uc"]


@pytest.mark.parametrize("flags", ["--algo dqn", "--loop math:sin --interface pairs"])
def test_a_reward_that_the_agent_cannot_get_is_refused(flags, register, cli):
    register(Misses)
    status, _, errors = cli("train", "--env", "Own-v0", *flags.split(), "--out", "run")
    assert status == 2
    assert "own reward" in errors
