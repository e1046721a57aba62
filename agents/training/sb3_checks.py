"""Try a Stable-Baselines3 model out, so that what cannot work is refused before the training."""

import warnings
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from stable_baselines3.common.logger import Logger

from csn_gym._util.naming import plain
from csn_gym.agents.loading.agent import load_policy
from csn_gym.agents.training.methods import method_of
from csn_gym.agents.training.models import new_model
from csn_gym.agents.training.recipe import Recipe
from csn_gym.agents.training.sb3_files import save_model, stored_model
from csn_gym.agents.training.validation import Validation


def _update_once(recipe: Recipe) -> None:
    """Train one of our methods on a rollout of two steps."""
    model = new_model(recipe)
    model.set_logger(Logger(None, []))
    if hasattr(model, "rollout_buffer"):
        model.n_steps = model.rollout_buffer.buffer_size = min(model.n_steps, 2)
    model.learning_starts = min(getattr(model, "learning_starts", 0), 0)
    model.learn(2 * recipe.n_envs)
    if not all(weights.isfinite().all() for weights in model.policy.parameters()):
        raise ValueError("the weights are no longer finite after one update")


def _failure(recipe: Recipe, pairs: list[tuple[str, Any]]) -> Exception | None:
    try:
        with warnings.catch_warnings(action="ignore"):  # The training itself will give those that matter.
            _update_once(replace(recipe, hyperparams=dict(pairs)))
    except Exception as error:
        return error
    return None


def check_hyperparams(recipe: Recipe) -> None:
    """Try them out. If that fails, add them one by one, to name the first that fails."""
    pairs = list(recipe.hyperparams.items())
    if not _failure(recipe, pairs):
        return
    if error := _failure(recipe, []):
        raise error
    for count, (name, value) in enumerate(pairs, 1):
        if error := _failure(recipe, pairs[:count]):
            raise ValueError(f"the hyperparameter {name}:{plain(value)} is refused: {error}")


def check_users_model(recipe: Recipe, validation: Validation) -> None:
    """It must get a reward from which it can learn, act from its file, and come back from a checkpoint."""
    model = new_model(recipe)
    keeps_steps = hasattr(model, "rollout_buffer") or hasattr(model, "replay_buffer")
    if method_of(recipe).reward.twins and not keeps_steps:
        raise ValueError(
            f"{type(model).__name__} learns from the mean return of its envs, and that of twins is always 0: "
            "add --span 0, which trains without twins"
        )
    try:
        with TemporaryDirectory() as folder:
            file = Path(folder, "its stored model.zip")
            save_model(model, recipe, file)
            validation.try_out(load_policy(file))
            stored_model(recipe, file)
    except Exception as error:
        raise ValueError(
            f"the model of {recipe.label} cannot act in the interface {recipe.interface}, or cannot be saved "
            f"and loaded ({type(error).__name__}: {error})"
        ) from error
