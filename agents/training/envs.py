"""The envs in which a recipe's agent trains."""

from collections.abc import Callable
from typing import cast

import gymnasium as gym
import numpy as np
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv

from csn_gym._util.aliases import Array, Info, Step
from csn_gym.agents.networks.constants import constants_of
from csn_gym.agents.networks.shared_planning import chosen_cache
from csn_gym.agents.training.baseline_rewards import AgainstLastBlock, minus_log_power
from csn_gym.agents.training.recipe import Recipe
from csn_gym.agents.training.twins import WHOLE_EPISODE, Twins
from csn_gym.agents.training.worlds import NewWorldEachEpisode, Worlds
from csn_gym.env import CacheEnv
from csn_gym.observation import Layout, action_for
from csn_gym.replacement import ReplaceEnv
from csn_gym.scoring.envs import Env, core_of, layers_of
from csn_gym.scoring.interfaces import block_env
from csn_gym.wrappers import HindsightReward, RankedView, RelativeReward, SwapView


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
        return action_for(
            chosen_cache(action.reshape(cache.shape), env.storage, cache, env.config.update_cost)
        )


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
        observation, reward, terminated, truncated, info = self.env.step(
            action[: config.n_files * config.n_sbs]
        )
        return self._padded(observation), reward, terminated, truncated, info


def stepped_env(recipe: Recipe, env: Env) -> Env:
    """The part of `env` that the recipe's agent can act through."""
    if recipe.algo == "dqn":
        return env if isinstance(env.unwrapped, ReplaceEnv) else ReplaceEnv(**core_of(env).config.keywords())
    return env if recipe.policy == "ranked" and _is_ranked(env) else block_env(env)


def _is_ranked(env: Env) -> bool:
    return any(isinstance(layer, RankedView) for layer in layers_of(env))


def training_env(recipe: Recipe, env: Env, own_reward: bool, candidates: int | None = None) -> Env:
    """TensorBoard's episode reward is the env's own, before any baseline. A user's reward stays as it is."""
    env = stepped_env(recipe, env)
    if recipe.span:
        return ChosenFiles(env) if recipe.plans else SwapView(env)
    env = Monitor(env)
    if recipe.algo == "dqn":
        return env if own_reward else HindsightReward(env)
    if recipe.policy == "ranked":
        if _is_ranked(env):
            return env
        return RankedView(env if own_reward else RelativeReward(env), candidates)
    if recipe.algo != "ppo":
        return env if own_reward else AgainstLastBlock(env)
    return WholeFiles(env) if recipe.policy == "shared" else env


def _env_maker(recipe: Recipe, own_reward: bool) -> Callable[[], Env]:
    if not recipe.has_many_worlds:
        return lambda: training_env(recipe, recipe.make_env(), own_reward)
    worlds = Worlds(recipe)
    largest = worlds.largest() if recipe.plans else None

    def make(seed: int) -> Env:
        env = training_env(recipe, recipe.make_env(**worlds.of_seed(seed)), own_reward, worlds.candidates)
        return AnySize(env, largest) if largest else env

    return lambda: NewWorldEachEpisode(make)


def make_vec_env(recipe: Recipe, first_seed: int, own_reward: bool = False) -> VecEnv:
    """The training envs."""
    make = _env_maker(recipe, own_reward)
    envs: VecEnv
    if recipe.span:
        envs = Twins(make, recipe.n_envs, None if recipe.has_many_worlds else recipe.span)
    elif recipe.algo == "ppo" and recipe.policy != "ranked":
        envs = Twins(make, recipe.n_envs, WHOLE_EPISODE, np.asarray if own_reward else minus_log_power)
    else:
        envs = DummyVecEnv([make] * recipe.n_envs)
    envs.seed(first_seed)
    return envs
