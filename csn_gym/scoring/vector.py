"""Show a model its observations through SB3's vector wrappers, as it saw them in training."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import partial
from typing import Any, TypeGuard, cast

import gymnasium as gym
import numpy as np

from csn_gym._util.aliases import Info, Step
from csn_gym.policy import Policy
from csn_gym.scoring.contracts import (
    Observation,
    Spaces,
    VecEnv,
    VecFrameStack,
    VecNormalize,
    VecWrap,
    is_vec_normalize,
)
from csn_gym.scoring.envs import Env
from csn_gym.scoring.evidence import Detached, stack_of
from csn_gym.scoring.spaces import same_space

_ORDERS = {True: "first", False: "last"}  # of stacked frames, by whether their channels come first


class _Feed(gym.Env[object, object]):
    """Gives the observation that it was last handed. A wrapper that uses its reward gets NaN."""

    def __init__(self, spaces: Spaces) -> None:
        self.observation_space, self.action_space = spaces
        self.observation: object = None

    def reset(self, *, seed: int | None = None, options: object = None) -> tuple[object, Info]:
        return self.observation, {}

    def step(self, action: object) -> Step[object]:
        return self.observation, np.nan, False, False, {}


def normalises(layer: object) -> TypeGuard[VecNormalize]:
    """Whether this is a `VecNormalize` of observations, and not of rewards alone."""
    return is_vec_normalize(layer) and bool(layer.norm_obs)


def changes_observations(layer: object) -> bool:
    """Of a `VecNormalize` or a `VecFrameStack`."""
    return normalises(layer) or not is_vec_normalize(layer)


def has_statistics(normaliser: VecNormalize) -> bool:
    """False for a `VecNormalize` that has seen no observation."""
    means = normaliser.obs_rms
    return all(each.count >= 1 for each in (means.values() if isinstance(means, dict) else [means]))


def again(layer: VecEnv, envs: VecEnv) -> VecEnv:
    """`envs` inside a copy of a `VecNormalize` or a `VecFrameStack`."""
    if is_vec_normalize(layer):
        twin = object.__new__(type(layer))  # copy.copy fails on one that was loaded without an env.
        vars(twin).update(vars(layer), venv=None)
        twin.set_venv(envs)
        return twin
    frames = cast(VecFrameStack, layer)
    stack = frames.stacked_obs
    if isinstance(stack.observation_space, gym.spaces.Dict):
        parts = stack.sub_stacked_observations
        return type(frames)(envs, stack.n_stack, {key: _ORDERS[parts[key].channels_first] for key in parts})
    return type(frames)(envs, stack.n_stack, _ORDERS[stack.channels_first])


def like_training(layers: Sequence[VecNormalize | VecFrameStack]) -> VecWrap:
    """What applies a live model's vector wrappers, but for stacks that the user's `wrap` already has."""

    def wrap(envs: VecEnv) -> VecEnv:
        for layer in layers:
            takes = layer.observation_space if is_vec_normalize(layer) else layer.venv.observation_space
            if same_space(takes, envs.observation_space):
                envs = again(layer, envs)
            elif normalises(layer):
                raise ValueError(
                    "the model's VecNormalize does not fit these observations. If frames were stacked after "
                    "it, leave the stack out of wrap: the model's own VecFrameStack is applied"
                )
        return envs

    return wrap


def reattached(layers: Sequence[Detached], envs: VecEnv) -> VecEnv:
    """`envs` inside the wrappers that a run has stored."""
    from stable_baselines3.common.vec_env import VecEnvWrapper

    for kind, attributes, _ in layers:
        layer: Any = object.__new__(kind)
        VecEnvWrapper.__init__(layer, envs)
        vars(layer).update(copy.deepcopy(attributes))
        is_resized = layer.num_envs != envs.num_envs
        layer.num_envs = envs.num_envs
        envs = again(layer, envs) if is_resized and "stacked_obs" in attributes else layer
    return envs


class VectorWrappers:
    """A `VecEnv` of stand-in envs inside the wrappers of the training.

    With `n_rows`, each shows its row of a batch. Otherwise all `n_envs` show the same observation.
    """

    def __init__(self, spaces: Spaces, wrap: VecWrap, n_rows: int | None, n_envs: int = 1) -> None:
        from stable_baselines3.common.vec_env import DummyVecEnv

        self.is_batch = n_rows is not None
        self.inner: Any = DummyVecEnv([lambda: _Feed(spaces)] * (n_rows or n_envs))
        self.outer = wrap(self.inner)
        stack = stack_of(self.outer)
        if self.inner not in stack:
            raise ValueError("vec_wrap must return the VecEnv that it is given, inside vector wrappers")
        self.layers = stack[: stack.index(self.inner)]
        for layer in self.layers:
            if is_vec_normalize(layer):
                layer.training = False

    @classmethod
    def of_run(cls, layers: Sequence[Detached], n_rows: int | None = None) -> VectorWrappers:
        return cls(layers[0].takes, partial(reattached, layers), n_rows, layers[0].attributes["num_envs"])

    @property
    def spaces(self) -> Spaces:
        return self.outer.observation_space, self.outer.action_space


class Vectorised(Policy):
    """A policy behind vector wrappers."""

    def __init__(self, policy: Policy, wrappers: VectorWrappers) -> None:
        self._policy = policy
        self._wrappers = wrappers
        self._started = False
        self.sees_future = policy.sees_future

    def reset(self, env: Env) -> None:
        self._policy.reset(env)
        self._started = False

    def act(self, observation: Observation) -> object:
        envs = self._wrappers.outer
        inner = self._wrappers.inner
        is_batch = self._wrappers.is_batch
        for index, feed in enumerate(inner.envs):
            feed.observation = np.asarray(observation)[index] if is_batch else observation
        batch = envs.step_wait()[0] if self._started else envs.reset()
        self._started = True
        if is_batch:
            envs.step_async(np.asarray(self._policy.act(batch)))
            return inner.actions
        seen = {key: part[0] for key, part in batch.items()} if isinstance(batch, dict) else batch[0]
        envs.step_async(np.array([self._policy.act(seen)] * envs.num_envs))
        return inner.actions[0]
