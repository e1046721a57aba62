"""The per-miss env: discrete decisions on what to evict, over the same simulator."""

from collections import deque
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from csn_gym._base_env import BaseEnv
from csn_gym._util.aliases import Array
from csn_gym._util.checks import whole
from csn_gym.observation import action_for
from csn_gym.simulation.eviction import EMPTY, CacheUsage, sent_files
from csn_gym.simulation.recent_demand import RecentDemand
from csn_gym.simulation.simulator import OpenBlock

__all__ = ["ReplaceEnv"]

FEATURES = 7  # of each file
LOG_RANGE = 5.0  # the natural log of the ratio that maps to 1


class Decision(NamedTuple):
    """A miss that waits for its action."""

    sbs: int
    files: Array  # the new file, and then those that the SBS holds, the least recently used first
    fits: float  # the share of the new file that fits without an eviction


class ReplaceEnv(BaseEnv[Any]):
    """Decide at each cache miss whether to keep the file, and what to evict for it.

    A step is one miss: a small base station (SBS) has just fetched a file that it does not hold.
    The misses of a slot come in the order of their users, and the decisions hold from the next slot.

    ## Action Space
    `Discrete(candidates + 1)`. 0 keeps the cache as it is. i keeps the new file and evicts the i-th
    least recently used one, as far as room is needed. If that is not enough, more files go, the least
    recently used first. Always answering 1 is LRU. `action_masks()` says which actions differ; a
    masked action counts as the highest allowed one.

    ## Observation Space
    `Box(-1, 1, (7 * (candidates + 1) + 2,), float32)`. It has seven numbers for the new file, then
    seven for each candidate, which are all -1 if there is no such candidate:

    | entry | content |
    |---|---|
    | 0, 1, 2 | The log of the file's request rate near this SBS, with a short, a middle and a long memory. |
    | 3 | The log of the time since this SBS last sent it. |
    | 4 | How much of it the SBSs that share this one's users hold. |
    | 5 | The log of its size divided by the cost of a miss on it, relative to the mean file. |
    | 6 | The fraction of it that this SBS holds. |

    The last two numbers are the share of the new file that fits without an eviction, and the share
    of this SBS's users that other SBSs have too. Nothing comes from a later slot.

    ## Rewards
    Minus the power of the slots delivered since the last decision, divided by the slots per block.
    An episode's return is therefore that of `CSN-Cache-v0` under the same caches. The `info` of a
    step in which a block ends has the block env's entries for that block.

    ## Starting State
    A new network and new preferences, with the caches that LRU holds after the reset's block.

    ## Episode End
    Truncated after `blocks_per_episode` blocks; never terminated. An episode without any miss has
    one step, whose action does nothing.

    ## Arguments
    `render_mode`, `candidates`, and the fields of `csn_gym.Config`.

    Attributes:
        miss: The (file, SBS) that the next action decides on, or None.
        decision: The same with the files that could go, for csn-gym's own wrappers.

    Example:
        >>> env = ReplaceEnv(candidates=3, slots_per_block=10)
        >>> observation, _ = env.reset(seed=0)
        >>> file, sbs = env.miss
        >>> observation, reward, terminated, truncated, info = env.step(1)
        >>> observation.shape
        (30,)
    """

    def __init__(self, render_mode: str | None = None, candidates: int = 8, **keywords: Any) -> None:
        super().__init__(render_mode, keywords)
        self.candidates = whole("candidates", candidates, 1, 10_000)
        self.action_space = gym.spaces.Discrete(self.candidates + 1)
        self.observation_space = gym.spaces.Box(-1, 1, (FEATURES * (self.candidates + 1) + 2,), np.float32)
        self.miss: tuple[int, int] | None = None
        self.decision: Decision | None = None
        self._live = False

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Start an episode, and run it up to its first miss."""
        self._begin_episode(seed, options)
        self._live = False
        info = self._block_info()
        self._usage = CacheUsage.after(self.storage, self.last_outcome)
        self._demand = RecentDemand(self.last_block)
        self._uses_per_block = max(self._usage.clock, 1)
        self._sent: deque[tuple[int, int]] = deque()  # the last slot's links that are still to be seen
        self._declined: set[tuple[int, int]] = set()  # in the last slot
        self._closed_w = 0.0  # the power of the finished blocks together
        self._rewarded_w = 0.0
        self._open_block()
        self._advance()
        self._live = True
        return self._observe(), info

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """Decide on the miss, and run up to the next one. A bad action raises, and changes nothing."""
        if not self._live:
            raise gym.error.ResetNeeded("the episode has not begun, has ended or has failed: call reset()")
        if isinstance(action, np.ndarray) and action.size == 1:
            action = action.item()
        choice = whole("action", action, 0, self.candidates)
        blocks_before = self.last_block.index
        self._live = False  # It stays so if a plug-in raises.
        if self.decision is not None:
            self._decide(choice, self.decision)
            self._advance()
        self._live = self.decision is not None

        drawn_w = self._closed_w
        if self._live:
            drawn_w += self._open.tally.delivery_w / self.config.slots_per_block
        reward = self._rewarded_w - drawn_w
        self._rewarded_w = drawn_w
        block_ended = self.last_block.index > blocks_before or not self._live
        info = self._block_info() if block_ended else {}
        return self._observe(), reward, False, not self._live, info

    def action_masks(self) -> Array:
        """Which actions are allowed, for `MaskablePPO`. Without an eviction to choose, 0 and 1 are."""
        actions = np.arange(self.candidates + 1)
        if self.decision is None:
            return actions == 0
        if self.decision.fits >= 1 - EMPTY:
            return actions <= 1
        n_held = len(self.decision.files) - 1
        return actions <= max(n_held, 1)

    @property
    def cache(self) -> Array:
        """(F, B) what the SBSs hold after the decisions so far. Do not change it."""
        return self._usage.cache

    @property
    def open_block(self) -> OpenBlock:
        """The block that is being delivered, with its future. It is for training rewards alone."""
        return self._open

    def _decide(self, choice: int, decision: Decision) -> None:
        file, sbs = self._sent.popleft()
        victims = decision.files[1:]
        if choice == 0:
            self._declined.add((file, sbs))
        else:
            if decision.fits < 1 - EMPTY and len(victims):
                first = min(choice, len(victims)) - 1
                victims = np.concatenate([victims[first : first + 1], victims[:first], victims[first + 1 :]])
            self._usage.admit(file, sbs, victims)
        self._usage.touch(file, sbs)

    def _open_block(self) -> None:
        # The block env's float32 action rounds a part of a file in the same way.
        action = action_for(self.cache).astype(float)
        self._usage.cache = (action.reshape(self.cache.shape) + 1) / 2
        self._open = self.simulator.open(self.cache.copy())
        self._demand.begin_block(self._open.block.network.gain_db)

    def _next_miss(self) -> Decision | None:
        """Go through the last slot's links, up to the first that needs a decision."""
        usage = self._usage
        sizes = self.storage.sizes
        capacity = self.storage.capacity
        while self._sent:
            file, sbs = self._sent[0]
            if usage.cache[file, sbs] < 1 and capacity[sbs] > 0 and (file, sbs) not in self._declined:
                others = usage.others(file, sbs)
                free = capacity[sbs] - usage.cache[others, sbs] @ sizes[others]
                fits = min(1.0, max(0.0, free / sizes[file]))
                return Decision(sbs, np.concatenate([[file], others]), fits)
            usage.touch(*self._sent.popleft())
        return None

    def _deliver_slot(self) -> bool:
        """Deliver the next slot under the decisions so far. Return False if the episode has no more."""
        if self._open.tally.n_slots:
            self._open.change_cache(self.cache.copy())
        if not self._open.slots_left:
            self._closed_w += self.simulator.close(self._open).power_w
            if self.last_block.index >= self.config.blocks_per_episode:
                return False
            self._open_block()
        self._open.deliver()
        requests, links = self._open.last_slot()
        self._demand.count(requests)
        self._sent.extend(sent_files(requests, links))
        self._declined.clear()
        return True

    def _advance(self) -> None:
        """Deliver slots until there is a miss to decide on, or the episode ends."""
        self.decision = self._next_miss()
        while self.decision is None and self._deliver_slot():
            self.decision = self._next_miss()
        self.miss = None if self.decision is None else self._sent[0]

    def can_show(self, observations: Array) -> bool:
        """False if the fractions in a batch lie below 0. `scoring` asks this of a model's last one."""
        rows = observations.reshape(-1, FEATURES * (self.candidates + 1) + 2)
        fractions = np.hstack([rows[:, 4::FEATURES], rows[:, 6::FEATURES], rows[:, -2:]])
        return bool(((fractions > -1e-4) | (fractions == -1)).all())

    def _observe(self) -> Array:
        observation = np.full(FEATURES * (self.candidates + 1) + 2, -1.0)
        if self.decision is None:
            return observation.astype(np.float32)
        sbs = self.decision.sbs
        files = self.decision.files[: self.candidates + 1]
        held = self.cache[files]  # (files, B)
        overlap = self._demand.overlap[sbs]  # (B,)
        shared = 1 - overlap[sbs]
        # The rate at which every file would be requested near this SBS, were all equally popular.
        even_rate = (self._demand.users_per_sbs[sbs] + 1e-30) / self.config.n_files
        age = self._usage.clock - self._usage.last_used[files, sbs]

        rows = observation[: FEATURES * len(files)].reshape(-1, FEATURES)
        rows[:, :3] = self._demand.rates(files, sbs) / even_rate
        rows[:, 3] = age / self._uses_per_block
        rows[:, :4] = np.log(rows[:, :4] + 0.01) / LOG_RANGE
        rows[:, 4] = (held @ overlap - overlap[sbs] * held[:, sbs]) / (shared + 1e-9)
        rows[:, 5] = np.log(self.last_block.room_per_fetch[files]) / LOG_RANGE
        rows[:, 6] = held[:, sbs]
        observation[-2] = self.decision.fits
        observation[-1] = shared
        return observation.clip(-1, 1).astype(np.float32)
