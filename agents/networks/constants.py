"""What an agent may know of its world besides the observation: keywords that no episode changes."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from csn_gym._util.aliases import Array
from csn_gym.config import Config

FIRST_CONSTANTS = 12  # A network that learns from the reward alone reads only so many.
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
    channel_error: Any = None
    per_pilot_w: Any = None  # 0 without a pilot's noise
    streams: Any = None  # that an SBS's fronthaul carries at once
    overflow_cost: Any = None
    blocks_per_episode: Any = None

    @property
    def refill(self) -> Any:
        """What fetching a file ahead costs, in links that stay on for a whole block."""
        return self.update_cost / self.slots_per_block

    def features(self) -> Tensor:
        """(n, constants) on scales of about 1."""
        logs = [
            self.n_users / (self.n_sbs * self.n_antennas),
            self.n_files,
            self.n_sbs,
            self.n_antennas,
            self.cache_fraction * self.n_sbs + 0.01,
            self.sinr_target,
            self.link_w + 1e-3,
            self.slots_per_block.sqrt(),
            (self.refill + 0.003).sqrt(),
            (1.03 - self.history_decay).sqrt(),
        ]
        features = [*map(torch.log, logs), self.fetch_by_size, self.users_move]
        if self.channel_error is not None:
            features += [torch.log1p(100 * self.channel_error) / 2, self.per_pilot_w.clamp(max=4).sqrt()]
            crowding = self.overflow_cost.log() * torch.exp(1 - self.streams.clamp(min=1))
            features += [self.lone_link.log(), crowding, self.memory_blocks.log() / 2]
        return torch.stack(features, dim=1)

    @property
    def memory_blocks(self) -> Any:
        """How far back the running means reach, in the middle of an episode."""
        return 1 / (1 - self.history_decay + 2 / self.blocks_per_episode)

    @property
    def lone_link(self) -> Any:
        """The factor by which the limit makes even an SBS's only link dearer."""
        return 1 + (self.overflow_cost - 1) * (1 - self.streams).clamp(min=0)


def constants_of(config: Config, is_fitted: bool = True) -> Array:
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
        config.fetch_by_size,
        config.users_move,
        config.channel_error,
        0 if config.pilot_dbm is None else 10 ** (3 - config.pilot_dbm / 10),
        streams,
        config.overflow_cost,
        config.blocks_per_episode,
    )
    return np.array(constants if is_fitted else constants[:FIRST_CONSTANTS], np.float32)
