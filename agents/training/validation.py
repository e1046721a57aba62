"""Score an agent on the validation seeds of its recipe. Needs no torch."""

from dataclasses import replace
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np

from csn_gym.agents.training.envs import EpisodeReturn, stepped_env
from csn_gym.agents.training.methods import method_of
from csn_gym.agents.training.recipe import VALIDATION_SEEDS, Recipe
from csn_gym.agents.training.worlds import Worlds
from csn_gym.scoring import evidence
from csn_gym.scoring.loop import run_episode


def training_record(recipe: Recipe, envs: object) -> dict[str, Any]:
    """What a stored policy says of its training in `envs`, so that it is scored alike wherever it goes."""
    training = evidence.of_env(envs)
    decay_was_set = "history_decay" in recipe.settings
    if not decay_was_set and (recipe.suite or (recipe.random_worlds and recipe.span)):  # Each had its own.
        training = replace(training, history_decay=None)
    interface = method_of(recipe).interface
    return replace(
        training, interface=interface, decay_was_set=decay_was_set, recipe=recipe.record()
    ).to_json()


class Score(NamedTuple):
    """Means over the validation seeds."""

    merit: float  # by which the best agent is chosen: the return of a user's own reward, or minus the power
    power_w: float
    outage_rate: float


class Validation:
    """With many worlds each seed has its own, and as their powers lie far apart the mean is geometric."""

    def __init__(self, recipe: Recipe, **keywords: object) -> None:
        self.seeds = VALIDATION_SEEDS[: recipe.validation_episodes]
        self._is_geometric = recipe.has_many_worlds
        if recipe.has_many_worlds:
            worlds = Worlds(recipe)
            envs = [recipe.make_env(**worlds.of_seed(seed), **keywords) for seed in self.seeds]
        else:
            envs = [recipe.make_env(**keywords)] * len(self.seeds)
        self._meters = [EpisodeReturn(stepped_env(recipe, env)) for env in envs] if recipe.own_reward else []
        self._envs = self._meters or envs

    def try_out(self, policy: object) -> None:
        """Let it act in one block."""
        run_episode(self._envs[0], policy, self.seeds[0], max_steps=1)

    def score(self, policy: object) -> Score:
        episodes = [run_episode(env, policy, seed) for env, seed in zip(self._envs, self.seeds, strict=True)]
        watts = [np.mean([row["power_w"] for row in rows]) for rows in episodes]
        mean_w = float(np.exp(np.log(np.add(watts, 1e-9)).mean()) if self._is_geometric else np.mean(watts))
        blocks = [row for rows in episodes for row in rows]
        n_requests = sum(row["requests"] for row in blocks)
        outage_rate = sum(row["outage_rate"] * row["requests"] for row in blocks) / max(n_requests, 1)
        merit = fmean(meter.total for meter in self._meters) if self._meters else -mean_w
        return Score(merit, mean_w, outage_rate)
