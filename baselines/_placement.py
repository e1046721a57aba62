"""Choose the caches under which the expected requests cost least, at measured prices.

The equations are those of docs/priced.md. Shapes: U of the K users, F files, B SBSs, n near SBSs of each
user, and L levels of a link's cost.
"""

import numpy as np

from csn_gym._util.aliases import Array
from csn_gym.baselines._cover import CoverSavings
from csn_gym.model.storage import Storage
from csn_gym.simulation.cost_table import Neighbours

# Placement is annealed: in each pass an SBS holds a file softly, by how far its value per size lies
# from the marginal file's, in units of the temperature. Hard choices from the start get stuck.
TEMPERATURES = (*np.geomspace(0.4, 0.1, 8), 0.0, 0.0)


def _subset_chances(held: Array) -> Array:
    """(U, 2^m, F) the chance of each subset of m SBSs, which hold each file with the chances (U, m, F)."""
    n_users, n_sbs, n_files = held.shape
    chances = np.empty((n_users, 2**n_sbs, n_files), np.float32)
    chances[:, 0] = 1
    for bit in range(n_sbs):  # The last SBS is the lowest bit.
        size = 2**bit
        np.multiply(chances[:, :size], held[:, n_sbs - 1 - bit, None], out=chances[:, size : 2 * size])
        chances[:, :size] -= chances[:, size : 2 * size]
    return chances


class Savings:
    """The watts that an SBS saves by holding a file, by (3), given what the other SBSs hold."""

    def __init__(self, neighbours: Neighbours, cost: Array, weight: Array) -> None:
        """From the `cost` of `Prices`, and the files' (L, F) `level_weights`."""
        self._neighbours = neighbours
        self._cost = cost
        self._weight = weight
        near = neighbours.near
        n_near = near.shape[1]
        # For each user and each of its near SBSs: the other near SBSs, and the fall of its cost.
        others = np.array([np.delete(near, i, axis=1) for i in range(n_near)])  # (n, K, n - 1)
        cost = cost.swapaxes(0, 1)  # (K, L, 1 or 2, 2^n)
        falls = []
        for position in range(n_near):
            split = cost.reshape(len(near), -1, 2**position, 2, 2 ** (n_near - 1 - position))
            falls.append((split[:, :, :, 0] - split[:, :, :, 1]).reshape(len(near), -1, 2 ** (n_near - 1)))
        fall = np.array(falls)  # (n, K, L times 1 or 2, 2^(n - 1))
        self._by_sbs = []
        for sbs in range(neighbours.far_share.shape[1]):
            users, positions = np.nonzero(near == sbs)
            beside = others[positions, users]
            if not neighbours.has_far:
                beside = beside[:1]  # All users have the same.
            self._by_sbs.append((users, beside, fall[positions, users]))
        self._far_fall = cost[:, :, 0] - cost[:, :, -1]  # (K, L, 2^n)
        self._bits = np.zeros(neighbours.far_share.shape, np.int64)  # of each SBS in a user's subset
        np.put_along_axis(self._bits, near, 2 ** np.arange(n_near)[::-1], axis=1)

    def _near_saving(self, sbs: int, held: Array) -> tuple[Array, Array]:
        """The SBS's near users, and (U, L, F) what a request of each saves."""
        users, beside, fall = self._by_sbs[sbs]
        weight = self._weight
        saving = fall @ _subset_chances(held[beside])
        saving = saving.reshape(len(users), len(weight), self._cost.shape[2], held.shape[1])
        if self._neighbours.has_far:
            far_held = self._neighbours.far_share[users] @ held  # (U, F)
            saving = saving[:, :, :1] + far_held[:, None, None] * np.diff(saving, axis=2)
        return users, saving[:, :, 0]

    def _far_saving(self, held: Array) -> Array:
        """(K, L, F) if all of a user's far SBSs held the file."""
        return self._far_fall @ _subset_chances(held[self._neighbours.near])

    def to_near_users(self, sbs: int, held: Array, rates: Array) -> Array:
        """(F,) from the fractions `held` (B, F), and the request `rates` (K, F)."""
        users, saving = self._near_saving(sbs, held)
        return np.einsum("ulf,lf,uf->f", saving, self._weight, rates[users])

    def to_far_users(self, held: Array, rates: Array) -> Array:
        """(B, F) the same for every SBS, as one of its users' far SBSs."""
        neighbours = self._neighbours
        if not neighbours.has_far:
            return np.zeros(held.shape)
        saving = self._far_saving(held)
        return neighbours.far_share.T @ np.einsum("klf,lf,kf->kf", saving, self._weight, rates)

    def of_all_files(self, cache: Array, rates: Array) -> Array:
        """(F, B) to all users, while the other SBSs hold the (F, B) `cache`."""
        held = np.ascontiguousarray(cache.T, np.float32)
        near = [self.to_near_users(sbs, held, rates) for sbs in range(len(held))]
        return (near + self.to_far_users(held, rates)).T

    def per_request(self, cache: Array) -> Array:
        """(K, F, B) the same for one request of each user."""
        held = np.ascontiguousarray(cache.T, np.float32)
        far_saving = np.einsum("klf,lf->kf", self._far_saving(held), self._weight)
        savings = far_saving[:, :, None] * self._neighbours.far_share[:, None]
        for sbs in range(len(held)):
            users, saving = self._near_saving(sbs, held)
            savings[users, :, sbs] += np.einsum("ulf,lf->uf", saving, self._weight)
        return savings

    def of_whole_files(self, cache: Array, rates: Array, files: Array, sbs: int) -> Array:
        """(files,) to all users, at `rates` (K, files). A file counts as held where most of it is."""
        neighbours = self._neighbours
        held = cache[files].T > 0.5  # (B, files)
        held[sbs] = False
        lacking = self._bits @ held  # (K, files) subsets
        holding = lacking | self._bits[:, sbs, None]
        users = np.arange(len(rates))[:, None]
        cost = self._cost.transpose(2, 0, 1, 3)  # (1 or 2, L, K, 2^n)
        before = cost[:, :, users, lacking]
        fall = before - cost[:, :, users, holding]
        saving = fall[0]  # (L, K, files)
        if neighbours.has_far:
            saving = saving + (neighbours.far_share @ held) * (fall[1] - fall[0])
            saving += neighbours.far_share[:, sbs, None] * (before[0] - before[1])
        return ((saving * rates).sum(axis=1) * self._weight[:, files]).sum(axis=0)


