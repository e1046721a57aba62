"""A dense training reward for the per-miss env."""

from typing import Any

import gymnasium as gym
import numpy as np

from csn_gym._util.aliases import Array
from csn_gym.replacement import ReplaceEnv


def coming_requests(env: ReplaceEnv, files: Array) -> Array:
    """(files, K) how often each user will request each file within one block's time.

    Near the episode's end, the count of the slots that are left is scaled up.
    """
    block = env.open_block.block
    slot = env.open_block.tally.n_slots
    n_slots = env.config.slots_per_block
    coming = block.requests[slot:]
    if block.index < env.config.blocks_per_episode:
        coming = np.concatenate([coming, block.following().requests[:slot]])
    counts = (coming == files[:, None, None]).sum(axis=1)
    return counts * (n_slots / max(len(coming), n_slots / 4))


class HindsightReward(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Rewards a decision of `CSN-Replace-v0` at once, by the requests that are still to come.

    The reward is the number of requests near the SBS, within the next block's time, for what the
    decision added to the cache, minus that for what it evicted. A request counts by what a miss on its
    file costs. The reward already holds the decision's future, so train with `gamma=0`. Only the reward
    looks ahead, and a policy that is scored never gets one. The env's own reward is in
    `info["power_reward"]`.

    Example:
        >>> env = HindsightReward(gym.make("CSN-Replace-v0", fast=True))
        >>> observation, _ = env.reset(seed=0)
        >>> env.step(0)[1]  # Keeping the cache as it is gains nothing.
        0.0
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        if not isinstance(env.unwrapped, ReplaceEnv):
            raise TypeError(f"HindsightReward wraps CSN-Replace-v0, not {type(env.unwrapped).__name__}")
        self._core = env.unwrapped

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, Any]:
        observation, info = self.env.reset(seed=seed, options=options)
        return observation, {**info, "power_reward": 0.0}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        decision = self._core.decision
        if decision is None:
            observation, reward, terminated, truncated, info = self.env.step(action)
            return observation, 0.0, terminated, truncated, {**info, "power_reward": reward}
        block = self._core.open_block.block
        nearness = block.network.association[:, decision.sbs]  # (K,)
        worth = (coming_requests(self._core, decision.files) @ nearness) * block.miss_cost[decision.files]
        before = self._core.cache[decision.files, decision.sbs]
        observation, reward, terminated, truncated, info = self.env.step(action)
        added = self._core.cache[decision.files, decision.sbs] - before
        return observation, float(worth @ added), terminated, truncated, {**info, "power_reward": reward}
