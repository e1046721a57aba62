"""What an agent may know of its world besides the observation: keywords that no episode changes."""

from typing import Any, NamedTuple

import numpy as np

from csn_gym._util.aliases import Array
from csn_gym.config import Config

MOST_STREAMS = 8.0  # A fronthaul that carries this many files at once has in effect no limit.


class Constants(NamedTuple):
    """Each is a number, or a column of a batch. Nothing here describes the demand."""

    n_users: Any
    n_files: Any
    n_sbs: Any
    n_antennas: Any
    cache_fraction: Any
    sinr_target: Any
    link_w: Any  # of one uncached link, in radiated watts
    slots_per_block: Any
    update_cost: Any
    history_decay: Any
    fetch_by_size: Any
    users_move: Any
    channel_error: Any
    per_pilot_w: Any  # 0 without a pilot's noise
    streams: Any  # that an SBS's fronthaul carries at once
    overflow_cost: Any
    blocks_per_episode: Any

    @property
    def refill(self) -> Any:
        """What fetching a file ahead costs, in links that stay on for a whole block."""
        return self.update_cost / self.slots_per_block

    @property
    def memory_blocks(self) -> Any:
        """How far back the running means reach, in the middle of an episode."""
        return 1 / (1 - self.history_decay + 2 / self.blocks_per_episode)

    @property
    def lone_link(self) -> Any:
        """The factor by which the limit makes even an SBS's only link dearer."""
        return 1 + (self.overflow_cost - 1) * (1 - self.streams).clamp(min=0)


def constants_of(config: Config) -> Array:
    """The `Constants` of an env that a network reads, as one array."""
    streams = np.minimum(config.limit_bps / config.fetch_bps.mean(), MOST_STREAMS).mean()
    constants = Constants(
        config.n_users,
        config.n_files,
        config.n_sbs,
        config.n_antennas,
        config.storage_fraction.mean(),
        config.sinr_target.mean(),
        config.fetch_w.mean() / config.slope.mean(),
        config.slots_per_block,
        config.update_cost,
        config.history_decay,
        bool(config.fetch_by_size),
        config.users_move,
        config.channel_error,
        0 if config.pilot_dbm is None else 10 ** (3 - config.pilot_dbm / 10),
        streams,
        config.overflow_cost,
        config.blocks_per_episode,
    )
    return np.array(constants, np.float32)
