"""What an agent may know of its world besides the observation: keywords that no episode changes."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from csn_gym._util.aliases import Array
from csn_gym.config import Config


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

    @property
    def refill(self) -> Any:
        """What fetching a file ahead costs, in links that stay on for a whole block."""
        return self.update_cost / self.slots_per_block

    def features(self) -> Tensor:
        """(n, len(self)) on scales of about 1."""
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
        return torch.stack([*map(torch.log, logs), self.fetch_by_size, self.users_move], dim=1)


def constants_of(config: Config) -> Array:
    """The `Constants` of an env, as one array."""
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
    )
    return np.array(constants, np.float32)
