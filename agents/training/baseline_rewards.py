"""Training rewards with the luck of the network taken out.

Power differs far more between networks than between good caches. Both wrappers subtract a baseline
that the action cannot change, and work on log power so that every network counts alike.
"""

from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper

from csn_gym._util.aliases import Array
from csn_gym.agents import TWINS

SCALE = 10.0  # a saving of 10% is a reward of about 1


def _log_power(watts: Any) -> Any:
    return SCALE * np.log(watts + 1e-6)


class AgainstTwins(VecEnvWrapper):
    """For on-policy learning: envs run in fours on one seed, each rewarded against its four's mean.

    `is_power` says that the rewards are minus watts. Any other reward is compared as it is.
    """

    def __init__(self, venv: VecEnv, first_seed: int, is_power: bool = True) -> None:
        super().__init__(venv)
        self._first_seed = first_seed
        self._is_power = is_power

    def reset(self) -> Any:
        seeds = [self._first_seed + i // TWINS for i in range(self.num_envs)]
        self.venv._seeds = list(seeds)  # noqa: SLF001 (SB3's seed() cannot give two envs one seed.)
        return self.venv.reset()

    def step_wait(self) -> Any:
        observations, rewards, dones, infos = self.venv.step_wait()
        cost = _log_power(-rewards) if self._is_power else -rewards
        cost = cost.reshape(-1, TWINS)
        return observations, (cost.mean(axis=1, keepdims=True) - cost).ravel(), dones, infos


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
