"""`ftpl`: follow the perturbed leader."""

from typing import Any

import gymnasium as gym
import numpy as np

from csn_gym._util.aliases import Array
from csn_gym._util.checks import number
from csn_gym.policy import BlockPolicy


class FollowThePerturbedLeader(BlockPolicy):
    """Each SBS caches the files with the most nearby requests so far, after noise is added to the counts.

    The noise is standard normal, drawn once per episode, times `noise * sqrt(n / C) / (4 pi ln F)^(1/4)`
    for an SBS that has counted n requests and has room for C of F files. A request counts by what a miss on
    its file costs.

    Args:
        noise: Scales the perturbation. 0 follows the leader itself.

    Example:
        >>> from csn_gym.benchmark import run
        >>> policy = FollowThePerturbedLeader(noise=0.5)
        >>> results = run([policy], [0], settings={"slots_per_block": 5}, progress=False)
        >>> bool(results.hit_rate.mean() > 0.2)  # that of uniform caching
        True
    """

    def __init__(self, noise: float = 1.0) -> None:
        self.noise = number("noise", noise, 0, 1e6)

    def reset(self, env: gym.Env[Any, Any]) -> None:
        super().reset(env)
        shape = self.env.config.n_files, self.env.config.n_sbs
        self._counts = np.zeros(shape)
        self._luck = np.random.default_rng(self.env.last_block.seed).standard_normal(shape)

    def act(self, observation: Array) -> Array:
        block = self.env.last_block
        storage = self.env.storage
        self._counts += block.request_counts.T @ block.network.association
        scale = self.noise * np.sqrt(self._counts.sum(axis=0) / np.maximum(storage.capacity, 1))
        scale /= (4 * np.pi * np.log(max(len(storage.sizes), 2))) ** 0.25
        worth = (self._counts + scale * self._luck) * block.miss_cost[:, None]
        return self.env.action_from_cache(storage.knapsack(worth))
