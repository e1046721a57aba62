"""A small view with discrete actions, in which action 0 keeps the cache. Shapes: K users, F files, B SBSs."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, MultiDiscrete

from csn_gym._util.aliases import Array, Info, Step
from csn_gym._util.checks import finite_array
from csn_gym.baselines._cover import cover_of
from csn_gym.model.storage import Storage
from csn_gym.observation import action_for
from csn_gym.wrappers._layers import block_core

FETCHES = np.array([0, 1, 2, 4, 8, 16])  # the files that each action may fetch
FEATURES = 2  # of each action but the first
WHOLE = 0.999  # A larger fraction counts as the whole file.
LOG_RANGE = 4.0  # the natural log of the ratio that maps to 1
NO_PAYBACK = 0.05  # the ratio that shows it
BLOCKS_UNIT = 10  # the blocks seen that map to 0


class SwapView(gym.Wrapper[Array, Array, Array, Array], gym.utils.RecordConstructorArgs):
    """Each SBS keeps its cache, or swaps some files that it holds for the best ones that it lacks.

    Where a refill costs power, an agent must decide whether a swap will pay back. This view leaves it that
    decision, and ranks the files for it. A file's worth to an SBS is the running mean of the requests for
    it that this SBS could serve cheaply, and that no other SBS already covers, per unit of storage.
    The spaces depend on the number of SBSs alone.

    ## Action Space
    `MultiDiscrete([6] * B)`. An SBS fetches up to 0, 1, 2, 4, 8 or 16 files, in place of those of least
    worth. It never gives up a file for one that is worth less. The SBSs take turns, so each ranks its files
    after the swaps of those before it.

    ## Observation Space
    `Box(-1, 1, (10 * B + 3,), float32)`. Each SBS has two runs of five numbers, which describe the last
    swap of each action from 1 to 5. Three numbers follow at the end. All are scaled logs.

    | part | content |
    |---|---|
    | 0 | The worth of the file that comes, divided by that of the file that goes. |
    | 1 | The share of the swap's cost that one block would pay back. |
    | last | The blocks seen so far, the slots of a block, and `update_cost`. |

    Example:
        >>> env = SwapView(gym.make("CSN-Cache-v0", scenario="dense-churn"))
        >>> observation, _ = env.reset(seed=0)
        >>> env.step([0] * 7)[4]["update_power_w"]
        0.0
    """

    def __init__(self, env: gym.Env[Array, Array]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        self._core = block_core(env, "SwapView")
        n_sbs = self._core.config.n_sbs
        self.observation_space = Box(-1, 1, (FEATURES * (len(FETCHES) - 1) * n_sbs + 3,), np.float32)
        self.action_space = MultiDiscrete([len(FETCHES)] * n_sbs)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, Info]:
        """Start an episode."""
        observation, info = self.env.reset(seed=seed, options=options)
        return self._view(observation), info

    def step(self, action: Array) -> Step[Array]:
        """Make the swaps, and deliver one block."""
        observation, reward, terminated, truncated, info = self.env.step(action_for(self._cache(action)))
        return self._view(observation), reward, terminated, truncated, info

    def can_show(self, observations: Array) -> bool:
        """False if a batch has seen part of a block, or pays back less than nothing. `scoring` asks."""
        rows = observations.reshape(-1, *self.observation_space.shape or ())
        ratios = np.exp(LOG_RANGE * rows.clip(-1, 1))
        n_blocks = BLOCKS_UNIT * ratios[rows[:, -3] < 1, -3]
        paid_back = ratios[:, :-3].reshape(-1, FEATURES, len(FETCHES) - 1)[:, 1] - NO_PAYBACK
        return np.allclose(n_blocks, n_blocks.round()) and bool((paid_back > -1e-4).all())

    def _worth(self, cache: Array, sbss: slice) -> Array:
        """(F, the SBSs of `sbss`) in requests per slot and mean file."""
        left = 1 - self._covers[:, None] * cache  # (K, F, B) of a user's need, by each SBS
        uncovered = self._demand * left.prod(axis=2)
        return np.einsum("kf,kfb,kb->fb", uncovered, 1 / left[..., sbss], self._covers[:, sbss])

    def _cache(self, action: Array) -> Array:
        storage = self._core.storage
        choices = finite_array("action", action, float, storage.capacity.shape)
        if not np.isin(choices, range(len(FETCHES))).all():
            raise ValueError(f"action must hold whole numbers from 0 to {len(FETCHES) - 1}, got {action}")
        cache = self._core.last_outcome.cache.copy()
        for sbs in np.flatnonzero(choices):
            own = slice(sbs, sbs + 1)
            order = np.argsort(-self._worth(cache, own), axis=0, kind="stable")
            lacking = order[cache[order, sbs] < WHOLE]
            cache[lacking[: FETCHES[int(choices[sbs])]], sbs] = 1
            cache[:, own] = Storage(storage.sizes, storage.capacity[own]).fill(order, cache[:, own])
        return cache

    def _view(self, observation: Array) -> Array:
        core = self._core
        config = core.config
        self._covers = cover_of(core.last_block)
        self._demand = core.split_observation(observation).running_requests / core.last_block.room_per_fetch
        cache = core.last_outcome.cache
        worth = self._worth(cache, slice(None))
        order = np.argsort(-worth, axis=0, kind="stable"), np.arange(config.n_sbs)
        worth = worth[order]
        held = cache[order]
        n_fetched = FETCHES[1:, None, None]
        n_lacking = np.cumsum(held < WHOLE, axis=0)
        wanted = np.where(n_lacking <= n_fetched, 1.0, held)  # (5, F, B)
        filled = np.cumsum(wanted * core.storage.sizes[order[0]], axis=1)
        comes = np.take_along_axis(worth, (n_lacking < n_fetched)[:, :-1].sum(axis=1), axis=0)  # (5, B)
        goes = np.take_along_axis(worth, (filled <= core.storage.capacity + 1e-6)[:, :-1].sum(axis=1), axis=0)
        paid_back = np.maximum(comes - goes, 0) * config.slots_per_block / (config.update_cost + 0.01)
        ratios = np.concatenate([(comes + 1e-3) / (goes + 1e-3), 5 * paid_back + NO_PAYBACK])
        blocks_seen = (core.last_block.index + 1) / BLOCKS_UNIT
        moment = [blocks_seen, config.slots_per_block / 20, config.update_cost + 0.1]
        return (np.log(np.append(ratios.T, moment)) / LOG_RANGE).clip(-1, 1).astype(np.float32)
