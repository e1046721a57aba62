"""The envs in which a recipe's agent trains."""

from typing import cast

import gymnasium as gym
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv

from csn_gym._util.aliases import Array
from csn_gym.agents.training.baseline_rewards import AgainstLastBlock, AgainstTwins
from csn_gym.agents.training.recipe import Recipe
from csn_gym.agents.training.worlds import NewWorldEachEpisode, Worlds
from csn_gym.env import CacheEnv
from csn_gym.replacement import ReplaceEnv
from csn_gym.scoring.envs import Env, core_of, layers_of
from csn_gym.scoring.interfaces import block_env
from csn_gym.wrappers import HindsightReward, RankedView, RelativeReward


class WholeFiles(gym.ActionWrapper[Array, Array, Array]):
    """Cache the best whole files of a noisy action, as the agent will when it is scored.

    Trained on soft caches, it would learn to hedge, which suits whole files less well.
    """

    def action(self, action: Array) -> Array:
        env = cast(CacheEnv, self.unwrapped)
        wish = action.reshape(env.config.n_files, -1) * env.storage.sizes[:, None]
        return env.action_from_cache(env.storage.knapsack(wish))


def stepped_env(recipe: Recipe, env: Env) -> Env:
    """The part of `env` that the recipe's agent can act through."""
    if recipe.algo == "dqn":
        return env if isinstance(env.unwrapped, ReplaceEnv) else ReplaceEnv(**core_of(env).config.keywords())
    return env if recipe.policy == "ranked" and _is_ranked(env) else block_env(env)


def _is_ranked(env: Env) -> bool:
    return any(isinstance(layer, RankedView) for layer in layers_of(env))


def _training_env(recipe: Recipe, env: Env, own_reward: bool, candidates: int | None = None) -> Env:
    """TensorBoard's episode reward is the env's own, before any baseline. A user's reward stays as it is."""
    env = Monitor(stepped_env(recipe, env))
    if recipe.algo == "dqn":
        return env if own_reward else HindsightReward(env)
    if recipe.policy == "ranked":
        if _is_ranked(env):
            return env
        return RankedView(env if own_reward else RelativeReward(env), candidates)
    if recipe.algo != "ppo":
        return env if own_reward else AgainstLastBlock(env)
    return WholeFiles(env) if recipe.policy == "shared" else env


def _in_random_worlds(recipe: Recipe, own_reward: bool) -> Env:
    worlds = Worlds(recipe)

    def make(seed: int) -> Env:
        return _training_env(recipe, recipe.make_env(**worlds.of_seed(seed)), own_reward, worlds.candidates)

    return NewWorldEachEpisode(make)


def make_vec_env(recipe: Recipe, first_seed: int, own_reward: bool = False) -> VecEnv:
    """The training envs."""
    if recipe.random_worlds:
        envs = DummyVecEnv([lambda: _in_random_worlds(recipe, own_reward)] * recipe.n_envs)
    else:
        envs = DummyVecEnv([lambda: _training_env(recipe, recipe.make_env(), own_reward)] * recipe.n_envs)
    if recipe.algo == "ppo" and recipe.policy != "ranked":
        return AgainstTwins(envs, first_seed, is_power=not own_reward)
    envs.seed(first_seed)
    return envs
