"""What a cache saves, judged by the channel gains alone. Shapes: K users, F files, B SBSs."""

import numpy as np

from csn_gym._util.aliases import Array
from csn_gym.model.block import Block

MOST_COVER = 0.9  # of a user's need for a file, that one SBS can meet
INTERFERENCE = 10.0  # A beam needs about this many times the power that the noise alone would take.


def cover_of(block: Block) -> Array:
    """(K, B) falls as a beam costs more links' worth of power than that of the user's best SBS."""
    config = block.config
    gain = config.n_antennas * 10 ** (block.network.gain_db / 10)
    beam_w = INTERFERENCE * config.slope * config.sinr_target.mean() / (gain + 1e-30)
    extra_links = (beam_w - beam_w.min(axis=1, keepdims=True)) / (config.fetch_w.mean() + 1e-30)
    return MOST_COVER / (1 + extra_links)


class CoverSavings:
    """As `Savings`, without any measurement: a request costs one link, less what its holders cover."""

    def __init__(self, block: Block) -> None:
        self._cover = cover_of(block)
        self._strength = -np.log1p(-self._cover)
        self._link_w = block.fetch_w

    def _per_request(self, sbs: int, held: Array) -> Array:
        """(K, F)"""
        of_others = self._strength @ held - self._strength[:, sbs, None] * held[sbs]
        return self._cover[:, sbs, None] * np.exp(-of_others) * self._link_w

    def to_near_users(self, sbs: int, held: Array, rates: Array) -> Array:
        return (self._per_request(sbs, held) * rates).sum(axis=0)

    def to_far_users(self, held: Array, rates: Array) -> Array:
        return np.zeros(held.shape)

    def per_request(self, cache: Array) -> Array:
        return np.stack([self._per_request(sbs, cache.T) for sbs in range(cache.shape[1])], axis=2)

    def of_all_files(self, cache: Array, rates: Array) -> Array:
        return np.einsum("kfb,kf->fb", self.per_request(cache), rates)
