"""`popular`: the most requested files, everywhere."""

from typing import Any

import gymnasium as gym
import numpy as np

from csn_gym._util.aliases import Array
from csn_gym._util.checks import number
from csn_gym.policy import BlockPolicy


class MostPopular(BlockPolicy):
    """Caches in every SBS the files whose requests so far would have cost most for their size.

    Args:
        decay: The weight that a block's requests keep a block later; 1 never forgets.
            By default the env's `history_decay`.

    Example:
        >>> from csn_gym.benchmark import run
        >>> results = run([MostPopular(decay=0.5)], [0], settings={"slots_per_block": 5}, progress=False)
        >>> bool(results.hit_rate.mean() > 0.2)  # that of uniform caching
        True
    """

    def __init__(self, decay: float | None = None) -> None:
        self.decay = None if decay is None else number("decay", decay, 0, 1)

    def reset(self, env: gym.Env[Any, Any]) -> None:
        super().reset(env)
        self._requests: Array = np.zeros(self.env.config.n_files)

    def act(self, observation: Array) -> Array:
        decay = self.env.config.history_decay if self.decay is None else self.decay
        views = self.env.split_observation(observation)
        self._requests = decay * self._requests + views.requests.sum(axis=0)
        worth = self._requests * self.env.last_block.miss_cost
        return self.env.action_from_cache(self.env.storage.knapsack(worth[:, None], views.cache))
