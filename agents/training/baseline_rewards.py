"""Training rewards with the luck of the network taken out.

Power differs far more between networks than between good caches. So a baseline that the action cannot
change is subtracted, from log power so that every network counts alike.
"""

from typing import Any

import gymnasium as gym
import numpy as np

from csn_gym._util.aliases import Array

SCALE = 10.0  # a saving of 10% is a reward of about 1


def _log_power(watts: Any) -> Any:
    return SCALE * np.log(watts + 1e-6)


def minus_log_power(rewards: Array) -> Array:
    """What twins compare, from rewards that are minus watts."""
    return -_log_power(-rewards)


class AgainstLastBlock(gym.Wrapper[Array, Array, Array, Array]):
    """For off-policy learning without discount: the saving over the block before."""

    def reset(self, **keywords: Any) -> Any:
        observation, info = self.env.reset(**keywords)
        self._last = _log_power(info["edge_power_w"] + info["fronthaul_power_w"])
        return observation, info

    def step(self, action: Array) -> Any:
        observation, reward, terminated, truncated, info = self.env.step(action)
        saving = self._last - _log_power(-float(reward))
        self._last = _log_power(info["edge_power_w"] + info["fronthaul_power_w"])
        return observation, saving, terminated, truncated, info
