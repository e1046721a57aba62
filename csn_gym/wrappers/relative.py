"""A reward from which the luck of the network and of the block is taken out."""

import copy
import math
from types import FunctionType
from typing import Any

import gymnasium as gym

from csn_gym._util.checks import choice
from csn_gym.baselines import BASELINES
from csn_gym.env import CacheEnv
from csn_gym.observation import observe
from csn_gym.policy import as_policy
from csn_gym.wrappers._layers import block_core

FLOOR_W = 1e-9  # keeps the log finite in a block that draws nothing


def log_saving(reference_w: float, power_w: float) -> float:
    """About the share of the reference's power that is saved, when that share is small."""
    return math.log((reference_w + FLOOR_W) / (power_w + FLOOR_W))


class _Recorded:
    """A reference in the env's spec. Gymnasium copies a spec, and then requires the copy to be equal."""

    def __init__(self, reference: Any) -> None:
        self.reference = reference

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Recorded) and type(self.reference) is type(other.reference)


class RelativeReward(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """The reward is log(the reference policy's power / the agent's power), on the same block.

    Power differs far more between networks than between good caches, and this removes that
    difference. The reference runs its own episode on the same requests and channels, so each step
    delivers the block twice. `info` gains `reference_power_w` and `reference_sbs_power_w`.

    Args:
        env: A block env, with any wrappers that take one step per block.
        reference: A baseline's name, a `Policy`, or a function of the block env's observation.

    Example:
        >>> env = RelativeReward(gym.make("CSN-Cache-Fast-v0"), reference="none")
        >>> observation, _ = env.reset(seed=0)
        >>> env.step(env.action_space.low)[1]  # Empty caches save nothing.
        0.0
    """

    def __init__(self, env: gym.Env[Any, Any], reference: Any = "popular") -> None:
        if isinstance(reference, _Recorded):
            reference = reference.reference
        copied_as_itself = isinstance(reference, str | type | FunctionType)
        recorded = reference if copied_as_itself else _Recorded(reference)
        gym.utils.RecordConstructorArgs.__init__(self, reference=recorded)
        gym.Wrapper.__init__(self, env)
        self._core = block_core(env, "RelativeReward", own_spaces=False)
        if isinstance(reference, str):
            reference = BASELINES[choice("reference", reference, list(BASELINES))]
        self._reference = as_policy(copy.deepcopy(reference))  # Vector envs must not share its state.

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, Any]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._twin = self._core.fork()
        self._seen = observe(self._twin.simulator)
        self._reference.reset(self._twin)
        return observation, info | self._reference_info()

    def _reference_info(self) -> dict[str, Any]:
        theirs = self._twin.last_outcome
        return {"reference_power_w": theirs.power_w, "reference_sbs_power_w": theirs.sbs_power_w.copy()}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        observation, _, terminated, truncated, info = self.env.step(action)
        while self._twin.last_block.index < self._core.last_block.index:
            self._seen = CacheEnv.step(self._twin, self._reference.act(self._seen))[0]
        reward = log_saving(self._twin.last_outcome.power_w, self._core.last_outcome.power_w)
        return observation, reward, terminated, truncated, info | self._reference_info()
