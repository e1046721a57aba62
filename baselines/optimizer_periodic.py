"""`optimizer-periodic`: the paper's optimizer at the paper's own period."""

import math
from collections import deque
from collections.abc import Iterable
from typing import Any

import gymnasium as gym

from csn_gym._util.aliases import Array
from csn_gym.baselines.optimizer import AlternatingOptimizer
from csn_gym.config import Config
from csn_gym.model.block import Block
from csn_gym.observation import action_for

PERIOD = 100  # slots


def _outdoes_optimizer(config: Config) -> bool:
    """Whether blocks are so short that a fit to each one pays for many refills, or sees too few requests."""
    requests = config.slots_per_block * config.n_users * config.load
    return config.slots_per_block < PERIOD and (config.update_cost > 0 or requests < config.n_files)


def fair_form(configs: Iterable[Config]) -> str:
    """The name of the form of the paper's optimizer that is a fair opponent in all these worlds."""
    return "optimizer-periodic" if any(map(_outdoes_optimizer, configs)) else "optimizer"


class PeriodicOptimizer(AlternatingOptimizer):
    """Runs Algorithm 2 once in 100 slots, on the last 100 slots, and keeps its caches in between.

    Its first decision uses the slots that there are. With blocks of 100 slots it equals `optimizer`.

    Example:
        >>> from csn_gym.benchmark import run
        >>> results = run([PeriodicOptimizer()], [0], settings={"slots_per_block": 25}, progress=False)
        >>> results.block[results.cache_replaced > 0].tolist()
        [0, 4, 8]
    """

    def reset(self, env: gym.Env[Any, Any]) -> None:
        super().reset(env)
        self._blocks_per_period = math.ceil(PERIOD / self.env.config.slots_per_block)
        self._blocks: deque[Block] = deque(maxlen=self._blocks_per_period)

    def _slots_to_fit(self) -> list[tuple[Block, int]]:
        oldest, *others = self._blocks
        too_many = len(self._blocks) * self.env.config.slots_per_block - PERIOD
        return [(oldest, max(too_many, 0)), *((block, 0) for block in others)]

    def act(self, observation: Array) -> Array:
        self._blocks.append(self.env.last_block)
        if self.env.last_block.index % self._blocks_per_period:
            return action_for(self.env.last_outcome.cache)
        return super().act(observation)
