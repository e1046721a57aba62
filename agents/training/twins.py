"""A vector env of twins: envs that are forked from one state, and rewarded against one another."""

from collections.abc import Callable
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv

from csn_gym._util.checks import whole
from csn_gym._util.forks import with_own_state
from csn_gym.agents import TWINS
from csn_gym.agents.training.recipe import span_of, training_seed
from csn_gym.scoring.envs import Env, core_of, layers_of
from csn_gym.wrappers._layers import block_core


def _fork(env: Env) -> Env:
    """A twin of a block env, inside copies of its wrappers."""
    core = block_core(env, "twin_vec_env", own_spaces=False)
    copies: dict[int, Any] = {id(core): core.fork()}
    for wrapper in reversed(layers_of(env)[:-1]):
        with_own_state(wrapper, copies)
    twin: Env = copies[id(env)]
    return twin


class Twins(DummyVecEnv):
    """The first env of each group leads its episode, and the others are forked from it again and again."""

    def __init__(self, make_env: Callable[[], Env], n_envs: int, span: int | None) -> None:
        super().__init__([make_env] * n_envs)
        block_core(self.envs[0], "twin_vec_env", own_spaces=False)
        self._span = span
        self._leaders = range(0, n_envs, TWINS)
        self._steps_left = dict.fromkeys(self._leaders, 0)
        self._rewards: dict[int, list[float]] = {leader: [] for leader in self._leaders}

    def _fork_group(self, leader: int, observation: Any) -> None:
        env = self.envs[leader]
        self._steps_left[leader] = self._span or span_of(core_of(env).config)
        for index in range(leader, leader + TWINS):
            self.envs[index] = env if index == leader else _fork(env)
            self._save_obs(index, observation)

    def reset(self) -> Any:
        for leader in self._leaders:
            seed = self._seeds[leader]
            seed = None if seed is None else training_seed(0, seed)  # SB3 gives those that benchmarks use.
            self._rewards[leader] = []
            self._fork_group(leader, self.envs[leader].reset(seed=seed)[0])
        self._reset_seeds()
        return self._obs_from_buf()

    def _step_group(self, leader: int) -> None:
        group = range(leader, leader + TWINS)
        steps = [self.envs[index].step(self.actions[index]) for index in group]
        rewards = np.array([step[1] for step in steps], float)
        self._rewards[leader].append(rewards[0])
        self._steps_left[leader] -= 1
        has_ended = [terminated or truncated for _, _, terminated, truncated, _ in steps]
        is_done = any(has_ended) or not self._steps_left[leader]
        self.buf_rews[group] = rewards - rewards.mean()
        self.buf_dones[group] = is_done
        for index, (observation, *_, info) in zip(group, steps, strict=True):
            self.buf_infos[index] = info | ({"terminal_observation": observation} if is_done else {})
            self._save_obs(index, observation)
        if has_ended[0]:
            own = self._rewards[leader]
            self.buf_infos[leader].setdefault("episode", {"r": sum(own), "l": len(own)})  # for SB3's log
            self._rewards[leader] = []
            self._fork_group(leader, self.envs[leader].reset()[0])
        elif is_done:
            self._fork_group(leader, steps[0][0])

    def step_wait(self) -> Any:
        for leader in self._leaders:
            self._step_group(leader)
        return self._obs_from_buf(), self.buf_rews.copy(), self.buf_dones.copy(), list(self.buf_infos)


def twin_vec_env(make_env: Callable[[], Env], n_envs: int = 16, span: int | None = None) -> VecEnv:
    """A Stable-Baselines3 vector env whose envs run in groups of four twins.

    Twins start from one state and meet the same requests and channels. Each gets its reward less the mean
    of the four, so the luck of the network and of the block cancels. After `span` blocks SB3 sees an episode
    end, and the twins start again from the state of the first. They never run on a benchmark's seeds.

    Args:
        make_env: Makes a block env, with any wrappers. Their state is copied for each twin.
        n_envs: A multiple of four.
        span: The blocks for which the twins stay apart. By default it is 1 where a refill is free, and
            grows with the cost of a refill, up to 50.

    Example:
        >>> import gymnasium as gym
        >>> from stable_baselines3 import PPO
        >>> from csn_gym.wrappers import SwapView
        >>> envs = twin_vec_env(lambda: SwapView(gym.make("CSN-Cache-v0", scenario="churn")), n_envs=4)
        >>> model = PPO("MlpPolicy", envs, n_steps=25, batch_size=50, gamma=0.96).learn(100)
    """
    if whole("n_envs", n_envs, TWINS, 1024) % TWINS:
        raise ValueError(f"n_envs must be a multiple of {TWINS}, got {n_envs}")
    return Twins(make_env, n_envs, None if span is None else whole("span", span, 1, 10**6))
