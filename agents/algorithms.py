"""Parts of the algorithms. Stored zips name them by this path."""

from dataclasses import dataclass

import numpy as np
from stable_baselines3.common.buffers import RolloutBuffer
from torch import Tensor

from csn_gym._util.aliases import Array
from csn_gym.agents import TWINS


@dataclass(frozen=True)
class FallingRate:
    """A linear schedule. As a class, unlike a lambda, it loads from a checkpoint under any Python."""

    start: float
    least: float = 0.02  # as a share of the start

    def __call__(self, remaining: float) -> float:
        return self.start * max(remaining, self.least)


class TwinBuffer(RolloutBuffer):
    """Scales the advantages of each group of twins to one size, so that every network counts alike."""

    mean_square: Array | None = None  # (1, groups, 1) of the last ten steps or so

    def compute_returns_and_advantage(self, last_values: Tensor, dones: Array) -> None:
        super().compute_returns_and_advantage(last_values, dones)
        groups = self.advantages.reshape(self.buffer_size, -1, TWINS)
        latest = np.square(groups).mean(axis=(0, 2), keepdims=True)
        kept = 0.9**self.buffer_size
        self.mean_square = (
            latest if self.mean_square is None else kept * self.mean_square + (1 - kept) * latest
        )
        self.advantages = (groups / (np.sqrt(self.mean_square) + 1e-6)).reshape(self.advantages.shape)
