"""What the classical policies share: admit every file served, and evict by a priority."""

from collections.abc import Iterable
from typing import Any

import gymnasium as gym

from csn_gym._util.aliases import Array
from csn_gym._util.checks import flag
from csn_gym.policy import BlockPolicy
from csn_gym.simulation.eviction import CacheUsage


class Eviction(BlockPolicy):
    """Each SBS keeps the files that it has just sent, and evicts only as much as it must.

    Args:
        start_empty: Begin every block with empty caches. By default it keeps its caches, and starts
            from those that it would hold after the reset's block, so it has the same history as
            the other policies.
    """

    start_empty = False

    def __init__(self, start_empty: bool = False) -> None:
        self.start_empty = flag("start_empty", start_empty)

    def reset(self, env: gym.Env[Any, Any]) -> None:
        super().reset(env)
        self._usage = CacheUsage.after(self.env.storage, self.env.last_outcome, self._eviction_order)

    def _eviction_order(self, usage: CacheUsage, files: Array, sbs: int) -> Iterable[int]:
        """Sort an SBS's `files`, the first to go first. They come least recently used first."""
        return files

    def act(self, observation: Array) -> Array:
        if self.start_empty:
            self._usage = CacheUsage(self.env.storage)
        return self.env.action_from_cache(self._usage.cache)

    def after_slot(self, cache: Array, requests: Array, links: Array) -> Array:
        """Take the slot's requests in the order of their users."""
        self._usage.cache = cache
        self._usage.keep_all(requests, links, self._eviction_order)
        return cache
