"""The block env: the paper's problem as a Gymnasium environment."""

import copy
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from csn_gym._base_env import BaseEnv
from csn_gym._util.aliases import Array
from csn_gym._util.checks import finite_array
from csn_gym._util.copying import Copier
from csn_gym._util.forks import is_value
from csn_gym._util.once import warn_once
from csn_gym.observation import Layout, Views, action_for, observe
from csn_gym.simulation.simulator import SlotHook


class CacheEnv(BaseEnv[Array]):
    """Choose what B small base stations (SBSs) cache of F files, once per block of T slots.

    In each slot K users request a file each. Clusters of SBSs multicast the files at the least
    power that the solver finds, and an SBS fetches over the fronthaul what it has not cached.

    ## Action Space
    `Box(-1, 1, (F * B,), float32)`, file-major. `(action + 1) / 2` is the wished fraction of each
    file in each SBS, and the nearest cache that fits the storage is used. Finite values outside
    the box are clipped. `action_from_cache` gives the action for a cache.

    ## Observation Space
    A flat float32 `Box`: request rates and link use (last block, and running), the cache, the
    large-scale gains, file sizes and storage. `split_observation` gives named, shaped views.

    ## Rewards
    Minus the mean power over the block's slots, in watts. `info` splits it into `edge_power_w`,
    `fronthaul_power_w` and `update_power_w`, and by SBS in `sbs_power_w` (B,). It adds `hit_rate`,
    `byte_hit_rate`, `outage_rate`, `fronthaul_bps`, `sbs_fronthaul_bps` (B,), `refill_bps`,
    `overflow_rate`, `cache_replaced` and `cache` (F, B), and unless it is estimated, `slot_power_w` (T,).

    ## Starting State
    A new network and new preferences, after one block delivered under uniform caching.

    ## Episode End
    Truncated after `blocks_per_episode` steps; never terminated. That keyword sets the length, and
    Gymnasium's `max_episode_steps` can only shorten it.

    ## Arguments
    `render_mode`, and the fields of `csn_gym.Config`.

    Attributes:
        config: The checked keywords.
        slot_hook: If set, called after every slot to change the cache; see `Policy.after_slot`.
            A reset clears it.

    Example:
        >>> env = CacheEnv(n_files=20, slots_per_block=10)
        >>> observation, info = env.reset(seed=0)
        >>> action = env.action_from_cache(env.storage.uniform())
        >>> observation, reward, terminated, truncated, info = env.step(action)
        >>> round(info["hit_rate"], 3)
        0.2
    """

    def __init__(self, render_mode: str | None = None, **keywords: Any) -> None:
        super().__init__(render_mode, keywords)
        self.layout = Layout(self.config.n_users, self.config.n_files, self.config.n_sbs)
        self.observation_space, self.action_space = self.layout.spaces()
        self.slot_hook: SlotHook | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Start an episode. Its `info` describes the block delivered under uniform caching."""
        self._begin_episode(seed, options)
        self.slot_hook = None
        return observe(self.simulator), self._block_info()

    def step(self, action: ArrayLike) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """Fill the caches and deliver one block. A bad action raises, and changes nothing."""
        outcome = self.simulator.step(self.cache_from_action(action), self.slot_hook)
        truncated = outcome.block.index >= self.config.blocks_per_episode
        return observe(self.simulator), -outcome.power_w, False, truncated, self._block_info()

    def fork(self) -> Self:
        """A twin: a second env that goes on from here, through the same requests and channels.

        Each has its own caches, so the difference of their rewards is due to their actions alone.
        The twin has no wrappers, no `slot_hook` and no rendering. It shares, with a warning, those
        attributes of a subclass that cannot be copied.

        Example:
            >>> env = CacheEnv(slots_per_block=5)
            >>> _ = env.reset(seed=0)
            >>> twin = env.fork()
            >>> action = env.action_space.sample()
            >>> env.step(action)[1] == twin.step(action)[1]
            True
        """
        twin = copy.copy(self)
        twin.render_mode = None
        twin.slot_hook = None
        copier = Copier(is_value, {id(self): twin, id(self.simulator): self.simulator.fork()})
        for name, value in vars(twin).items():
            if is_value(value):
                continue
            if (copied := copier.copied_or(value, None)) is not None:
                vars(twin)[name] = copied
            else:
                warn_once(f"A fork of {type(self).__name__} shares its {name}, which cannot be copied.")
        return twin

    def cache_from_action(self, action: ArrayLike) -> Array:
        """The (F, B) cache that `step` would use for an action."""
        values = finite_array("action", action, float, (self.config.n_files * self.config.n_sbs,))
        return self.storage.project((np.clip(values, -1, 1).reshape(self.config.n_files, -1) + 1) / 2)

    def action_from_cache(self, cache: ArrayLike) -> Array:
        """The action that asks for an (F, B) cache of fractions."""
        cache = finite_array("cache", cache, float, (self.config.n_files, self.config.n_sbs))
        if cache.min() < -5e-7 or cache.max() > 1 + 5e-7:
            raise ValueError("cache must hold fractions from 0 to 1")
        return action_for(cache)

    def split_observation(self, observation: Any) -> Views:
        """Named, shaped views of an observation, or of a batch of them."""
        return self.layout.split(observation)
