"""The storage constraint: for each SBS b, sum over f of size_f * cache_fb <= capacity_b."""

from dataclasses import dataclass

import numpy as np

from csn_gym._util.aliases import Array


@dataclass(frozen=True, eq=False)
class Storage:
    """File sizes (F,) and SBS capacities (B,), in units of the mean file."""

    sizes: Array
    capacity: Array

    @classmethod
    def of(cls, sizes: Array, fraction: Array) -> "Storage":
        """From sizes in any unit, and each SBS's share of the whole library."""
        sizes = sizes / sizes.max()
        return cls(sizes / sizes.mean(), fraction * len(sizes))

    def uniform(self) -> Array:
        """(F, B) the same fraction of every file."""
        return np.tile(self.capacity / len(self.sizes), (len(self.sizes), 1))

    def used(self, cache: Array) -> Array:
        """(B,) the room that a cache takes."""
        return self.sizes @ cache

    def project(self, wish: Array) -> Array:
        """The feasible cache nearest to `wish` (F, B), whose entries lie in [0, 1].

        It is max(0, wish - level * size), with each SBS's least level that fits.
        """
        fits = self.used(wish) <= self.capacity * (1 + 1e-12)
        if fits.all():
            return wish
        density = wish.T / self.sizes
        order = np.argsort(-density, axis=1)
        density = np.take_along_axis(density, order, axis=1)  # (B, F), falling
        weight = self.sizes[order] ** 2
        # The level that would just fill an SBS with its first 1, 2, ... files
        levels = (np.cumsum(weight * density, axis=1) - self.capacity[:, None]) / weight.cumsum(axis=1)
        level = np.where(fits, 0.0, levels.max(axis=1))
        return np.maximum(wish - level * self.sizes[:, None], 0.0) * (self.capacity > 0)

    def knapsack(self, value: Array, *tie_breaks: Array) -> Array:
        """The full cache that maximises the sum of `value` times cache: a fractional knapsack per SBS.

        `value` and each tie-break are (F, B), or (F, 1) for all SBSs alike.
        """
        keys = np.broadcast_arrays(*(-key / self.sizes[:, None] for key in (*tie_breaks[::-1], value)))
        order = np.lexsort(keys, axis=0)
        return self.fill(np.broadcast_to(order, (len(self.sizes), len(self.capacity))))

    def fill(self, order: Array, most: Array | None = None) -> Array:
        """The cache that takes each SBS's files in the (F, B) `order`, the last one in part.

        Of each file it takes no more than the (F, B) fraction `most`.
        """
        sbss = np.arange(order.shape[1])
        sizes = self.sizes[order]
        wanted = 1.0 if most is None else most[order, sbss]
        room = self.capacity - ((sizes * wanted).cumsum(axis=0) - sizes * wanted)
        cache = np.empty(order.shape)
        cache[order, sbss] = (room / sizes).round(12).clip(0, wanted)
        return cache

    def chosen(self, scores: Array, before: Array, update_cost: float) -> Array:
        """(F, B) each SBS's files by falling score. If a refill costs power, only a positive one fetches."""
        most = np.where((scores > 0) | (not update_cost), 1.0, before)
        return self.fill(np.argsort(-scores, axis=0, kind="stable"), most)
