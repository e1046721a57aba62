"""`priced-live`: `priced`, with its forecast and its caches updated after every slot."""

from typing import Any

import gymnasium as gym
import numpy as np

from csn_gym._util.aliases import Array
from csn_gym.baselines.priced import Priced
from csn_gym.model.demand import IDLE, request_counts
from csn_gym.simulation.eviction import CacheUsage, sent_files

TRUSTS = np.array([0.5, 0.12, 0.25, 1.0, 2.0, 4.0])  # in blocks of requests; the first is tried first


class PricedLive(Priced):
    """Starts each block as `priced` does. An SBS then keeps a file that it has just sent, if that
    saves more than the files that would have to go.

    The forecast is a weighted mean of `priced`'s and of the block's requests so far, pooled over
    like-minded users. The weight is the one that has best predicted the second halves of past blocks.

    Args:
        horizon: The blocks over which a prefetch is expected to pay off. It is short by default,
            because a file can instead be kept for nothing once it is requested.

    Example:
        >>> from csn_gym.benchmark import run
        >>> results = run([PricedLive()], [0], settings={"slots_per_block": 5}, progress=False)
        >>> bool(results.within_block.all())
        True
    """

    def __init__(self, horizon: float = 0.5) -> None:
        super().__init__(horizon)

    def reset(self, env: gym.Env[Any, Any]) -> None:
        super().reset(env)
        self._usage = CacheUsage(self.env.storage)
        self._likelihood = np.zeros(len(TRUSTS))
        self._prior: Array | None = None

    def _judge_trusts(self, prior: Array, requests: Array) -> None:
        """Add how well each trust would have predicted a block's second half from its first."""
        half = len(requests) // 2
        early = request_counts(requests[:half], prior.shape[1])
        late = request_counts(requests[half:], prior.shape[1])
        prior_slots = TRUSTS[:, None, None] * len(requests)
        rates = (prior_slots * prior + self._forecast.likeness @ early) / (prior_slots + half)
        self._likelihood += (late * np.log(rates + 1e-12)).sum(axis=(1, 2))

    def _expected_requests(self) -> Array:
        requests = self.env.last_block.requests
        if self._prior is not None:
            self._judge_trusts(self._prior, requests)
        self._prior = super()._expected_requests()
        self._counts = TRUSTS[self._likelihood.argmax()] * len(requests) * self._prior  # (K, F)
        return self._prior

    def after_slot(self, cache: Array, requests: Array, links: Array) -> Array:
        """Count the slot's requests, and decide on each file that it fetched."""
        self._usage.cache = cache
        users = np.flatnonzero(requests != IDLE)
        np.add.at(self._counts.T, requests[users], self._forecast.likeness.T[users])
        for file, sbs in dict.fromkeys(sent_files(requests, links)):
            if cache[file, sbs] < 1:
                files = np.append(self._usage.others(file, sbs), file)
                savings = self._planner.savings.of_whole_files(cache, self._counts[:, files], files, sbs)
                self._usage.admit_if_worthier(files, sbs, savings / self.env.storage.sizes[files])
        return cache
