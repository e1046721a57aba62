"""Trained agents as policies: plain weights, zips and training runs. A loop's policy needs no torch."""

import logging
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import gymnasium as gym

from csn_gym._util.files import kind_of_arrays, read_record
from csn_gym._util.once import warn_once
from csn_gym.agents import require_torch
from csn_gym.agents.loading.functions import StoredFunction
from csn_gym.agents.loading.run_files import RUN_FILE, RUN_MODELS, agent_file, statistics_file
from csn_gym.policy import ModelPolicy, Policy
from csn_gym.scoring import signs
from csn_gym.scoring.evidence import RECORD, Training, of_policy, record_in
from csn_gym.scoring.spaces import same_space
from csn_gym.scoring.vector import Vectorised, VectorWrappers, normalises


def _of_run_beside(file: Path) -> dict[str, Any]:
    """What a run's folder says of the training, for those of its models that do not say it themselves."""
    if file.name in RUN_MODELS and file.with_name(RUN_FILE).is_file():
        return dict(read_record(file.with_name(RUN_FILE), "run").get("training", {}))
    return {}


def _with_run_beside(record: Mapping[str, Any], file: Path) -> dict[str, Any]:
    stated = {name: value for name, value in record.items() if value is not None}
    return _of_run_beside(file) | stated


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


def _of_weights(path: Path, file: Path, deterministic: bool | None) -> Policy:
    from csn_gym.agents.loading.weights import load_weights
    from csn_gym.agents.networks.shared_agent import NetworkPolicy, PlanningAgent

    policy, stated = load_weights(file)
    training = Training.from_json(_with_run_beside(stated, file))
    samples = training.sampled if deterministic is None else not deterministic
    if samples and isinstance(policy, NetworkPolicy):  # Only the zip holds its noise.
        if file != path:
            return _of_zip(path / "model.zip")
        if deterministic is None:
            warn_once(f"{file} cannot sample, which did better in validation: give its run's folder.")
            training = replace(training, sampled=False)
    policy.training_record = training
    return policy.acting(not samples) if isinstance(policy, PlanningAgent) else policy


def _of_zip(file: Path) -> Policy:
    from csn_gym.agents.loading.zips import load_statistics, load_zip

    model = load_zip(file)
    policy = ModelPolicy(model)
    if record := record_in(model):
        setattr(model, RECORD, _with_run_beside(record, file))
        training = of_policy(policy)
    else:
        training = Training.from_json(_of_run_beside(file))
        if beside := statistics_file(file):
            training = replace(training, statistics=load_statistics(beside), statistics_file=beside.name)
    statistics = training.statistics
    if normalises(statistics) and same_space(statistics.observation_space, model.observation_space):
        policy.normalise = statistics.normalize_obs
    policy.training_record = training
    return policy


def load_policy(path: Path, deterministic: bool | None = None) -> Policy:
    """A zip's model, a file's weights or a loop's policy, with what is on record of the training."""
    file = agent_file(path)
    kind = kind_of_arrays(file)
    if kind == "policy":
        return ModelPolicy(StoredFunction.load(file))
    require_torch()
    return _of_weights(path, file, deterministic) if kind else _of_zip(file)


def load_agent(path: str | os.PathLike[str]) -> Policy:
    """Load a run's folder, a weights.npz, or a zip of Stable-Baselines3 or sb3-contrib.

    The agent of a run samples its actions if that did better on the validation seeds.
    A model that was trained under `VecNormalize` gets the statistics that lie beside its zip.
    A zip runs code as it loads, and so does the folder of an MLP run or of a loop: load only those you trust.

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
