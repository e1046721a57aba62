"""A training run in a folder: any cloning or regression, then RL, with validation and checkpoints."""

import math
import shutil
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import stable_baselines3
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger, configure
from tqdm.auto import tqdm

from csn_gym._util.chance import random_state_kept
from csn_gym._util.files import atomic, header, write_json
from csn_gym._util.locks import claimed
from csn_gym.agents.loading.agent import load_policy
from csn_gym.agents.loading.run_files import RUN_FILE, RUN_MODELS, steps_done
from csn_gym.agents.loading.weights import save_weights
from csn_gym.agents.loading.zips import zip_data
from csn_gym.agents.networks.torch_state import one_thread
from csn_gym.agents.policies import head_of
from csn_gym.agents.training.checks import world_record
from csn_gym.agents.training.cloning import clone
from csn_gym.agents.training.demonstrations import Demonstrations
from csn_gym.agents.training.envs import make_vec_env, stepped_env
from csn_gym.agents.training.methods import method_of
from csn_gym.agents.training.recipe import Recipe, training_seed
from csn_gym.agents.training.regression import fit
from csn_gym.agents.training.validation import Validation, note_training
from csn_gym.baselines import BASELINES
from csn_gym.plotting.learning_curve import save_curve
from csn_gym.policy import ModelPolicy
from csn_gym.scoring import evidence
from csn_gym.scoring.interfaces import block_env
from csn_gym.scoring.vector import reattached
from csn_gym.scoring.wrapped import Wrapped
from csn_gym.simulation.simulator import is_estimated


class Result(NamedTuple):
    """Watts on the validation seeds."""

    power_w: float  # of the best agent
    true_w: float | None  # the same on the full delivery, after training on the estimate
    baselines: dict[str, float]
    curve: list[list[float]]  # [steps, watts] of each validation


def _baselines(recipe: Recipe) -> tuple[str, ...]:
    if recipe.reference() != "optimizer":
        return "oga", "lru", "optimizer-periodic"
    return "uc", "lru" if method_of(recipe).interface == "replace" else "popular", "optimizer"


def _for_its_own_world(recipe: Recipe, model: Any) -> BaseAlgorithm:
    """A model that trains in worlds of any size, in the plain spaces of its first. Any other as it is."""
    if not (method_of(recipe).any_size and recipe.has_many_worlds):
        return model
    keywords = {"policy_kwargs": model.policy_kwargs | {"any_size": False}, "device": "cpu"}
    with random_state_kept():
        plain = type(model)(model.policy_class, block_env(recipe.make_env()), **keywords)
    plain.policy.load_state_dict(model.policy.state_dict())
    return plain


class _Run(BaseCallback):
    """Validates and saves between updates. The run's history travels inside its checkpoint."""

    model: Any

    def __init__(self, recipe: Recipe, folder: Path, model: Any, line: int | None) -> None:
        super().__init__()
        self.recipe = recipe
        self.folder = folder
        self.model = model
        self.validation = Validation(recipe)
        if not hasattr(model, "csn_curve"):
            model.csn_curve = []  # [steps, watts] of each validation
            names = _baselines(recipe)
            model.csn_baselines = {name: self.validation.score(BASELINES[name])[0] for name in names}
        if not hasattr(model, "csn_best"):  # Before release 0.3, the least power was always best.
            least_w = min((watts for _, watts in model.csn_curve), default=math.inf)
            model.csn_best = {"merit": -math.inf if recipe.own_reward else -least_w, "power_w": least_w}
        shown = {"desc": folder.name, "unit": "step", "position": line, "disable": line is None}
        self.bar = tqdm(total=recipe.steps, initial=model.num_timesteps, **shown)

    def _validate(self, sampled: bool) -> tuple[float, float, bool]:
        """The merit by which the best agent is chosen, and the mean power."""
        watts, mean_return = self.validation.score(Wrapped(self.model, deterministic=not sampled))
        return mean_return if self.recipe.own_reward else -watts, watts, sampled

    def checkpoint(self) -> None:
        model = self.model
        if model.csn_curve and model.csn_curve[-1][0] == model.num_timesteps:
            return
        note_training(model, self.recipe)
        ways = (False, True) if ModelPolicy(model).can_sample else (False,)
        merit, watts, sampled = max(map(self._validate, ways), key=lambda scores: scores[0])
        note_training(model, self.recipe, sampled)
        record = {evidence.RECORD: getattr(model, evidence.RECORD)}
        if self.recipe.own_reward:
            model.logger.record("validation/return", merit)
        model.csn_curve.append([model.num_timesteps, watts])
        if merit > model.csn_best["merit"]:
            model.csn_best = {"merit": merit, "power_w": watts}
            best = _for_its_own_world(self.recipe, model)
            vars(best).update(record)
            self._save(best, "model.zip")
            if head := head_of(model.policy):
                about = {"recipe": self.recipe.record(), "steps": model.num_timesteps, **record}
                save_weights(self.folder / "weights.npz", head.network, about)
        self._save(model, "checkpoint.zip")
        save_curve(self.folder / "curve", [model.csn_curve], model.csn_baselines)
        model.logger.record("validation/power_w", watts)
        model.logger.dump(model.num_timesteps)
        expert, expert_w = list(model.csn_baselines.items())[-1]
        self.bar.set_postfix_str(f"{watts:.2f} W, {expert} {expert_w:.2f} W")

    def _save(self, model: BaseAlgorithm, name: str) -> None:
        with atomic(self.folder / name) as draft:
            model.save(draft)

    def between_updates(self) -> None:
        self._on_step()
        if self.model.num_timesteps >= self.model.csn_curve[-1][0] + self.recipe.checkpoint_every:
            self.checkpoint()

    def _on_rollout_start(self) -> None:
        self.between_updates()

    def _on_step(self) -> bool:
        self.bar.update(min(self.model.num_timesteps, self.recipe.steps) - self.bar.n)
        return True


