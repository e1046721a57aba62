"""A twin is a true env, whatever wrappers lie around it."""

import csv
import enum
import itertools
import pickle
import threading
from collections import deque
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest

pytest.importorskip("stable_baselines3")

import torch
from stable_baselines3.common.monitor import Monitor

from csn_gym import CacheEnv
from csn_gym.agents import twin_vec_env

Mood = enum.Enum("Mood", "calm wild")
TARIFFS = [{"price": 1.0}, {"price": 3.0}]


class Remembering(gym.Wrapper):
    """Its reward depends on state of many kinds, some of it beside things that cannot be copied."""

    def __init__(self, env):
        super().__init__(env)
        self.guarded = SimpleNamespace(lock=threading.Lock(), total=0.0)
        self.recent = deque(maxlen=2)
        self.scalars = []
        self.mood = Mood.calm
        self.tariff = TARIFFS[0]
        self.noise = np.random.default_rng(0)
        self.hits = lambda: env.unwrapped.last_outcome.hit_rate

    def step(self, action):
        observation, reward, *rest = self.env.step(action)
        before = self.guarded.total + sum(self.recent) + sum(self.scalars) + self.mood.value
        reward = reward * self.tariff["price"] + before + self.hits() + self.noise.random()
        self.guarded.total += float(action[1])
        self.recent.append(action[2])
        self.scalars.append(np.float32(action[3]))
        self.mood = Mood.wild if action[4] > 0 else Mood.calm
        self.tariff = TARIFFS[int(action[5] > 0)]
        return observation, float(reward), *rest


class Recurrent(gym.Wrapper):
    """Its state is a tensor that torch does not copy, and a module that torch does not pickle."""

    def __init__(self, env):
        super().__init__(env)
        self.layer = torch.nn.utils.parametrizations.weight_norm(torch.nn.Linear(1, 1))
        for weight in self.layer.parameters():
            weight.data.fill_(1)
        self.hidden = torch.zeros(1)

    def step(self, action):
        observation, reward, *rest = self.env.step(action)
        self.hidden = self.layer(self.hidden) + float(action[0])
        self.layer.bias.data += float(action[1])
        return observation, reward + self.hidden.item(), *rest


def with_closure(env):
    return gym.wrappers.TransformReward(env, lambda reward: reward + env.unwrapped.last_outcome.hit_rate)


@pytest.mark.parametrize("wrap", [Remembering, Recurrent, with_closure, gym.wrappers.NormalizeReward])
def test_each_twin_gets_what_a_lone_env_would_after_the_leaders_actions(wrap, small, caplog):
    def make():
        return wrap(CacheEnv(**small | {"update_cost": 1, "blocks_per_episode": 5}))

    envs = twin_vec_env(make, n_envs=4, span=1)
    envs.reset()
    seed = envs.envs[0].unwrapped.np_random_seed
    actions = np.random.default_rng(1).uniform(-1, 1, (4, 4, 60)).astype(np.float32)

    def alone(history):
        env = make()
        env.reset(seed=seed)
        return [env.step(action)[1] for action in history][-1]

    for step, own in enumerate(actions):
        expected = np.array([alone([*actions[:step, 0], action]) for action in own])
        assert envs.step(own)[1] == pytest.approx(expected - expected.mean(), rel=1e-4, abs=1e-4)
    assert TARIFFS == [{"price": 1.0}, {"price": 3.0}]
    assert not caplog.text


def test_each_twin_writes_its_own_files(small, tmp_path):
    numbers = itertools.count()

    class Writing(gym.Wrapper):
        def __init__(self, env):
            super().__init__(env)
            self.number = next(numbers)
            self.file = (tmp_path / f"{self.number}.csv").open("w", newline="")
            self.writer = csv.writer(self.file)

        def step(self, action):
            self.writer.writerow([self.number])
            return self.env.step(action)

        def close(self):
            self.file.close()

    envs = twin_vec_env(lambda: Writing(CacheEnv(**small)), n_envs=4, span=1)
    envs.reset()
    for _ in range(5):
        envs.step(np.zeros((4, 60), np.float32))
    envs.close()
    assert [(tmp_path / f"{i}.csv").read_text().split() for i in range(4)] == [[str(i)] * 5 for i in range(4)]


def test_twins_keep_the_contract_of_a_vector_env(small):
    envs = twin_vec_env(lambda: Monitor(CacheEnv(**small)), n_envs=8, span=2)
    assert envs.env_is_wrapped(Monitor) == [True] * 8
    assert len(envs.get_attr("config")) == 8
    envs.reset()
    actions = np.random.default_rng(0).uniform(-1, 1, (8, 60)).astype(np.float32)
    assert not envs.step(actions)[2].any()
    observations, _, dones, infos = envs.step(actions)
    assert dones.all()
    assert np.array_equal(observations[1], infos[0]["terminal_observation"])
    assert not np.array_equal(observations[1], infos[1]["terminal_observation"])


def test_a_reward_from_outside_the_env_gets_a_warning(small, caplog):
    counter = itertools.count()
    envs = twin_vec_env(lambda: gym.wrappers.TransformReward(CacheEnv(**small), lambda _: next(counter)), 4)
    envs.reset()
    envs.step(np.zeros((4, 60), np.float32))
    assert "got different rewards" in caplog.text


def test_a_kept_fork_does_not_grow_and_survives_a_pickle(started):
    env = started(blocks_per_episode=50, slots_per_block=2)
    action = env.action_space.sample()
    fork = env.fork()
    size = len(pickle.dumps(fork))
    rewards = [env.step(action)[1] for _ in range(40)]
    assert len(pickle.dumps(fork)) == size
    assert pickle.loads(pickle.dumps(fork)).step(action)[1] == rewards[0]
