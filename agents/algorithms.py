"""Parts of the algorithms. Stored zips name them by this path."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.type_aliases import RolloutBufferSamples
from torch import Tensor

from csn_gym._util.aliases import Array
from csn_gym.agents import TWINS

_STORED = ("observations", "actions", "rewards", "episode_starts", "values", "log_probs")


@dataclass(frozen=True)
class FallingRate:
    """A linear schedule. As a class, unlike a lambda, it loads from a checkpoint under any Python."""

    start: float
    least: float = 0.02  # as a share of the start

    def __call__(self, remaining: float) -> float:
        return self.start * max(remaining, self.least)


class TwinBuffer(RolloutBuffer):
    """Returns for a policy without a critic, scaled in each group of twins so that networks count alike.

    Nothing stands in for the rest of a span that a rollout cuts. So its steps wait until it has ended.
    """

    mean_square: Array | None = None  # (1, groups, 1) of the last ten steps or so
    _waiting: tuple[dict[str, Array], Array] | None = None  # the last rows, and their steps that wait

    def compute_returns_and_advantage(self, last_values: Tensor, dones: Array) -> None:
        n_steps = self.buffer_size
        is_unused = np.ones(self.rewards.shape, bool)
        if self._waiting:
            rows, was_waiting = self._waiting
            vars(self).update({name: np.concatenate([rows[name], getattr(self, name)]) for name in rows})
            is_unused = np.concatenate([was_waiting, is_unused])
        self.buffer_size = len(is_unused)
        self.advantages = np.zeros(is_unused.shape, np.float32)
        super().compute_returns_and_advantage(last_values, dones)
        self.buffer_size = n_steps

        ends = np.vstack([self.episode_starts[1:], dones]) > 0
        has_ended = np.logical_or.accumulate(ends[::-1])[::-1]
        first = np.count_nonzero(has_ended.all(axis=1))
        self._waiting = {name: getattr(self, name)[first:] for name in _STORED}, ~has_ended[first:]
        self._is_ready = is_unused & has_ended
        self.advantages = self._scaled(self.advantages * self._is_ready)

    def _scaled(self, advantages: Array) -> Array:
        groups = advantages.reshape(len(advantages), -1, TWINS)
        n_ready = self._is_ready.reshape(groups.shape).mean(axis=2, keepdims=True).sum(axis=0, keepdims=True)
        latest = np.square(groups).sum(axis=(0, 2), keepdims=True) / (TWINS * n_ready + 1e-9)
        known = 0.0 if self.mean_square is None else self.mean_square
        earlier = np.where(known > 0, known, latest)
        self.mean_square = latest + 0.9**n_ready * (earlier - latest)
        return (groups / (np.sqrt(self.mean_square) + 1e-6)).reshape(advantages.shape).astype(np.float32)

    def get(self, batch_size: int | None = None) -> Iterator[RolloutBufferSamples]:  # type: ignore[override]
        """PPO needs one batch at least. If all steps wait, it gets one whose advantage is 0."""
        cells = np.argwhere(self._is_ready) if self._is_ready.any() else np.zeros((1, 2), int)
        cells = cells[torch.randperm(len(cells)).numpy()]
        parts = self.observations, self.actions, self.values, self.log_probs, self.advantages, self.returns
        for batch in np.array_split(cells, math.ceil(len(cells) / (batch_size or len(cells)))):
            yield RolloutBufferSamples(*(self.to_torch(part[*batch.T]) for part in parts))
