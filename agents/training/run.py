"""A training run in a folder: optional cloning, then RL, with validation and checkpoints."""

import logging
import math
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import stable_baselines3
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import configure
from tqdm.auto import tqdm

from csn_gym._util.chance import random_state_kept
from csn_gym._util.files import atomic, header, write_json
from csn_gym._util.locks import claimed
from csn_gym.agents.loading.agent import load_policy
from csn_gym.agents.loading.run_files import RUN_FILE
from csn_gym.agents.loading.weights import save_weights
from csn_gym.agents.policies import head_of
from csn_gym.agents.training.cloning import clone
from csn_gym.agents.training.demonstrations import Demonstrations
from csn_gym.agents.training.envs import make_vec_env, stepped_env
from csn_gym.agents.training.methods import method_of
from csn_gym.agents.training.recipe import VALIDATION_SEEDS, Recipe, training_seed
from csn_gym.agents.training.users_reward import has_own_reward
from csn_gym.agents.training.validation import Validation
from csn_gym.baselines import BASELINES
from csn_gym.plotting.learning_curve import save_curve
from csn_gym.policy import ModelPolicy
from csn_gym.scoring import evidence
from csn_gym.scoring.envs import core_of, is_ours
from csn_gym.scoring.interfaces import block_env, bypassed, doubts_of_choice
from csn_gym.scoring.wrapped import Wrapped

ON_FULL_DELIVERY = "agent on the full delivery"


def _baselines(recipe: Recipe) -> tuple[str, ...]:
    if recipe.reference() != "optimizer":
        return "oga", "lru", "optimizer-periodic"
    return "uc", "lru" if method_of(recipe).interface == "replace" else "popular", "optimizer"


def _for_its_own_world(recipe: Recipe, model: Any) -> BaseAlgorithm:
    """A model that trains in worlds of any size, in the plain spaces of its first. Any other as it is."""
    if not model.policy_kwargs.get("any_size"):
        return model
    keywords = {"policy_kwargs": model.policy_kwargs | {"any_size": False}, "device": "cpu"}
    with random_state_kept():
        plain = type(model)(model.policy_class, block_env(recipe.make_env()), **keywords)
    plain.policy.load_state_dict(model.policy.state_dict())
    return plain


class _Run(BaseCallback):
    """Validates and saves between updates. The run's history travels inside its checkpoint."""

    model: Any

    def __init__(self, recipe: Recipe, folder: Path, model: Any, progress: bool) -> None:
        super().__init__()
        self.recipe = recipe
        self.folder = folder
        self.model = model
        self.validation = Validation(recipe)
        if not hasattr(model, "csn_curve"):
            model.csn_curve = []  # [steps, watts] of each validation
            model.csn_baselines = {
                name: self.validation.score(BASELINES[name])[0]
                for name in tqdm(_baselines(recipe), desc="baselines", disable=not progress)
            }
        if not hasattr(model, "csn_best"):  # Before release 0.3, the least power was always best.
            least_w = min((watts for _, watts in model.csn_curve), default=math.inf)
            model.csn_best = {"merit": -math.inf if recipe.own_reward else -least_w, "power_w": least_w}
        self.bar = tqdm(total=recipe.steps, initial=model.num_timesteps, unit="step", disable=not progress)

    def _validate(self, sampled: bool) -> tuple[float, float, bool]:
        """The merit by which the best agent is chosen, and the mean power."""
        watts, mean_return = self.validation.score(Wrapped(self.model, deterministic=not sampled))
        return mean_return if self.recipe.own_reward else -watts, watts, sampled

    def _training(self) -> evidence.Training:
        training = evidence.of_env(self.model.env)
        has_own_decays = self.recipe.suite or (self.recipe.random_worlds and self.recipe.span)
        return replace(training, history_decay=None) if has_own_decays else training

    def checkpoint(self) -> None:
        model = self.model
        training = self._training()
        setattr(model, evidence.RECORD, training.to_json())
        ways = (False, True) if ModelPolicy(model).can_sample else (False,)
        merit, watts, sampled = max(map(self._validate, ways), key=lambda scores: scores[0])
        record = replace(training, sampled=sampled).to_json()
        setattr(model, evidence.RECORD, record)
        if self.recipe.own_reward:
            model.logger.record("validation/return", merit)
        model.csn_curve.append([model.num_timesteps, watts])
        if merit > model.csn_best["merit"]:
            model.csn_best = {"merit": merit, "power_w": watts}
            best = _for_its_own_world(self.recipe, model)
            setattr(best, evidence.RECORD, record)
            self._save(best, "model.zip")
            if head := head_of(model.policy):
                about = {"recipe": asdict(self.recipe), "steps": model.num_timesteps, evidence.RECORD: record}
                save_weights(self.folder / "weights.npz", head.network, about)
        self._save(model, "checkpoint.zip")
        save_curve(self.folder, model.csn_curve, model.csn_baselines)
        model.logger.record("validation/power_w", watts)
        model.logger.dump(model.num_timesteps)
        expert, expert_w = list(model.csn_baselines.items())[-1]
        self.bar.set_postfix_str(f"{watts:.2f} W, {expert} {expert_w:.2f} W")

    def _save(self, model: BaseAlgorithm, name: str) -> None:
        with atomic(self.folder / name) as draft:
            model.save(draft)

    def _on_rollout_start(self) -> None:
        if self.model.num_timesteps >= self.model.csn_curve[-1][0] + self.recipe.checkpoint_every:
            self.checkpoint()

    def _on_step(self) -> bool:
        self.bar.update(min(self.model.num_timesteps, self.recipe.steps) - self.bar.n)
        return True


