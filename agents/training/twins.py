"""A vector env of twins: envs that start from one state, and are rewarded against one another."""

from collections.abc import Callable
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv

from csn_gym._util.aliases import Array
from csn_gym._util.checks import whole
from csn_gym._util.forks import Handover, Place, differing_names
from csn_gym._util.once import warn_once
from csn_gym.agents import TWINS
from csn_gym.agents.training.recipe import WHOLE_EPISODE, span_of, training_seed
from csn_gym.env import CacheEnv
from csn_gym.scoring.envs import Env, core_of, layers_of
from csn_gym.simulation.simulator import shared_starts
from csn_gym.wrappers._layers import block_core


def _names(twin: Env, leader: Env) -> frozenset[Place]:
    """What tells a new twin from its leader, such as the number in a log file's name."""
    names: set[Place] = set()
    for depth, (own, theirs) in enumerate(zip(layers_of(twin), layers_of(leader), strict=False)):
        names |= {(depth, "render_mode"), (depth, "_window"), *differing_names(own, theirs, (depth,))}
    return frozenset(names)


def _follow(twin: Env, leader: Env, names: frozenset[Place]) -> None:
    """Give a twin its leader's state."""
    own_layers = layers_of(twin)
    layers = layers_of(leader)
    if list(map(type, own_layers)) != list(map(type, layers)):
        raise ValueError("make_env must give the same wrappers at every call, since its envs are twins")
    core = block_core(leader, "twin_vec_env", own_spaces=False)
    counterparts: dict[int, Any] = {id(layer): own for layer, own in zip(layers, own_layers, strict=True)}
    counterparts[id(core.simulator)] = core.simulator.fork()
    if type(core).fork is not CacheEnv.fork:  # A subclass says itself what its twins get.
        layers[-1] = core.fork()
        counterparts[id(layers[-1])] = own_layers[-1]
    handover = Handover(counterparts, names)
    for depth, (own, theirs) in enumerate(zip(own_layers, layers, strict=True)):
        handover.fill(own, theirs, (depth,))


class Twins(DummyVecEnv):
    """The first env of each group leads its episode, and the others take its state again and again.

    Attributes:
        cuts_episodes: Whether SB3 has seen an episode end where the env's episode went on.
    """

    def __init__(self, make_env: Callable[[], Env], n_envs: int, span: int | None) -> None:
        super().__init__([make_env] * n_envs)
        block_core(self.envs[0], "twin_vec_env", own_spaces=False)
        self.cuts_episodes = False
        self._span = span
        self._leaders = range(0, n_envs, TWINS)
        self._names = [_names(env, self.envs[i - i % TWINS]) for i, env in enumerate(self.envs)]
        self._steps_apart = dict.fromkeys(self._leaders, 0)
        self._rewards: dict[int, list[float]] = {leader: [] for leader in self._leaders}

    def _gather(self, leader: int, observation: Any) -> None:
        self._steps_apart[leader] = 0
        self._save_obs(leader, observation)
        for index in range(leader + 1, leader + TWINS):
            _follow(self.envs[index], self.envs[leader], self._names[index])
            self._save_obs(index, observation)

    def _reset_group(self, leader: int, **keywords: Any) -> None:
        """Every twin is really reset, so its wrappers begin the episode with their own files."""
        self._rewards[leader] = []
        with shared_starts():
            started = [env.reset(**keywords) for env in self.envs[leader : leader + TWINS]]
        observation, info = started[0]
        self.reset_infos[leader : leader + TWINS] = [dict(info) for _ in started]
        self._gather(leader, observation)

    def reset(self) -> Any:
        for leader in self._leaders:
            seed = self._seeds[leader]
            seed = None if seed is None else training_seed(0, seed)  # SB3 gives those that benchmarks use.
            options = {"options": self._options[leader]} if self._options[leader] else {}
            self._reset_group(leader, seed=seed, **options)
        self._reset_seeds()
        self._reset_options()
        return self._obs_from_buf()

    def _check_alike(self, leader: int, rewards: Array) -> None:
        actions = self.actions[leader : leader + TWINS]
        pairs = zip(actions[1:], rewards[1:], strict=True)
        if any(np.array_equal(action, actions[0]) and reward != rewards[0] for action, reward in pairs):
            warn_once(
                "Twins with the same state and action got different rewards. A wrapper depends on something "
                "outside its own env, such as a global variable or np.random: use self.np_random."
            )

    def _step_group(self, leader: int) -> None:
        group = range(leader, leader + TWINS)
        steps = [self.envs[index].step(self.actions[index]) for index in group]
        rewards = np.array([step[1] for step in steps], float)
        if not self._steps_apart[leader]:
            self._check_alike(leader, rewards)
        self._rewards[leader].append(rewards[0])
        self._steps_apart[leader] += 1
        span = self._span or span_of(core_of(self.envs[leader]).config)
        has_ended = [terminated or truncated for _, _, terminated, truncated, _ in steps]
        is_done = any(has_ended) or self._steps_apart[leader] >= span
        self.buf_rews[group] = rewards - rewards.mean()
        self.buf_dones[group] = is_done
        for index, (observation, _, terminated, truncated, info) in zip(group, steps, strict=True):
            self.buf_infos[index] = info | {"TimeLimit.truncated": truncated and not terminated}
            self.buf_infos[index] |= {"terminal_observation": observation} if is_done else {}
            self._save_obs(index, observation)
        if has_ended[0]:
            own = self._rewards[leader]
            self.buf_infos[leader].setdefault("episode", {"r": sum(own), "l": len(own)})  # for SB3's log
            self._reset_group(leader)
        elif is_done:
            self.cuts_episodes = True
            self._gather(leader, steps[0][0])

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
        make_env: Makes a block env, with any wrappers. It is called for every twin, so each has its own
            files, locks and functions. A twin takes only data from the first.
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
    return Twins(make_env, n_envs, None if span is None else whole("span", span, 1, WHOLE_EPISODE))
