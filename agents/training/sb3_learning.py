"""Train a Stable-Baselines3 model: any cloning or regression, then RL, with validation and checkpoints."""

import logging
import math
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger, make_output_format
from stable_baselines3.common.utils import configure_logger

from csn_gym._util.chance import random_state_kept
from csn_gym.agents.loading.agent import load_policy
from csn_gym.agents.loading.run_files import CHECKPOINT
from csn_gym.agents.loading.weights import save_weights
from csn_gym.agents.policies import head_of
from csn_gym.agents.training.cloning import clone
from csn_gym.agents.training.demonstrations import Demonstrations
from csn_gym.agents.training.methods import method_of
from csn_gym.agents.training.models import new_model
from csn_gym.agents.training.progress import Progress
from csn_gym.agents.training.recipe import Recipe
from csn_gym.agents.training.regression import fit
from csn_gym.agents.training.sb3_checks import check_hyperparams, check_users_model
from csn_gym.agents.training.sb3_files import save_model, stored_model
from csn_gym.agents.training.validation import Score, Validation
from csn_gym.policy import ModelPolicy
from csn_gym.scoring import evidence
from csn_gym.scoring.interfaces import block_env
from csn_gym.scoring.wrapped import Wrapped

OPEN_FILES = "csn_open_files"  # the attribute that names what a model writes to, and no checkpoint holds


def check(recipe: Recipe, validation: Validation) -> None:
    """Raise ValueError for whatever would fail, or have no effect, once the training has begun."""
    if recipe.hyperparams:
        check_hyperparams(recipe)
    if recipe.method:
        check_users_model(recipe, validation)


def _for_its_own_world(recipe: Recipe, model: Any) -> Any:
    """A model that trains in worlds of any size, in the plain spaces of its first. Any other as it is."""
    if not (method_of(recipe).any_size and recipe.has_many_worlds):
        return model
    keywords = {"policy_kwargs": model.policy_kwargs | {"any_size": False}, "device": "cpu"}
    with random_state_kept():
        plain = type(model)(model.policy_class, block_env(recipe.make_env()), **keywords)
    plain.policy.load_state_dict(model.policy.state_dict())
    return plain


class _Checkpoints(BaseCallback):
    """Validates and saves between updates.

    Attributes:
        rows: Those that share one step. SB3 counts each of them.
    """

    model: Any

    def __init__(self, model: Any, progress: Progress) -> None:
        super().__init__()
        self.model = model
        self._progress = progress
        self.rows = model.n_envs / progress.recipe.n_envs

    @property
    def steps(self) -> int:
        return round(self.model.num_timesteps / self.rows)

    def _validated(self) -> tuple[Score, bool]:
        """The score of the model as it comes back from a file, and whether sampled actions gave that."""
        ways = (False, True) if ModelPolicy(self.model).can_sample else (False,)
        with TemporaryDirectory() as folder:
            file = Path(folder, "the stored model.zip")
            save_model(self.model, self._progress.recipe, file)
            stored = load_policy(file)
        scores = [
            (self._progress.validation.score(Wrapped(stored, deterministic=not way)), way) for way in ways
        ]
        return max(scores, key=lambda scored: scored[0].merit)

    def checkpoint(self) -> None:
        model = self.model
        progress = self._progress
        recipe = progress.recipe
        if self.steps == progress.history.steps:
            return
        score, sampled = self._validated()
        save_model(model, recipe, progress.folder / CHECKPOINT, sampled)
        if progress.history.add(self.steps, score):
            best = _for_its_own_world(recipe, model)
            save_model(best, recipe, progress.folder / "model.zip", sampled, model.get_env())
            if head := head_of(model.policy):
                about = {"training": getattr(model, evidence.RECORD), "steps": self.steps}
                save_weights(progress.folder / "weights.npz", head.network, about)
        progress.store(score)
        if recipe.own_reward:
            model.logger.record("validation/return", score.merit)
        model.logger.record("validation/power_w", score.power_w)
        model.logger.dump(model.num_timesteps)

    def between_updates(self) -> None:
        self._on_step()
        if self._progress.is_due(self.steps):
            self.checkpoint()

    def _on_rollout_start(self) -> None:
        self.between_updates()

    def _on_step(self) -> bool:
        self._progress.show(self.steps)
        return True


def _begun(recipe: Recipe, progress: bool) -> Any:
    model = new_model(recipe)
    if recipe.demos and (head := head_of(model.policy)):
        clone(head.network, Demonstrations.load(Path(recipe.demos)), recipe.clone_epochs, progress)
        if hasattr(model, "actor_target"):
            model.actor_target.load_state_dict(model.actor.state_dict())
    model.set_env(model.get_env())  # The first rollout then begins with a reset.
    monitors = [layer for layer in evidence.stack_of(model.get_env()) if vars(layer).get("results_writer")]
    writers = {"logger": hasattr(model, "logger"), "VecMonitor": monitors}
    setattr(model, OPEN_FILES, [name for name in writers if writers[name]])
    return model


def _resumed(recipe: Recipe, checkpoint: Path) -> Any:
    model = stored_model(recipe, checkpoint)
    for name in getattr(model, OPEN_FILES, ()):
        logging.getLogger("csn_gym").warning(
            "A checkpoint holds no open file, so the method's %s writes no more. The run's log goes on.", name
        )
    return model


def _logger(model: Any, folder: Path) -> Logger:
    """It writes to the run's folder, and wherever the method has told the model to write."""
    own = getattr(model, "logger", None)
    if own is None and (model.verbose or model.tensorboard_log):
        own = configure_logger(
            model.verbose, model.tensorboard_log, type(model).__name__, not model.num_timesteps
        )
    home = str(folder / "tensorboard")
    own = own or Logger(home, [])
    return Logger(own.dir, [make_output_format("tensorboard", home), *own.output_formats])


def _refill_buffer(model: Any) -> None:
    """A checkpoint holds no replay buffer. Act until it is as full as it was, and count none of that."""
    steps = model.num_timesteps
    gradient_steps = model.gradient_steps
    logger = model.logger
    model.gradient_steps = 0
    model.set_logger(Logger(None, []))
    model.learn(min(steps, model.buffer_size), reset_num_timesteps=False)
    model.num_timesteps = steps
    model.gradient_steps = gradient_steps
    model.set_logger(logger)


def learn(progress: Progress) -> None:
    """Go on from the folder's checkpoint, if it has one."""
    recipe = progress.recipe
    checkpoint = progress.folder / CHECKPOINT
    model = _resumed(recipe, checkpoint) if checkpoint.exists() else _begun(recipe, progress.is_shown)
    model.get_env().seed(model.num_timesteps)  # A resumed run meets new networks.
    model.set_logger(_logger(model, progress.folder))
    run = _Checkpoints(model, progress)
    with closing(model.logger):
        run.checkpoint()
        if run.steps < min(recipe.fit_steps, recipe.steps):
            for steps in fit(model.policy.network, recipe, model.num_timesteps):
                model.num_timesteps = steps
                run.between_updates()
            run.checkpoint()
        if run.steps < recipe.steps:
            if run.steps and hasattr(model, "replay_buffer"):
                _refill_buffer(model)
            model.learn(math.floor((recipe.steps - run.steps) * run.rows), run, reset_num_timesteps=False)
            run.checkpoint()