def _start(recipe: Recipe, folder: Path, demonstrations: Demonstrations | None, progress: bool) -> Any:
    """The model of the last checkpoint, or a new one, on envs that it has not seen."""
    model: Any
    if (folder / "checkpoint.zip").exists():
        model = getattr(stable_baselines3, recipe.algo.upper()).load(folder / "checkpoint.zip", device="cpu")
        model.set_random_seed((recipe.seed + model.num_timesteps) % 2**32)
    else:
        model = method_of(recipe).make(make_vec_env(recipe, 0), recipe)
        if demonstrations and (head := head_of(model.policy)):
            clone(head.network, demonstrations, recipe.clone_epochs, progress)
            if hasattr(model, "actor_target"):
                model.actor_target.load_state_dict(model.actor.state_dict())
    # New envs for a new model too: SB3 has seeded the first ones with a seed that benchmarks use.
    model.set_env(make_vec_env(recipe, training_seed(recipe.seed, model.num_timesteps)))
    model.set_logger(configure(str(folder / "tensorboard"), ["tensorboard"]))
    return model


def _refill_buffer(model: Any) -> None:
    """A checkpoint holds no replay buffer. Act until it is as full as it was, and count none of that."""
    steps = model.num_timesteps
    gradient_steps = model.gradient_steps
    model.gradient_steps = 0
    model.learn(min(steps, model.buffer_size), reset_num_timesteps=False)
    model.num_timesteps = steps
    model.gradient_steps = gradient_steps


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
            "which gives it: choose the --algo and --policy that suit the id's spaces"
        )
    log = logging.getLogger("csn_gym")
    if skipped:
        log.warning("The agent needs other spaces, so it trains beneath %s.", ", ".join(skipped))
    if recipe.own_reward:
        log.warning("%s has its own reward. The agent learns from it, and is chosen by it.", recipe.env)


def train(recipe: Recipe, folder: Path, resume: bool = False, progress: bool = True) -> dict[str, float]:
    """Train into `folder`. Return the validation watts of the best agent and of the baselines.

    After training on the estimate, ON_FULL_DELIVERY has the agent's true watts on the same seeds.
    """
    env = recipe.make_env()  # Refuse bad settings before the folder is touched.
    _check_reward(recipe)
    Validation(recipe)  # Random worlds may contradict the settings.
    if method_of(recipe).interface == "ranked" and not recipe.has_many_worlds and not resume:
        for doubt in doubts_of_choice(env, VALIDATION_SEEDS):
            logging.getLogger("csn_gym").warning("The agent: %s.", doubt)
    if recipe.hyperparams:
        method_of(recipe).make(make_vec_env(recipe, 0), recipe)  # SB3 may refuse them.
    record: dict[str, Any] = {"recipe": asdict(recipe), "config": core_of(env).config.record()}
    record["wrappers"] = evidence.of_env(stepped_env(recipe, env)).to_json()["wrappers"]
    needs_cloning = recipe.demos and not (folder / "checkpoint.zip").exists()
    demonstrations = Demonstrations.load(Path(str(recipe.demos))) if needs_cloning else None
    with claimed(folder, RUN_FILE):
        recipe.check_folder(folder, resume)
        write_json(folder / RUN_FILE, header("run") | record)
        model = _start(recipe, folder, demonstrations, progress)
        run = _Run(recipe, folder, model, progress)
        try:
            if not model.csn_curve:
                run.checkpoint()
            if model.num_timesteps < recipe.steps:
                if model.num_timesteps and hasattr(model, "replay_buffer"):
                    _refill_buffer(model)
                model.learn(recipe.steps - model.num_timesteps, run, reset_num_timesteps=False)
                run.checkpoint()
        finally:
            run.bar.close()
            model.logger.close()
    scores = {"agent": model.csn_best["power_w"], **model.csn_baselines}
    if core_of(env).config.fast:
        scores[ON_FULL_DELIVERY] = Validation(recipe, fast=False).score(load_policy(folder))[0]
    return scores
