"""What stands between an exploring network of ours and the block env."""

from typing import cast

import gymnasium as gym
import numpy as np

from csn_gym._util.aliases import Array, Info, Step
from csn_gym.agents.networks.constants import constants_of
from csn_gym.env import CacheEnv
from csn_gym.observation import Layout, action_for
from csn_gym.scoring.envs import Env, core_of


class WholeFiles(gym.ActionWrapper[Array, Array, Array]):
    """Cache the best whole files of a noisy action, as the agent will when it is scored.

    Trained on soft caches, it would learn to hedge, which suits whole files less well.
    """

    def action(self, action: Array) -> Array:
        env = cast(CacheEnv, self.unwrapped)
        wish = action.reshape(env.config.n_files, -1) * env.storage.sizes[:, None]
        return env.action_from_cache(env.storage.knapsack(wish))


class ChosenFiles(gym.ActionWrapper[Array, Array, Array]):
    """Cache the files that an exploring `SharedPlanningPolicy` asks for."""

    def action(self, action: Array) -> Array:
        env = cast(CacheEnv, self.unwrapped)
        cache = env.last_outcome.cache
        return action_for(env.storage.chosen(action.reshape(cache.shape), cache, env.config.update_cost))


class AnySize(gym.Wrapper[Array, Array, Array, Array]):
    """Gives worlds of all sizes the same spaces: the constants come first, and padding comes last."""

    def __init__(self, env: Env, largest: Layout) -> None:
        super().__init__(env)
        self._constants = constants_of(core_of(env).config)
        self._size = len(self._constants) + largest.size
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (self._size,), np.float32)
        self.action_space = largest.spaces()[1]

    def _padded(self, observation: Array) -> Array:
        padding = np.zeros(self._size - len(self._constants) - len(observation), np.float32)
        return np.concatenate([self._constants, observation, padding])

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Array, Info]:
        observation, info = self.env.reset(seed=seed, options=options)
        return self._padded(observation), info

    def step(self, action: Array) -> Step[Array]:
        config = core_of(self).config
        own_action = action[: config.n_files * config.n_sbs]
        observation, reward, terminated, truncated, info = self.env.step(own_action)
        return self._padded(observation), reward, terminated, truncated, info
