"""The number of blocks over which a refill must pay back, from how fast the forecast changes.

The equation is (5) of docs/priced.md. Shapes: K users, F files, B SBSs.
"""

import numpy as np

from csn_gym._util.aliases import Array
from csn_gym.baselines._cover import CoverSavings
from csn_gym.baselines._placement import Savings
from csn_gym.model.storage import Storage

USUAL_HORIZON = 3.0  # blocks, before the forecast has changed once
FIRST_SLOTS = 60  # or this many slots, if that is longer
LONGEST = 50.0  # blocks
PATIENCE = 1.0
KEPT = 0.7  # the weight that the horizon keeps a block later


class Horizon:
    """A refill must pay back before the forecast has moved on.

    Let a file's worth move by sigma in a block, and let a refill cost c. Swapping every n blocks then costs
    c / n per block, and lagging behind costs about sigma n. Their sum is least at n = sqrt(c / sigma).

    Attributes:
        blocks: The present horizon.
    """

    def __init__(self, storage: Storage, slots_per_block: int) -> None:
        self.blocks = max(USUAL_HORIZON, FIRST_SLOTS / slots_per_block)
        self._storage = storage
        self._rates: Array | None = None

    def update(self, savings: Savings | CoverSavings, cache: Array, rates: Array, refill_w: Array) -> float:
        """From the (F, B) cache, the new (K, F) forecast, and the (F,) watts of a refill in one block."""
        earlier = self._rates
        self._rates = rates
        if earlier is None or not refill_w.any():
            return self.blocks
        worth_w = savings.of_all_files(cache, rates)
        change_w = np.abs(worth_w - savings.of_all_files(cache, earlier))
        files, sbss = np.nonzero(self._is_marginal(worth_w))
        if len(files):
            change = change_w[files, sbss].sum() / refill_w[files].sum()  # sigma / c
            latest = min(1 + PATIENCE / np.sqrt(change + 1e-12), LONGEST)
            self.blocks = KEPT * self.blocks + (1 - KEPT) * latest
        return self.blocks

    def _is_marginal(self, worth_w: Array) -> Array:
        """(F, B) whether a file would fit in 1.5 times the storage, but not whole in half of it."""
        sizes = self._storage.sizes
        capacity = self._storage.capacity
        fits_more = Storage(sizes, 1.5 * capacity).knapsack(worth_w) > 0
        fits_less = Storage(sizes, 0.5 * capacity).knapsack(worth_w) == 1
        return fits_more & ~fits_less
