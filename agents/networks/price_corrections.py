"""The network of `pretrained`: a learned forecast, and a learned correction of each file's measured prices.

It sees what `MeasuredView` shows, and places the files as `priced` does. Shapes: K users, F files, B SBSs.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import torch
from torch import nn

from csn_gym._util.aliases import Array
from csn_gym._util.threads import one_torch_thread
from csn_gym.agents.networks.forecaster import Forecaster
from csn_gym.baselines._forecast import LONG_BLOCK
from csn_gym.baselines._horizon import USUAL_HORIZON, Horizon
from csn_gym.baselines._placement import Savings, best_cache, place
from csn_gym.baselines._prices import level_weights
from csn_gym.model.storage import Storage
from csn_gym.policy import BlockPolicy
from csn_gym.simulation.cost_table import Neighbours
from csn_gym.wrappers.measured import LEVEL_MARGIN, Measurements

FILE_FEATURES = 11
# The largest factors on a file's requests, on the cost of its beams, and on that of fetching it ahead
MOST_FACTORS = np.array([3.0, LEVEL_MARGIN, 4.0])
Seen = Mapping[str, Array]


class Situation(NamedTuple):
    """An observation of `MeasuredView`, with the agent's own forecast."""

    seen: Seen
    rates: Array  # (K, F) requests per slot in the next block
    later_rates: Array  # (K, F) and in the three after it

    @property
    def storage(self) -> Storage:
        return Storage.of(self.seen["file_size"], self.seen["cache_fraction"])

    def _world_features(self) -> list[Array]:
        """The cost of a file that one SBS holds, the interference, the load, the storage, and the time."""
        seen = self.seen
        n_sbs = len(seen["cache_fraction"])
        middle = len(seen["link_levels"]) // 2
        cost = seen["holding_cost"][middle] / seen["link_levels"][middle]  # (K, 1 or 2, 2^n) in links
        single_holders = 2 ** np.arange(seen["near"].shape[1])
        demand = self.rates.sum(axis=1) + 1e-9
        target = seen["sinr_target"].mean()
        load = demand.sum() * target / (1 + target) / (n_sbs * seen["n_antennas"][0])
        return [
            np.log(np.average(cost[:, 0, single_holders].min(axis=1), weights=demand) + 0.01),
            np.average(seen["interference_db"], weights=demand) / 5,
            np.log(load + 0.01),
            np.log(min(seen["cache_fraction"].sum(), 4) + 0.01),
            1 / seen["blocks_seen"][0],
        ]

    def file_features(self) -> Array:
        """(F, 11) each file's demand, rank, audience, trend, copies and size, and then the world."""
        seen = self.seen
        storage = self.storage
        total = self.rates.sum(axis=0) + 1e-9
        worth = total * (seen["link_w"] + 1e-30) / storage.sizes
        order = np.argsort(-worth, kind="stable")
        room_ahead = np.empty(len(order))  # that the worthier files would take
        room_ahead[order] = storage.sizes[order].cumsum() - storage.sizes[order] / 2
        columns = [
            np.log(total) - np.average(np.log(total), weights=np.sqrt(total)),
            np.log(room_ahead / (storage.capacity.mean() + 1e-3)),
            np.square(self.rates / total).sum(axis=0),
            np.log((self.later_rates.sum(axis=0) + 1e-9) / total),
            seen["cache"].mean(axis=1),
            np.log(storage.sizes),
            *self._world_features(),
        ]
        return np.stack(np.broadcast_arrays(*columns), axis=1, dtype=np.float32).clip(-5, 5)

    @property
    def refill_w(self) -> Array:
        """(F,) what fetching a file ahead adds to the mean power of one block."""
        return self.seen["update_cost"] * self.seen["link_w"] / self.seen["slots_per_block"]

    def savings(self, on_beams: Array | float = 1.0) -> Savings:
        """Dearer beams are cheaper links, in a larger unit of power."""
        seen = self.seen
        weight = on_beams * level_weights(seen["link_levels"], seen["link_w"] / on_beams, seen["sinr_target"])
        neighbours = Neighbours(seen["near"].astype(int), seen["far_share"])
        return Savings(neighbours, seen["holding_cost"].astype(np.float32), weight)

    def cache(self, corrections: Array, horizon: float = USUAL_HORIZON) -> Array:
        """(F, B) the placement of `priced`, after each file's (F, 3) corrections. Zeros change nothing."""
        seen = self.seen
        on_requests, on_beams, on_refill = (MOST_FACTORS ** corrections.clip(-1, 1)).T
        savings = self.savings(on_beams)
        prefetch_w = (on_refill * self.refill_w / horizon)[:, None] * (1 - seen["cache"])
        values = place(savings, self.storage, on_requests * self.rates, prefetch_w)
        return best_cache(self.storage, values, seen["cache"], prefetch_w)


class PriceCorrections(nn.Module):
    """The forecaster, and one linear layer that gives each file's corrections."""

    def __init__(self) -> None:
        super().__init__()
        self.action_net = nn.Linear(FILE_FEATURES, len(MOST_FACTORS))
        self.forecaster = Forecaster()

    def situation(self, seen: Seen) -> Situation:
        return Situation(seen, *self.forecaster.rates(seen))

    def cache(self, seen: Seen, horizon: Horizon | None = None) -> Array:
        """(F, B) the agent's choice, from an observation of `MeasuredView`.

        The corrections were learned at the usual horizon, so `horizon` may only lengthen that.
        """
        with one_torch_thread(), torch.no_grad():
            situation = self.situation(seen)
            corrections = self.action_net(torch.from_numpy(situation.file_features())).numpy()
        blocks = USUAL_HORIZON
        if horizon and seen["update_cost"]:
            found = horizon.update(situation.savings(), seen["cache"], situation.rates, situation.refill_w)
            blocks = max(blocks, found)
        return situation.cache(corrections, blocks)


class CorrectedPriced(BlockPolicy):
    """`priced` with these corrections, on the block env."""

    measured_prices = True

    def __init__(self, network: PriceCorrections) -> None:
        self.network = network

    def reset(self, env: gym.Env[Any, Any]) -> None:
        super().reset(env)
        self._measurements = Measurements(self.env, fading_slots=LONG_BLOCK)  # as in its training
        self._horizon = Horizon(self.env.storage, self.env.config.slots_per_block)

    def act(self, observation: Array) -> Array:
        return self.env.action_from_cache(self.network.cache(self._measurements.after_block(), self._horizon))
