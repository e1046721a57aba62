"""What each cluster would cost each user, at the multipliers of real deliveries.

The fast estimate and `priced` both read this table. Shapes: S sample slots, K users, B SBSs of M antennas,
and n near SBSs of each user.
"""

from dataclasses import dataclass

import numpy as np

from csn_gym._util.aliases import Array
from csn_gym.delivery.compiled import Solved, read_only
from csn_gym.delivery.kernel.cluster_gains import cluster_gains
from csn_gym.model.block import Block

MOST_NEAR = 7  # A user's table has 2^n entries.
LEAST_NEAR = 3


@dataclass(frozen=True, eq=False)
class Neighbours:
    """Each user's strongest SBSs count one by one. The others, its far SBSs, count as one."""

    near: Array  # (K, n) rising indices. The first is the top bit of a subset.
    far_share: Array  # (K, B) each far SBS's share of the gain of them all; zero for a near one

    @classmethod
    def of(cls, gain_db: Array, n_antennas: int, most_antennas: int) -> "Neighbours":
        """The work of a table grows as the cube of a user's near antennas, which `most_antennas` bounds."""
        n_users, n_sbs = gain_db.shape
        affordable = most_antennas // min(n_antennas, n_users)
        n_near = min(n_sbs, MOST_NEAR, max(affordable, LEAST_NEAR))
        near = np.sort(np.argsort(-gain_db, axis=1)[:, :n_near], axis=1)
        far_gain = 10 ** (gain_db / 10)
        np.put_along_axis(far_gain, near, 0, axis=1)
        return cls(near, far_gain / (far_gain.sum(axis=1, keepdims=True) + 1e-300))

    @property
    def has_far(self) -> bool:
        return bool(self.near.shape[1] < self.far_share.shape[1])


def _in_users_span(channels: Array) -> Array:
    """With more antennas than users, K combinations of an SBS's antennas give the same gains."""
    _, n_users, _, n_antennas = channels.shape
    if n_antennas <= n_users:
        return channels
    combined = np.asarray(np.linalg.qr(channels.transpose(0, 2, 3, 1), mode="r"))  # (S, B, K, K)
    return combined.transpose(0, 3, 1, 2)


@dataclass(frozen=True, eq=False)
class CostTable:
    """By (21), a cluster costs a user its SINR target times `heard`, divided by `gain`."""

    neighbours: Neighbours
    gain: Array  # (S, 1 or 2, K, 2^n) float32: of each subset of near SBSs, with the far ones off and on
    heard: Array  # (S, K) interference plus noise, divided by the noise; zero if the user was not served

    @classmethod
    def of(cls, block: Block, channels: Array, solved: Solved, most_antennas: int) -> "CostTable":
        """From slots with these `channels`, as they were delivered."""
        neighbours = Neighbours.of(block.network.gain_db, block.config.n_antennas, most_antennas)
        n_users, n_near = neighbours.near.shape
        gain = np.empty((len(channels), 1 + neighbours.has_far, n_users, 2**n_near), np.float32)
        spanned = read_only(_in_users_span(block.known(channels)))
        near = read_only(neighbours.near)
        cluster_gains(spanned, read_only(solved.uplink), read_only(solved.price), near, gain)
        return cls(neighbours, gain, solved.heard)
