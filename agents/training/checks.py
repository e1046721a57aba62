"""All that is checked before a run's folder is touched. Needs no torch."""

import logging
import math
from pathlib import Path
from typing import Any

from csn_gym._util.files import differences, read_record
from csn_gym.agents.loading.run_files import RUN_FILE
from csn_gym.agents.training import rewards
from csn_gym.agents.training.envs import stepped_env, training_env
from csn_gym.agents.training.methods import method_of
from csn_gym.agents.training.recipe import VALIDATION_SEEDS, Recipe
from csn_gym.agents.training.users_reward import has_own_reward
from csn_gym.agents.training.validation import Validation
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
    firsts: list[Any] = [each.get("first_reward") for each in (stored, now)]
    if None not in firsts and not math.isclose(firsts[0], firsts[1], rel_tol=REWARD_DRIFT, abs_tol=1e-9):
        changes.append(f"{recipe.env} gives other rewards")
    if changed := "; ".join(filter(None, changes)):
        raise ValueError(f"the world of {folder} has changed ({changed[:400]}): undo that, or train anew")


def _check_reward(recipe: Recipe) -> None:
    """Raise if the env has a reward of its own, and the agent would not get it."""
    if recipe.own_reward and method_of(recipe).reward is rewards.CREDIT:
        raise ValueError(f"{recipe.env} has its own reward, and a pair's credit knows only the power")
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


def check_same_code(recipe: Recipe, folder: Path) -> None:
    """Raise ValueError if a run that began now would be of another method than the folder's."""
    if recipe.code and recipe.code != recipe.code_now():
        raise ValueError(
            f"the code of {recipe.label} has changed since {folder} began, so its runs would be of two "
            "methods: undo that, or train into another folder"
        )


def checked_validation(recipe: Recipe) -> Validation:
    """Raise ValueError for a reward or a world in which no method could learn."""
    _check_reward(recipe)
    validation = Validation(recipe)  # Random worlds may contradict the settings.
    if method_of(recipe).view == "ranked" and not recipe.has_many_worlds:
        for doubt in doubts_of_choice(training_env(recipe, recipe.make_env()), VALIDATION_SEEDS):
            _log.warning("The agent: %s.", doubt)
    return validation
