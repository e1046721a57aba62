"""PPO, SAC, TD3 and DQN with settings that suit this env."""

import inspect
from typing import Any

import numpy as np
from stable_baselines3 import DQN, PPO, SAC, TD3
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.vec_env import VecEnv

from csn_gym._util.chance import random_state_kept
from csn_gym._util.checks import choice
from csn_gym.agents import TWINS
from csn_gym.agents.algorithms import FallingRate, TwinBuffer
from csn_gym.agents.networks.constants import constants_of
from csn_gym.agents.policies import SharedPlanningPolicy, SharedPolicy, SharedSACPolicy, SharedTD3Policy
from csn_gym.agents.training.recipe import SHORT_SPAN, Recipe
from csn_gym.config import Config
from csn_gym.scoring.envs import core_of
from csn_gym.scoring.interfaces import block_env

ALGORITHMS: dict[str, type[PPO | SAC | TD3 | DQN]] = {"ppo": PPO, "sac": SAC, "td3": TD3, "dqn": DQN}
_SHARED = {"ppo": SharedPolicy, "sac": SharedSACPolicy, "td3": SharedTD3Policy}


def _learning_rate(recipe: Recipe) -> float:
    if recipe.learning_rate:
        return recipe.learning_rate
    if recipe.demos or recipe.policy in ("ranked", "swaps") or recipe.algo == "dqn":
        return 1e-3
    if recipe.plans:
        return 6e-3
    return 2e-3 if recipe.policy == "shared" else 3e-4


def _twin_keywords(recipe: Recipe, config: Config) -> dict[str, Any]:
    """A rollout holds whole spans, so that each action is judged by what follows it."""
    if not recipe.plans:
        return {"n_steps": max(recipe.span, 25), "batch_size": 25 * TWINS, "gamma": recipe.discount}
    network = {"rounds": max(recipe.rounds, 1), "home": constants_of(config).tolist()}
    return {
        "n_steps": recipe.span,
        "batch_size": min(recipe.span * recipe.n_envs, max(100, 10 * recipe.n_envs)),
        "n_epochs": 1,
        "gamma": recipe.discount,
        "ent_coef": 0.3 if recipe.span <= SHORT_SPAN else 0.05 * recipe.random_worlds,
        "gae_lambda": 1.0,
        "normalize_advantage": False,
        "rollout_buffer_class": TwinBuffer,
        "policy_kwargs": network
        | {"any_size": recipe.has_many_worlds, "optimizer_kwargs": {"betas": (0.9, 0.99)}},
    }


def _ppo_keywords(recipe: Recipe, update_cost: float) -> dict[str, Any]:
    return {
        # In hundreds of dimensions a few updates clip most samples, so take fresh ones often.
        "n_steps": max(256 // recipe.n_envs, 8),
        "batch_size": recipe.n_envs * max(128 // recipe.n_envs, 1),
        "n_epochs": 1,
        # An action reaches beyond its block only through the cost of undoing it.
        "gamma": 0.5 if update_cost or recipe.random_worlds else 0.0,
        "gae_lambda": 1.0,
        "policy_kwargs": {"log_std_init": -1.2} | ({"rounds": recipe.rounds} if recipe.rounds else {}),
    }


def _dqn_keywords(own_reward: bool) -> dict[str, Any]:
    return {
        "gamma": 0.99 if own_reward else 0.0,  # The hindsight reward already holds a decision's future.
        "buffer_size": 100_000,
        "batch_size": 256,
        "train_freq": 2,
        "learning_starts": 1000,
        "exploration_fraction": 0.3,
        "exploration_final_eps": 0.2,
    }


def _sac_or_td3_keywords(recipe: Recipe, n_actions: int) -> dict[str, Any]:
    keywords: dict[str, Any] = {"gamma": 0.0, "buffer_size": 5000, "batch_size": 64, "learning_starts": 256}
    if recipe.policy == "ranked":
        keywords |= {"buffer_size": 50_000, "batch_size": 128, "learning_starts": 2000}
        keywords["policy_kwargs"] = {"net_arch": [64, 64]}  # Wider ones learn the observations by heart.
    if recipe.algo == "td3":
        keywords["action_noise"] = NormalActionNoise(np.zeros(n_actions), np.full(n_actions, 0.3))
    elif recipe.policy == "ranked":
        keywords["ent_coef"] = 1e-4
    else:  # Good caches sit in the corners of the box, where a squashed Gaussian has little entropy.
        keywords |= {"ent_coef": "auto_0.0001", "target_entropy": -4.0 * n_actions}
    return keywords


def _with_hyperparams(recipe: Recipe, keywords: dict[str, Any]) -> dict[str, Any]:
    """The user's over ours. Raise ValueError for a name that the algorithm does not take."""
    taken = inspect.signature(ALGORITHMS[recipe.algo]).parameters
    free = [name for name in taken if name not in ("policy", "env", "seed", "device", "_init_setup_model")]
    for name in recipe.hyperparams:
        choice(f"a hyperparameter of {recipe.algo}", name, free)
    network = keywords.get("policy_kwargs", {}) | recipe.hyperparams.get("policy_kwargs", {})
    return keywords | recipe.hyperparams | {"policy_kwargs": network}


def make_model(recipe: Recipe, envs: VecEnv, own_reward: bool = False) -> BaseAlgorithm:
    """An untrained model."""
    policy: Any = _SHARED[recipe.algo] if recipe.policy == "shared" else "MlpPolicy"
    if recipe.span:
        keywords = _twin_keywords(recipe, core_of(recipe.make_env()).config)
        policy = SharedPlanningPolicy if recipe.plans else policy
    elif recipe.algo == "ppo":
        keywords = _ppo_keywords(recipe, envs.get_attr("config")[0].update_cost)
    elif recipe.algo == "dqn":
        keywords = _dqn_keywords(own_reward)
    else:
        keywords = _sac_or_td3_keywords(recipe, int(np.prod(envs.action_space.shape or ())))
    keywords["learning_rate"] = FallingRate(_learning_rate(recipe))
    try:
        keywords = _with_hyperparams(recipe, keywords)
        model: BaseAlgorithm = ALGORITHMS[recipe.algo](
            policy, envs, seed=recipe.seed, device="cpu", **keywords
        )
    except (TypeError, AssertionError) as error:
        raise ValueError(f"{recipe.algo} refuses the hyperparameters {recipe.hyperparams}: {error}") from None
    return model


def for_its_own_world(recipe: Recipe, model: BaseAlgorithm) -> BaseAlgorithm:
    """A model that trains in worlds of any size, in the plain spaces of its first. Any other as it is."""
    if not (recipe.plans and recipe.has_many_worlds):
        return model
    with random_state_kept():
        keywords = model.policy_kwargs | {"any_size": False}
        plain = PPO(SharedPlanningPolicy, block_env(recipe.make_env()), policy_kwargs=keywords, device="cpu")
    plain.policy.load_state_dict(model.policy.state_dict())
    return plain
