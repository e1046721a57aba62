"""Score an agent on the validation seeds of its recipe."""

from dataclasses import replace
from typing import Any

import numpy as np

from csn_gym.agents.training.envs import stepped_env
from csn_gym.agents.training.methods import method_of
from csn_gym.agents.training.recipe import VALIDATION_SEEDS, Recipe
from csn_gym.agents.training.users_reward import RewardMeter
from csn_gym.agents.training.worlds import Worlds
from csn_gym.scoring import evidence
from csn_gym.scoring.loop import mean_power_w, run_episode


def note_training(model: Any, recipe: Recipe, sampled: bool = False) -> None:
    """Put into a model all that scoring and resuming it need, so that its zip has that too."""
    seen = evidence.of_env(model.get_env())
    training = replace(seen, interface=method_of(recipe).interface, sampled=sampled)
    if recipe.suite or (recipe.random_worlds and recipe.span):  # Each world had its own.
        training = replace(training, history_decay=None)
    setattr(model, evidence.RECORD, training.to_json())
    setattr(model, evidence.VECTOR, evidence.detached(model.get_env()))
    model.csn_algorithm = type(model)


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
        self._envs = [RewardMeter(stepped_env(recipe, env)) for env in envs] if recipe.own_reward else envs

    def try_out(self, policy: object) -> None:
        """Let it act in one block."""
        run_episode(self._envs[0], policy, self.seeds[0], max_steps=1)

    def score(self, policy: object) -> tuple[float, float]:
        """The mean power, and the mean return of a user's own reward, or 0 without one."""
        meters = [env for env in self._envs if isinstance(env, RewardMeter)]
        for meter in meters:
            meter.total = 0.0
        watts = [mean_power_w(env, policy, [seed]) for env, seed in zip(self._envs, self.seeds, strict=True)]
        mean_w = np.exp(np.log(np.add(watts, 1e-9)).mean()) if self._is_geometric else np.mean(watts)
        return float(mean_w), sum(meter.total for meter in meters) / len(self.seeds)
