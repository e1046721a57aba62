"""What a request costs for each set of SBSs that might hold its file, measured in real deliveries.

The equations are those of docs/priced.md. Shapes: S sample slots, K users, F files, B SBSs, n near SBSs of
each user, and L levels of a link's cost.
"""

from dataclasses import dataclass

import numpy as np

from csn_gym._util.aliases import Array
from csn_gym.model.block import Block
from csn_gym.model.demand import IDLE
from csn_gym.simulation.cost_table import CostTable, Neighbours
from csn_gym.simulation.slots import solve_slots

LEVELS = 4  # at which costs are tabulated, where the files' links or targets differ
NEAR_ANTENNAS = 112


def link_levels(block: Block) -> Array:
    """(L,) costs of a link per unit of SINR target, which span those of the files."""
    per_target = block.fetch_w / block.config.sinr_target
    if per_target.max() <= per_target.min() * (1 + 1e-9):
        return per_target[:1]
    return np.geomspace(per_target.min(), per_target.max(), LEVELS)


def level_weights(levels: Array, link_w: Array, sinr_target: Array) -> Array:
    """(L, F) weights that interpolate each file between the levels, times its target."""
    weights = [np.interp(link_w / sinr_target, levels, one) for one in np.eye(len(levels))]
    return sinr_target * np.array(weights)


def _overflow_factors(block: Block, cache: Array, requests: Array, links: Array) -> Array:
    """(S, K, B) by which a limit makes one more link dearer, beside the (S, K, B) `links` of other files."""
    is_other = requests[:, :, None] != requests[:, None]  # (S, K, K)
    group_sizes = (~is_other).sum(axis=2, keepdims=True)
    own_bps = block.fetch_bps[requests, None]
    others_bps = is_other @ (links * (1 - cache[requests]) * own_bps / group_sizes)
    above = np.clip((others_bps + own_bps - block.config.limit_bps) / own_bps, 0, 1)
    return 1 + (block.config.overflow_cost - 1) * above


@dataclass(frozen=True, eq=False)
class Prices:
    """A request of user k costs `cost[:, k, far, holders]`, weighted by its file's `level_weights`."""

    neighbours: Neighbours
    cost: Array  # (L, K, 1 or 2, 2^n) watts at an SINR target of 1, if the far SBSs lack the file or hold it
    n_samples: Array  # (K,) the requests that `cost` is a mean of
    heard_db: Array  # (K,) the mean of interference plus noise, above the noise, in the latest samples

    @classmethod
    def measure(cls, block: Block, cache: Array, slots: slice, levels: Array) -> "Prices":
        """Deliver some slots of a past block again, under `cache`."""
        requests = block.requests[slots]
        channels = block.first_channels(slots.stop)[slots]
        solved = solve_slots(block, cache, requests, channels, "greedy")
        table = CostTable.of(block, channels, solved, NEAR_ANTENNAS)
        n_samples = np.count_nonzero(requests != IDLE, axis=0)  # A request in outage costs nothing.
        per_sample = 1 / np.maximum(n_samples, 1).astype(np.float32)
        factors = _overflow_factors(block, cache, requests, np.asarray(solved.beams.any(axis=3)))
        total = np.array([holding_costs(table, level * factors).sum(axis=0) for level in levels])
        heard_db = 10 * np.log10(np.maximum(table.heard, 1)).sum(axis=0) * per_sample
        return cls(table.neighbours, total * per_sample[:, None, None], n_samples, heard_db)

    def after(self, earlier: "Prices", kept: float) -> "Prices":
        """The mean with `earlier`, whose samples keep the weight `kept` where a user has the same SBSs."""
        is_same = (self.neighbours.near == earlier.neighbours.near).all(axis=1)
        n_earlier = kept * is_same * earlier.n_samples
        n_samples = self.n_samples + n_earlier
        share = (n_earlier / np.maximum(n_samples, 1e-9)).astype(np.float32)
        cost = self.cost + share[:, None, None] * (earlier.cost - self.cost)
        return Prices(self.neighbours, cost, n_samples, self.heard_db)


def holding_costs(table: CostTable, link_w: Array) -> Array:
    """(S, K, 1 or 2, 2^n) by (2), with (S, K, B) `link_w`: each set of holders' cheapest cluster, or 0."""
    near_w = np.take_along_axis(link_w, table.neighbours.near[None], axis=2).astype(np.float32)
    n_near = near_w.shape[2]
    gain = np.ascontiguousarray(table.gain.transpose(3, 0, 2, 1))  # (2^n, S, K, 1 or 2)
    costs = table.heard.astype(np.float32)[..., None] / np.maximum(gain, np.float32(1e-20))
    for position in range(n_near):
        off, on = costs.reshape(2**position, 2, -1, *costs.shape[1:]).swapaxes(0, 1)
        np.minimum(off, on, out=on)  # A holder's link is free.
        np.minimum(off, on + near_w[..., position, None], out=off)  # Any other is paid for.
    if table.neighbours.has_far:
        far_w = (link_w.sum(axis=2) - near_w.sum(axis=2)).astype(np.float32)
        np.minimum(costs[..., 0], costs[..., 1] + far_w, out=costs[..., 0])
    return costs.transpose(1, 2, 3, 0)
