"""`femto`: the greedy placement of FemtoCaching (Shanmugam, Golrezaei, Dimakis, Molisch and Caire, 2013).

Shapes: K users, F files, B SBSs. The constants were chosen on validation seeds of both suites.
"""

import numpy as np

from csn_gym._util.aliases import Array
from csn_gym.baselines._forecast import likeness_of
from csn_gym.model.block import Block
from csn_gym.model.storage import Storage
from csn_gym.policy import BlockPolicy

TENFOLD_DB = 30.0  # An SBS that is this much weaker than a user's best covers a tenth as well.
BEAM_MARGIN = 16.0  # Interference makes a beam from afar this many times dearer than it is alone.
POOLED = 0.3  # the weight of all users' mean demand, beside a user's own
PAYBACK_BLOCKS = 3  # over which a refill is spread,
PAYBACK_SLOTS = 45  # or this many slots, if that is longer


def coverage(block: Block) -> Array:
    """(K, B) from 1 for a user's strongest SBS, to 0 where the longer beam costs more than a fetch."""
    config = block.config
    gain_db = block.network.gain_db
    lag_db = gain_db.max(axis=1, keepdims=True) - gain_db
    beam_w = config.slope * config.sinr_target.mean() / (config.n_antennas * 10 ** (gain_db / 10))
    extra_w = beam_w - beam_w.min(axis=1, keepdims=True)
    saved = 1 - BEAM_MARGIN * extra_w / (block.fetch_w.mean() + 1e-30)
    return np.maximum(saved, 0) * 10 ** (-lag_db / TENFOLD_DB)


def greedy_placement(demand: Array, cover: Array, storage: Storage, bonus: Array) -> Array:
    """(F, B) caches, filled by adding the (file, SBS) that gains most for its size, again and again.

    The (K, F) `demand` counts times the best `cover` of an SBS that holds the file. To hold a file at all
    gains the (F, B) `bonus`.
    """
    cache = np.zeros(bonus.shape)
    room = storage.capacity.astype(float)
    reached = np.zeros(demand.shape)  # the best cover so far
    gain = (demand.T @ cover + bonus) / storage.sizes[:, None]
    gain[:, room <= 0] = -np.inf
    while gain.max() > -np.inf:
        file, sbs = np.unravel_index(gain.argmax(), gain.shape)
        cache[file, sbs] = min(1.0, room[sbs] / storage.sizes[file])
        room[sbs] -= storage.sizes[file]
        reached[:, file] += cache[file, sbs] * np.maximum(cover[:, sbs] - reached[:, file], 0)
        unreached = np.maximum(cover - reached[:, file, None], 0)
        gain[file] = (demand[:, file] @ unreached + bonus[file]) / storage.sizes[file]
        gain[file, cache[file] > 0] = -np.inf
        gain[:, room < 1e-9] = -np.inf
    return cache


class FemtoCaching(BlockPolicy):
    """Greedily places each file where it comes within reach of most of the demand so far.

    Users borrow their demand from those who are like them. A file that is held saves its refill.

    Example:
        >>> from csn_gym.benchmark import run
        >>> results = run([FemtoCaching()], [0], settings={"slots_per_block": 5}, progress=False)
        >>> bool(results.hit_rate.mean() > 0.2)  # that of uniform caching
        True
    """

    def act(self, observation: Array) -> Array:
        block = self.env.last_block
        config = block.config
        views = self.env.split_observation(observation)
        rates = views.running_requests.astype(float)
        rates = likeness_of(rates * (block.index + 1) * config.slots_per_block) @ rates
        rates = rates + POOLED * rates.mean(axis=0) + 1e-9
        payback_slots = max(PAYBACK_BLOCKS * config.slots_per_block, PAYBACK_SLOTS)
        refill = config.update_cost * block.miss_cost / payback_slots
        saved = refill[:, None] * self.env.last_outcome.cache
        cache = greedy_placement(rates * block.miss_cost, coverage(block), self.env.storage, saved)
        return self.env.action_from_cache(cache)
