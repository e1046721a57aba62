"""The untrained Stable-Baselines3 model of each method."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from stable_baselines3 import DQN, PPO, SAC, TD3
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.vec_env import VecEnv

from csn_gym.agents import TWINS
from csn_gym.agents.algorithms import TwinBuffer
from csn_gym.agents.networks.constants import constants_of
from csn_gym.agents.policies import SharedPlanningPolicy, SharedPolicy, SharedSACPolicy, SharedTD3Policy
from csn_gym.agents.training.envs import networks_of
from csn_gym.agents.training.hyperparams import built
from csn_gym.agents.training.methods import Options, method_of
from csn_gym.agents.training.recipe import SHORT_SPAN, Recipe
from csn_gym.agents.training.sb3_envs import SB3Envs
from csn_gym.scoring.evidence import stack_of


def _planning(envs: VecEnv, recipe: Recipe) -> BaseAlgorithm:
    """A rollout holds whole spans, so that each action is judged by what follows it."""
    home = constants_of(recipe.configs()[0]).tolist()
    network = {"rounds": max(recipe.rounds, 1), "home": home, "any_size": recipe.has_many_worlds}
    network["fitted"] = bool(recipe.fit_steps)
    keywords = {
        "n_steps": recipe.span,
        "batch_size": min(recipe.span * recipe.n_envs, max(100, 10 * recipe.n_envs)),
        "n_epochs": 1,
        "gamma": recipe.discount,
        "ent_coef": 0.3 if recipe.span <= SHORT_SPAN else 0.05 * recipe.random_worlds,
        "gae_lambda": 1.0,
        "normalize_advantage": False,
        "rollout_buffer_class": TwinBuffer,
        "policy_kwargs": network | {"optimizer_kwargs": {"betas": (0.9, 0.99)}},
    }
    return built(PPO, SharedPlanningPolicy, envs, recipe, 6e-3, keywords)


def _swaps(envs: VecEnv, recipe: Recipe) -> BaseAlgorithm:
    keywords = {"n_steps": max(recipe.span, 25), "batch_size": 25 * TWINS, "gamma": recipe.discount}
    return built(PPO, "MlpPolicy", envs, recipe, 1e-3, keywords)


def _ppo(policy: Any, rate: float, envs: VecEnv, recipe: Recipe) -> BaseAlgorithm:
    keywords = {
        # In hundreds of dimensions a few updates clip most samples, so take fresh ones often.
        "n_steps": max(256 // recipe.n_envs, 8),
        "batch_size": recipe.n_envs * max(128 // recipe.n_envs, 1),
        "n_epochs": 1,
        # An action reaches beyond its block only through the cost of undoing it.
        "gamma": 0.5 if envs.get_attr("config")[0].update_cost or recipe.random_worlds else 0.0,
        "gae_lambda": 1.0,
        "policy_kwargs": {"log_std_init": -1.2} | ({"rounds": recipe.rounds} if recipe.rounds else {}),
    }
    return built(PPO, policy, envs, recipe, rate, keywords)


_OFF_POLICY = {"gamma": 0.0, "buffer_size": 5000, "batch_size": 64, "learning_starts": 256}
_RANKED_OFF_POLICY = {"buffer_size": 50_000, "batch_size": 128, "learning_starts": 2000}
_NARROW = {"policy_kwargs": {"net_arch": [64, 64]}}  # Wider layers learn the observations by heart.


def _sac(policy: Any, rate: float, envs: VecEnv, recipe: Recipe) -> BaseAlgorithm:
    """Good caches sit in the corners of the box, where a squashed Gaussian has little entropy."""
    entropy = {"ent_coef": "auto_0.0001", "target_entropy": -4.0 * envs.action_space.sample().size}
    return built(SAC, policy, envs, recipe, rate, _OFF_POLICY | entropy)


def _ranked_sac(envs: VecEnv, recipe: Recipe) -> BaseAlgorithm:
    keywords = _OFF_POLICY | _RANKED_OFF_POLICY | _NARROW | {"ent_coef": 1e-4}
    return built(SAC, "MlpPolicy", envs, recipe, 1e-3, keywords)


def _td3(policy: Any, rate: float, own: Options, envs: VecEnv, recipe: Recipe) -> BaseAlgorithm:
    zeros = np.zeros(envs.action_space.shape or ())
    noise = {"action_noise": NormalActionNoise(zeros, zeros + 0.3)}
    return built(TD3, policy, envs, recipe, rate, _OFF_POLICY | noise | own)


def _dqn(envs: VecEnv, recipe: Recipe) -> BaseAlgorithm:
    keywords = {
        "gamma": 0.99 if recipe.own_reward else 0.0,  # The hindsight reward holds a decision's future.
        "buffer_size": 100_000,
        "batch_size": 256,
        "train_freq": 2,
        "learning_starts": 1000,
        "exploration_fraction": 0.3,
        "exploration_final_eps": 0.2,
    }
    return built(DQN, "MlpPolicy", envs, recipe, 1e-3, keywords)


def _users_model(envs: VecEnv, recipe: Recipe) -> BaseAlgorithm:
    make = recipe.function()
    spaces = f"{envs.action_space} as actions, in the interface {recipe.interface}"
    try:
        model = make(envs, recipe.seed)
    except Exception as error:
        raise ValueError(f"{recipe.label} raised {type(error).__name__}: {error}. It got {spaces}") from error
    if not isinstance(model, BaseAlgorithm):
        raise ValueError(f"{recipe.label} must return an SB3 algorithm, and returned {type(model).__name__}")
    if envs not in stack_of(model.get_env()):
        raise ValueError(f"{recipe.label} must build its model on the envs that it gets, which have {spaces}")
    model.num_timesteps = 0  # It may come from an earlier training.
    return model


_MODELS: dict[str, Callable[[VecEnv, Recipe], BaseAlgorithm]] = {
    "the user's": _users_model,
    "planning": _planning,
    "ppo shared": partial(_ppo, SharedPolicy, 2e-3),
    "sac shared": partial(_sac, SharedSACPolicy, 2e-3),
    "td3 shared": partial(_td3, SharedTD3Policy, 2e-3, {}),
    "ppo mlp": partial(_ppo, "MlpPolicy", 3e-4),
    "sac mlp": partial(_sac, "MlpPolicy", 3e-4),
    "td3 mlp": partial(_td3, "MlpPolicy", 3e-4, {}),
    "ppo ranked": partial(_ppo, "MlpPolicy", 1e-3),
    "sac ranked": _ranked_sac,
    "td3 ranked": partial(_td3, "MlpPolicy", 1e-3, _RANKED_OFF_POLICY | _NARROW),
    "ppo swaps": _swaps,
    "dqn mlp": _dqn,
}


def new_model(recipe: Recipe) -> Any:
    """On the envs of its training."""
    name = method_of(recipe).model or f"{recipe.algo} {recipe.policy}"
    return _MODELS[name](SB3Envs(networks_of(recipe)), recipe)
