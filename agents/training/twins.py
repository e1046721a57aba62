"""Twins: envs that start from one state, and are rewarded against one another. Needs no torch."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from csn_gym._util.aliases import Array, Info
from csn_gym._util.checks import whole
from csn_gym._util.forks import Handover, Place, differing_names
from csn_gym._util.once import warn_once
from csn_gym.agents import TWINS
from csn_gym.agents.training.groups import Group, Networks, Turn
from csn_gym.agents.training.recipe import WHOLE_EPISODE, span_of
from csn_gym.env import CacheEnv
from csn_gym.scoring.contracts import VecEnv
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


class Twins(Group):
    """The first env leads the episode, and the others take its state again after each `span` of blocks."""

    def __init__(self, make_env: Callable[[], Env], span: int | None) -> None:
        super().__init__(make_env())
        self.envs += [make_env() for _ in range(TWINS - 1)]
        block_core(self.envs[0], "twin_vec_env", own_spaces=False)
        if len({id(env.unwrapped) for env in self.envs}) < TWINS:
            raise ValueError("make_env must make a new env at every call, since its envs are twins")
        self._span = span
        self._names = [_names(env, self.envs[0]) for env in self.envs]
        self._steps_apart = 0
        self._rewards: list[float] = []  # of the leader's episode

    def _gather(self) -> None:
        self._steps_apart = 0
        for twin, names in zip(self.envs[1:], self._names[1:], strict=True):
            _follow(twin, self.envs[0], names)

    def reset(self, **keywords: Any) -> list[tuple[Any, Info]]:
        """Every twin is really reset, so its wrappers begin the episode with their own files."""
        self._rewards = []
        with shared_starts():
            started = [env.reset(**keywords) for env in self.envs]
        self._gather()
        observation, info = started[0]
        return [([observation], dict(info)) for _ in started]

    def step(self, actions: Sequence[Any]) -> list[Turn]:
        steps = [env.step(action) for env, action in zip(self.envs, actions, strict=True)]
        rewards = np.array([step[1] for step in steps], float)
        if not self._steps_apart:
            _check_alike(actions, rewards)
        self._rewards.append(rewards[0])
        self._steps_apart += 1
        turns = []
        for step, reward in zip(steps, rewards - rewards.mean(), strict=True):
            observation, _, terminated, truncated, info = step
            turns.append(Turn([observation], reward, terminated, truncated, info))
        has_ended = [turn.terminated or turn.truncated for turn in turns]
        span = self._span or span_of(core_of(self.envs[0]).config)
        if has_ended[0]:
            turns[0].info.setdefault("episode", {"r": sum(self._rewards), "l": len(self._rewards)})
            return [_ended(turn, *start) for turn, start in zip(turns, self.reset(), strict=True)]
        if any(has_ended) or self._steps_apart >= span:
            self.cuts_episodes = True
            self._gather()
            return [_ended(turn, turns[0].observations, None) for turn in turns]
        return turns


def _ended(turn: Turn, first: Any, reset_info: Info | None) -> Turn:
    """An episode that is cut counts as terminated, since what follows the cut is alike for all twins."""
    terminated = turn.terminated or not turn.truncated
    return Turn(first, turn.reward, terminated, turn.truncated, turn.info, turn.observations, reset_info)


def _check_alike(actions: Sequence[Any], rewards: Array) -> None:
    pairs = zip(actions[1:], rewards[1:], strict=True)
    if any(np.array_equal(action, actions[0]) and reward != rewards[0] for action, reward in pairs):
        warn_once(
            "Twins with the same state and action got different rewards. A wrapper depends on something "
            "outside its own env, such as a global variable or np.random: use self.np_random."
        )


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
    from csn_gym.agents.training.sb3_envs import SB3Envs

    span = None if span is None else whole("span", span, 1, WHOLE_EPISODE)
    return SB3Envs(Networks([Twins(make_env, span) for _ in range(n_envs // TWINS)]))
