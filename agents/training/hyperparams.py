"""Put the user's hyperparameters over those of one of our methods."""

import inspect
from typing import Any

from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecEnv

from csn_gym._util.checks import choice
from csn_gym.agents.algorithms import FallingRate
from csn_gym.agents.training.recipe import Recipe

RATE_AFTER_CLONING = 1e-3


def built(
    algorithm: Any, policy: Any, envs: VecEnv, recipe: Recipe, rate: float, keywords: dict[str, Any]
) -> BaseAlgorithm:
    """An untrained model, whose learning rate falls from `rate` unless the recipe says otherwise."""
    taken = inspect.signature(algorithm).parameters
    free = [name for name in taken if name not in ("policy", "env", "seed", "device", "_init_setup_model")]
    for name in recipe.hyperparams:
        choice(f"a hyperparameter of {recipe.algo}", name, free)
    rate = recipe.learning_rate or (RATE_AFTER_CLONING if recipe.demos else rate)
    try:
        network = keywords.get("policy_kwargs", {}) | recipe.hyperparams.get("policy_kwargs", {})
        keywords = {
            "learning_rate": FallingRate(rate),
            **keywords,
            **recipe.hyperparams,
            "policy_kwargs": network,
        }
        return algorithm(policy, envs, seed=recipe.seed, device="cpu", **keywords)
    except (TypeError, AssertionError) as error:
        raise ValueError(f"{recipe.algo} refuses the hyperparameters {recipe.hyperparams}: {error}") from None
