"""What each pair's decision was worth, in hindsight. Shapes: K users, F files, B SBSs."""

from collections import deque

import numpy as np

from csn_gym._util.aliases import Array
from csn_gym.model.block import Block
from csn_gym.model.storage import Storage
from csn_gym.wrappers.pair_features import Plan

PAYBACK = 0.7  # horizons, over which a refill is spread
WINDOW = 2.0  # horizons, over which requests are averaged where a refill costs power
EDGE_ROOM = 3.0  # mean files, on each side of a cache's edge
MOST_CREDIT = 5.0


class Credit:
    """Follows one episode from its `first` block, and reads the requests to come. None lies past its end."""

    def __init__(self, first: Block, storage: Storage) -> None:
        self._sizes = storage.sizes[:, None]
        self._capacity = storage.capacity
        self._farthest = first
        self._coming: deque[Array] = deque()

    def _next_rates(self, n_blocks: float) -> Array:
        """(K, F) the requests per slot of the next blocks. It then moves on by one."""
        config = self._farthest.config
        while len(self._coming) < n_blocks and self._farthest.index < config.blocks_per_episode:
            self._farthest = self._farthest.following()
            self._coming.append(self._farthest.request_counts)
        weights = (n_blocks - np.arange(len(self._coming))).clip(0, 1)
        rates = np.average(self._coming, axis=0, weights=weights) / config.slots_per_block
        self._coming.popleft()
        return rates

    def _displaced_w(self, worth_w: Array, order: Array, most: Array) -> Array:
        """(B,) the worth of a unit of room around the cache's edge. Room that stays empty has none."""
        rooms = np.take_along_axis(self._sizes * most, order, axis=0)
        ends = rooms.cumsum(axis=0)
        low = np.maximum(self._capacity - EDGE_ROOM, 0)
        high = self._capacity + EDGE_ROOM
        near = ends.clip(low, high) - (ends - rooms).clip(low, high)
        density_w = np.take_along_axis(worth_w / self._sizes, order, axis=0)
        return (density_w * near).sum(axis=0) / (high - low)

    def of_choice(self, plan: Plan, order: Array, most: Array, cache: Array) -> Array:
        """(F, B) what `cache` gains over the plan. `Storage.fill(order, most)` gave it. Call once a block."""
        refill_w = plan.refill_w / PAYBACK
        n_blocks = max(WINDOW * plan.horizon, 1) if refill_w.any() else 1
        saving_w = plan.savings.of_all_files(cache, self._next_rates(n_blocks))
        worth_w = saving_w - refill_w * (1 - plan.before)
        gain_w = worth_w - self._displaced_w(worth_w, order, most) * self._sizes
        return ((cache - plan.cache) * gain_w / plan.unit_w.mean()).clip(-MOST_CREDIT, MOST_CREDIT)
