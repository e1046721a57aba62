"""One training run in its folder, by an SB3 model or by the user's loop. Needs no torch itself."""

import shutil
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from csn_gym._util.chance import random_state_kept
from csn_gym._util.files import header, read_record
from csn_gym._util.locks import claimed
from csn_gym._util.threads import one_torch_thread
from csn_gym._util.upgrade import history_in_zip
from csn_gym.agents import require_torch
from csn_gym.agents.loading.agent import load_policy
from csn_gym.agents.loading.run_files import CHECKPOINT, RUN_FILE, RUN_MODELS, doubts_of_run, steps_done
from csn_gym.agents.training import loops
from csn_gym.agents.training.checks import world_record
from csn_gym.agents.training.history import History
from csn_gym.agents.training.progress import Progress
from csn_gym.agents.training.recipe import Recipe
from csn_gym.agents.training.validation import Score, Validation
from csn_gym.simulation.simulator import is_estimated


class Result(NamedTuple):
    """On the validation seeds."""

    history: History
    true: Score | None  # of the best agent on the full delivery, after training on the estimate


def learner_of(recipe: Recipe) -> Any:
    """The module whose `check(recipe, validation)` and `learn(progress)` train this kind of method."""
    if recipe.loop:
        return loops
    require_torch()
    from csn_gym.agents.training import sb3_learning

    return sb3_learning


def _record(recipe: Recipe, folder: Path) -> dict[str, Any]:
    """What run.json is to hold. That of an earlier start keeps what it says of the models beside it."""
    stored = read_record(folder / RUN_FILE, "run") if (folder / RUN_FILE).exists() else {}
    if "history" not in stored and (folder / CHECKPOINT).exists():
        from csn_gym.agents.loading.zips import zip_data

        stored["history"] = history_in_zip(zip_data(folder / CHECKPOINT), recipe.own_reward)
    return stored | header("run") | {"recipe": recipe.record(), **world_record(recipe)}


def _free(folder: Path) -> None:
    """Take back what a run has written."""
    shutil.rmtree(folder / "tensorboard", ignore_errors=True)
    for name in (*RUN_MODELS, "curve.csv", "curve.png", "curve.pdf", RUN_FILE):
        (folder / name).unlink(missing_ok=True)


def train(recipe: Recipe, folder: Path, resume: bool, line: int | None) -> Result:
    """Train into `folder`, with a progress bar on that `line` of the console.

    Torch gets one thread, so that a run is the same wherever it runs. A new run that fails before it has
    saved any learning leaves the folder free.
    """
    learner = learner_of(recipe)
    if recipe.loop and (doubts_of_run(folder) or not resume):
        recipe.function()  # It may import torch, whose threads and chance are set next.
    with claimed(folder, RUN_FILE), one_torch_thread(), random_state_kept(recipe.seed):
        recipe.check_folder(folder, resume)
        if resume and recipe.steps < steps_done(folder):  # The record never says less than was trained.
            recipe = replace(recipe, steps=min(Recipe.stored_in(folder).steps, steps_done(folder)))
        record = _record(recipe, folder)
        if resume and recipe.steps > Recipe.stored_in(folder).steps and "history" in record:
            record["history"]["finished"] = False
        try:
            with closing(Progress(recipe, folder, record, line)) as progress:
                learner.learn(progress)
        except Exception:
            if not resume and not steps_done(folder):
                _free(folder)
            raise
    is_estimate = any(map(is_estimated, recipe.configs()))
    true = Validation(recipe, fast=False).score(load_policy(folder)) if is_estimate else None
    return Result(progress.history, true)
