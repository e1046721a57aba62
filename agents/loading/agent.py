"""Trained agents as policies: plain weights, zips and training runs."""

import logging
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import gymnasium as gym

from csn_gym._util.files import read_arrays, read_record
from csn_gym._util.once import warn_once
from csn_gym.agents.loading.run_files import RUN_FILE, RUN_MODELS, agent_file, statistics_file
from csn_gym.agents.loading.weights import agent_of_weights
from csn_gym.agents.loading.zips import load_statistics, load_zip
from csn_gym.agents.networks.shared_agent import NetworkPolicy, PlanningAgent
from csn_gym.config import Config
from csn_gym.policy import ModelPolicy, Policy
from csn_gym.scoring import signs
from csn_gym.scoring.evidence import RECORD, Training, of_policy, of_run
from csn_gym.scoring.spaces import same_space
from csn_gym.scoring.vector import Vectorised, VectorWrappers, normalises


def _recorded_history_decay(recipe: Mapping[str, Any]) -> float | None:
    """The `history_decay` of a stored recipe. None if that would take a look into a user's module."""
    spec = gym.registry.get(recipe["env"].rpartition(":")[2])
    keywords = (spec.kwargs if spec else {}) | recipe["settings"]
    if spec is None and "history_decay" not in keywords:
        return None
    deciding = {key: keywords[key] for key in ("scenario", "history_decay") if key in keywords}
    return Config(**deciding).history_decay


def _recorded_training(file: Path) -> Training:
    """What `csn-gym train` noted inside its weights, or before release 0.5 in the run's folder."""
    record = read_arrays(file, "weights")[0] if file.suffix == ".npz" else {}
    if RECORD in record:
        return Training.from_json(record[RECORD])
    if file.name in RUN_MODELS and file.with_name(RUN_FILE).is_file():
        record = read_record(file.with_name(RUN_FILE), "run")
    if "recipe" not in record:
        return Training()
    recipe = record["recipe"]
    if recipe.get("suite") or (recipe.get("random_worlds") and recipe.get("span")):
        return of_run(record, None)  # It was trained with each world's own history_decay.
    decay = record["config"]["history_decay"] if "config" in record else _recorded_history_decay(recipe)
    return of_run(record, decay)


def _with_statistics(training: Training, file: Path) -> Training:
    """Add the `VecNormalize` beside a zip."""
    beside = statistics_file(file)
    if beside is None:
        return training
    return replace(training, statistics=load_statistics(beside), statistics_file=beside.name)


class _BehindItsWrappers(ModelPolicy):
    """A run's model that applies its vector wrappers itself, for use outside the benchmark."""

    def __init__(self, model: Any, training: Training) -> None:
        super().__init__(model)
        acting = ModelPolicy(model, deterministic=not training.sampled)
        self._wrapped = Vectorised(acting, VectorWrappers.of_run(training.stored_vector))
        self.training_record = training

    def reset(self, env: gym.Env[Any, Any]) -> None:
        super().reset(env)
        self._wrapped.reset(env)

    def act(self, observation: Any) -> Any:
        return self._wrapped.act(observation)


def load_policy(path: Path, deterministic: bool | None = None) -> Policy:
    """A zip's model or a file's weights, with what is on record of the training."""
    file = agent_file(path)
    training = _recorded_training(file)
    if file.suffix == ".npz":
        policy = agent_of_weights(file)
        samples = training.sampled if deterministic is None else not deterministic
        if samples and isinstance(policy, NetworkPolicy):  # Only the zip holds its noise.
            if file != path:
                return load_policy(path / "model.zip")
            if deterministic is None:
                warn_once(f"{file} cannot sample, which did better in validation: give its run's folder.")
                training = replace(training, sampled=False)
        policy.training_record = training
        return policy.acting(not samples) if isinstance(policy, PlanningAgent) else policy
    model = load_zip(file)
    policy = ModelPolicy(model)
    training = of_policy(policy) if hasattr(model, RECORD) else _with_statistics(training, file)
    statistics = training.statistics
    if normalises(statistics) and same_space(statistics.observation_space, model.observation_space):
        policy.normalise = statistics.normalize_obs
    policy.training_record = training
    return policy


def load_agent(path: str | os.PathLike[str]) -> Policy:
    """Load a run's folder, a weights.npz, or a zip of Stable-Baselines3 or sb3-contrib.

    The agent of a run samples its actions if that did better on the validation seeds.
    A model that was trained under `VecNormalize` gets the statistics that lie beside its zip.
    A zip runs code as it loads, and so does the folder of an MLP run: load only those you trust.

    Example:
        >>> import tempfile
        >>> from stable_baselines3 import PPO
        >>> env = gym.make("CSN-Cache-Ranked-v0")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     PPO("MlpPolicy", env).save(f"{folder}/ppo.zip")
        ...     agent = load_agent(f"{folder}/ppo.zip")
        >>> agent.act(env.reset(seed=0)[0]).shape
        (210,)
    """
    policy = load_policy(Path(path))
    if not isinstance(policy, ModelPolicy):
        return policy
    log = logging.getLogger("csn_gym")
    training = of_policy(policy)
    if training.stored_vector:
        return _BehindItsWrappers(policy.model, training)
    policy.deterministic = not training.sampled
    statistics = training.statistics
    is_plain = hasattr(policy.model, "as_agent") and not normalises(statistics)
    if is_plain and (agent := policy.model.as_agent(not training.sampled)):
        agent.training_record = training
        return agent
    if normalises(statistics) and (doubt := signs.doubt_of_statistics(policy.model, statistics)):
        log.warning("%s gets the statistics that lie beside it, although %s.", path, doubt)
    elif not (policy.normalise or training.interface) and signs.saw_normalised_observations(policy.model):
        log.warning("%s needs observations normalised as in its training.", path)
    return policy