def _new_model(recipe: Recipe, progress: bool) -> Any:
    model: Any = method_of(recipe).make(make_vec_env(recipe, 0), recipe)
    if recipe.demos and (head := head_of(model.policy)):
        clone(head.network, Demonstrations.load(Path(recipe.demos)), recipe.clone_epochs, progress)
        if hasattr(model, "actor_target"):
            model.actor_target.load_state_dict(model.actor.state_dict())
    model.set_env(model.get_env())  # The first rollout then begins with a reset.
    return model


def _stored_model(recipe: Recipe, file: Path) -> Any:
    """It needs nothing of the function that made it, so an edit of that cannot change the run."""
    data = zip_data(file)
    algorithm = data.get("csn_algorithm") or getattr(stable_baselines3, recipe.algo.upper())
    envs = reattached(data.get(evidence.VECTOR, []), make_vec_env(recipe, 0))
    model = algorithm.load(file, envs, device="auto" if recipe.method else "cpu")
    model.set_random_seed((recipe.seed + model.num_timesteps) % 2**32)
    return model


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


def _learn(recipe: Recipe, folder: Path, line: int | None) -> Any:
    checkpoint = folder / "checkpoint.zip"
    model = _stored_model(recipe, checkpoint) if checkpoint.exists() else _new_model(recipe, line is not None)
    # SB3 has seeded the envs with a seed that benchmarks use.
    model.get_env().seed(training_seed(recipe.seed, model.num_timesteps))
    model.set_logger(configure(str(folder / "tensorboard"), ["tensorboard"]))
    run = _Run(recipe, folder, model, line)
    with closing(run.bar), closing(model.logger):
        run.checkpoint()
        if model.num_timesteps < min(recipe.fit_steps, recipe.steps):
            for _ in fit(model, recipe):
                run.between_updates()
            run.checkpoint()
        if model.num_timesteps < recipe.steps:
            if model.num_timesteps and hasattr(model, "replay_buffer"):
                _refill_buffer(model)
            model.learn(recipe.steps - model.num_timesteps, run, reset_num_timesteps=False)
            run.checkpoint()
    return model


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
    with claimed(folder, RUN_FILE), one_thread(), random_state_kept(recipe.seed):
        recipe.check_folder(folder, resume)
        if resume and recipe.steps < steps_done(folder):  # The record never says less than was trained.
            recipe = replace(recipe, steps=min(Recipe.stored_in(folder).steps, steps_done(folder)))
        record = {"recipe": recipe.record(), **world_record(recipe)}
        record["wrappers"] = evidence.of_env(stepped_env(recipe, recipe.make_env())).to_json()["wrappers"]
        write_json(folder / RUN_FILE, header("run") | record)
        try:
            model = _learn(recipe, folder, line)
        except Exception:
            if not resume and not steps_done(folder):
                _free(folder)
            raise
    true_w = None
    if any(map(is_estimated, recipe.configs())):
        true_w = Validation(recipe, fast=False).score(load_policy(folder))[0]
    return Result(model.csn_best["power_w"], true_w, model.csn_baselines, model.csn_curve)
