"""A Stable-Baselines3 model in a run's zips, with all that scoring and resuming it need."""

import copy
from functools import partial
from pathlib import Path
from typing import Any

import stable_baselines3
from gymnasium.vector.utils import batch_space

from csn_gym._util.files import atomic
from csn_gym.agents.loading.zips import ALGORITHM, PROOF, likely_actions, zip_data
from csn_gym.agents.training.envs import networks_of
from csn_gym.agents.training.methods import method_of
from csn_gym.agents.training.recipe import Recipe
from csn_gym.agents.training.sb3_envs import SB3Envs
from csn_gym.agents.training.validation import training_record
from csn_gym.scoring import evidence
from csn_gym.scoring.proof import Proof
from csn_gym.scoring.vector import reattached

PROOF_ROWS = 16


def save_model(model: Any, recipe: Recipe, file: Path, sampled: bool = False, envs: object = None) -> None:
    """`envs` are those of the training, unless the model has them itself."""
    envs = envs or model.get_env()
    record = training_record(recipe, envs) | {"sampled": sampled, "stamp": evidence.stamp_of(model)}
    notes = {evidence.RECORD: record, evidence.VECTOR: evidence.detached(envs), ALGORITHM: type(model)}
    if recipe.method:
        observations = batch_space(copy.deepcopy(model.observation_space), PROOF_ROWS)
        observations.seed(0)
        notes[PROOF] = tuple(Proof.of(partial(likely_actions, model), observations.sample()))
    vars(model).update(notes)
    with atomic(file) as draft:
        model.save(draft)


def stored_model(recipe: Recipe, file: Path) -> Any:
    """It needs nothing of the function that made it, so an edit of that cannot change the run."""
    data = zip_data(file)
    algorithm = data.get(ALGORITHM) or getattr(stable_baselines3, recipe.algo.upper())
    envs = reattached(data.get(evidence.VECTOR, []), SB3Envs(networks_of(recipe)))
    if method_of(recipe).any_size:  # A narrow network's observations began with fewer constants.
        data["observation_space"] = envs.observation_space
    model = algorithm.load(file, envs, device="auto" if recipe.method else "cpu", custom_objects=data)
    model.set_random_seed((recipe.seed + model.num_timesteps) % 2**32)
    return model