def _soft_cache(density: Array, sizes: Array, capacity: float, temperature: float) -> Array:
    """(F,) one SBS's fractions, by (4), from each file's value per size."""
    order = np.argsort(-density, kind="stable")
    held = Storage(sizes, np.array([capacity])).fill(order[:, None])[:, 0]
    n_held = np.count_nonzero(held)
    if not temperature or not 0 < n_held < len(sizes):
        return held
    margin = density[order[n_held - 1 : n_held + 1]].mean()
    if margin <= 0:
        return held
    return 0.5 + 0.5 * np.tanh((density / margin - 1) / (2 * temperature))


def place(savings: Savings | CoverSavings, storage: Storage, rates: Array, refill_w: Array) -> Array:
    """From uniform caches, refill one SBS at a time. Return the last (F, B) values of holding a file.

    `rates` (K, F) are requests per slot, and `refill_w` (F, B) is what it costs to come to hold a file.
    """
    held = np.ascontiguousarray(storage.uniform().T, np.float32)
    values = np.zeros(held.shape)
    for temperature in TEMPERATURES:
        far_values = savings.to_far_users(held, rates)
        for sbs, capacity in enumerate(storage.capacity):
            values[sbs] = savings.to_near_users(sbs, held, rates) + far_values[sbs] - refill_w[:, sbs]
            held[sbs] = _soft_cache(values[sbs] / storage.sizes, storage.sizes, capacity, temperature)
    return values.T


def best_cache(storage: Storage, values: Array, before: Array, refill_w: Array) -> Array:
    """(F, B) the files of most value. Nothing is fetched at a loss, and room left over keeps what it holds.

    `values` are those of `place`, from which `refill_w` has been taken.
    """
    cache = storage.knapsack(values) * (values >= -1e-9)
    left_over = Storage(storage.sizes, storage.capacity - storage.used(cache))
    order = np.argsort(-(values + refill_w) / storage.sizes[:, None], axis=0, kind="stable")
    return cache + left_over.fill(order, np.maximum(before - cache, 0))
