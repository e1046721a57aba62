"""`optimizer`: the paper's alternating cache update (Algorithm 2)."""

import numpy as np

from csn_gym._util.aliases import Array
from csn_gym._util.checks import whole
from csn_gym.model.block import Block
from csn_gym.model.demand import request_counts
from csn_gym.policy import BlockPolicy
from csn_gym.simulation.accounting import tally_block

SETTLED = 1e-3


class AlternatingOptimizer(BlockPolicy):
    """Alternates between delivering the last block again and the best cache for those deliveries.

    With the deliveries fixed, the cache's linear program is a fractional knapsack per SBS. The
    delivery is heuristic, so an iteration may lose: the best iterate is kept.

    Args:
        iterations: The most cache updates. It stops sooner when one gains less than 0.1%.

    Example:
        >>> from csn_gym.benchmark import run
        >>> policy = AlternatingOptimizer(iterations=3)
        >>> results = run([policy], [0], settings={"slots_per_block": 5}, progress=False)
        >>> bool(results.hit_rate.mean() > 0.2)  # that of uniform caching
        True
    """

    def __init__(self, iterations: int = 10) -> None:
        self.iterations = whole("iterations", iterations, 1, 1000)

    def _slots_to_fit(self) -> list[tuple[Block, int]]:
        """The blocks whose power is minimised, each with the first of its slots that counts."""
        return [(self.env.last_block, 0)]

    def act(self, observation: Array) -> Array:
        fitted = self._slots_to_fit()
        storage = self.env.storage
        fetch_w = self.env.last_block.fetch_w[:, None]
        asked = np.concatenate([block.requests[first:] for block, first in fitted])
        requests = request_counts(asked, len(fetch_w)).sum(axis=0)[:, None]
        cache = best = storage.uniform()
        least = np.inf
        for _ in range(self.iterations + 1):
            tallies = [tally_block(block, cache, first) for block, first in fitted]
            watts = sum(tally.delivery_w for tally in tallies)
            settled = watts > least * (1 - SETTLED)
            if watts < least:
                best = cache
                least = watts
            following = storage.knapsack(sum(tally.link_count for tally in tallies) * fetch_w, requests)
            if settled or np.array_equal(following, cache):
                break
            cache = following
        return self.env.action_from_cache(best)
