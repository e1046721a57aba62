"""Training rewards with the luck of the network taken out.

Power differs far more between networks than between good caches. So a baseline that the action cannot
change is subtracted. The watts come from the simulator, whatever a wrapper has done to the reward.
"""

import math
from typing import Any, Literal, NamedTuple

import gymnasium as gym

from csn_gym._util.aliases import Array
from csn_gym.scoring.envs import core_of
from csn_gym.wrappers import HindsightReward, RelativeReward

SCALE = 10.0  # a saving of 10% is a reward of about 1


def _log_power(watts: float) -> float:
    return SCALE * math.log(watts + 1e-6)


class MinusLogPower(gym.RewardWrapper[Array, Array]):
    """In logs, every network counts alike."""

    def reward(self, reward: object) -> float:
        return -_log_power(core_of(self).last_outcome.power_w)


class AgainstLastBlock(gym.Wrapper[Array, Array, Array, Array]):
    """For off-policy learning without discount: the saving over the block before."""

    def step(self, action: Array) -> Any:
        core = core_of(self)
        before_w = core.last_outcome.edge_power_w + core.last_outcome.fronthaul_power_w
        observation, _, *rest = self.env.step(action)
        return observation, _log_power(before_w) - _log_power(core.last_outcome.power_w), *rest


class Reward(NamedTuple):
    """What a method learns from."""

    words: str
    wrapper: Any = None  # It is left out where the user's id has a reward of its own.
    twins: Literal["span", "episode"] | None = None  # for how long they stay apart


SPAN_TWINS = Reward("the watts saved against twins", twins="span")
EPISODE_TWINS = Reward("the log of the power saved against twins", MinusLogPower, "episode")
LAST_BLOCK = Reward("the log of the power saved against the last block", AgainstLastBlock)
RELATIVE = Reward("the log of the power saved against a reference (RelativeReward)", RelativeReward)
HINDSIGHT = Reward("the requests to come (HindsightReward, for gamma=0)", HindsightReward)
CREDIT = Reward("each pair's own credit (for gamma=0)")
