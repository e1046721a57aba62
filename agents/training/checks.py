"""All that is checked before a run's folder is touched."""

import logging
import math
import warnings
from dataclasses import replace
from io import BytesIO
from pathlib import Path
from typing import Any

from stable_baselines3.common.logger import Logger

from csn_gym._util.files import differences, read_record
from csn_gym._util.naming import plain
from csn_gym.agents.loading.run_files import RUN_FILE
from csn_gym.agents.training.envs import make_vec_env, stepped_env, training_env
from csn_gym.agents.training.methods import method_of
from csn_gym.agents.training.recipe import VALIDATION_SEEDS, Recipe, training_seed
from csn_gym.agents.training.users_reward import has_own_reward
from csn_gym.agents.training.validation import Validation, note_training
from csn_gym.config import Config
from csn_gym.scoring.envs import EnvMaker, core_of, is_ours
from csn_gym.scoring.interfaces import bypassed, doubts_of_choice
from csn_gym.scoring.world_checksums import world_draws, world_files

REWARD_DRIFT = 0.03  # the share by which another solver or processor may move a block's reward
_log = logging.getLogger("csn_gym")


def world_record(recipe: Recipe) -> dict[str, Any]:
    """What run.json says of the world. Files and the user's code count by what they give."""
    env = recipe.make_env()
    config = core_of(env).config
    own_code = EnvMaker.of(recipe.env, recipe.settings).record()
    world = world_files(config) | world_draws(config, [VALIDATION_SEEDS[0]]) | own_code
    record = {"config": config.record(), "world": world}
    if own_code:
        env.reset(seed=VALIDATION_SEEDS[0])
        env.action_space.seed(0)
        return record | {"first_reward": float(env.step(env.action_space.sample())[1])}
    return record


def check_same_world(recipe: Recipe, folder: Path) -> None:
    """Raise ValueError if the world is no longer that of the folder's run."""
    stored = read_record(folder / RUN_FILE, "run")
    now = world_record(recipe)
    changes = [differences(Config().record() | stored["config"], now["config"])]
    changes.append(differences(stored.get("world", now["world"]), now["world"]))
    rewards: list[Any] = [each.get("first_reward") for each in (stored, now)]
    if None not in rewards and not math.isclose(rewards[0], rewards[1], rel_tol=REWARD_DRIFT, abs_tol=1e-9):
        changes.append(f"{recipe.env} gives other rewards")
    if changed := "; ".join(filter(None, changes)):
        raise ValueError(f"the world of {folder} has changed ({changed[:400]}): undo that, or train anew")


def _check_reward(recipe: Recipe) -> None:
    """Raise if the env has a reward of its own, and the agent would not get it."""
    env = recipe.make_env()
    stepped = stepped_env(recipe, env)
    skipped = bypassed(env, stepped)
    if stepped.unwrapped is not env.unwrapped and not is_ours(env.unwrapped):
        skipped = list(dict.fromkeys([*skipped, type(env.unwrapped).__name__]))
    if recipe.own_reward and skipped and not has_own_reward(stepped, VALIDATION_SEEDS[0]):
        raise ValueError(
            f"{recipe.env} has its own reward, and this agent would act beneath {', '.join(skipped)}, "
            "which gives it: choose a method that suits the id's spaces"
        )
    if skipped:
        _log.warning("The agent needs other spaces, so it trains beneath %s.", ", ".join(skipped))
    if recipe.own_reward:
        _log.warning("%s has its own reward. The agent learns from it, and is chosen by it.", recipe.env)


def _update_once(recipe: Recipe) -> None:
    """Train one of our methods on a rollout of two steps."""
    model: Any = method_of(recipe).make(make_vec_env(recipe, training_seed(0, 0)), recipe)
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


def _check_hyperparams(recipe: Recipe) -> None:
    """Try them out. If that fails, add them one by one, to name the first that fails."""
    pairs = list(recipe.hyperparams.items())
    if not _failure(recipe, pairs):
        return
    if error := _failure(recipe, []):
        raise error
    for count, (name, value) in enumerate(pairs, 1):
        if error := _failure(recipe, pairs[:count]):
            raise ValueError(f"the hyperparameter {name}:{plain(value)} is refused: {error}")


def _check_users_model(recipe: Recipe, validation: Validation) -> None:
    """It must act, and come back from a checkpoint."""
    model = method_of(recipe).make(make_vec_env(recipe, training_seed(0, 0)), recipe)
    try:
        note_training(model, recipe)
        validation.try_out(model)
        file = BytesIO()
        model.save(file)
        type(model).load(file, model.get_env())
    except Exception as error:
        raise ValueError(
            f"the model of {recipe.label} cannot act in the interface {recipe.interface}, or cannot be saved "
            f"and loaded ({type(error).__name__}: {error})"
        ) from error


def check_new_run(recipe: Recipe) -> None:
    """Raise ValueError for whatever would fail, or have no effect, once the training has begun."""
    _check_reward(recipe)
    validation = Validation(recipe)  # Random worlds may contradict the settings.
    if method_of(recipe).interface == "ranked" and not recipe.has_many_worlds:
        for doubt in doubts_of_choice(training_env(recipe, recipe.make_env()), VALIDATION_SEEDS):
            _log.warning("The agent: %s.", doubt)
    if recipe.hyperparams:
        _check_hyperparams(recipe)
    if recipe.method:
        _check_users_model(recipe, validation)
