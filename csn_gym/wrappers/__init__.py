"""Other ways for an agent to see, act and be rewarded. No observation holds anything of the future."""

from typing import Any

import gymnasium as gym

from csn_gym.env import CacheEnv
from csn_gym.wrappers.hindsight import HindsightReward
from csn_gym.wrappers.measured import MeasuredView
from csn_gym.wrappers.named import DictView
from csn_gym.wrappers.pairs import PairView
from csn_gym.wrappers.ranked import RankedView
from csn_gym.wrappers.relative import RelativeReward
from csn_gym.wrappers.swaps import SwapView

__all__ = [
    "DictView",
    "HindsightReward",
    "MeasuredView",
    "PairView",
    "RankedView",
    "RelativeReward",
    "SwapView",
]


def ranked_env(
    candidates: int | None = None, reference: Any = "popular", **keywords: Any
) -> gym.Env[Any, Any]:
    """The entry point of `CSN-Cache-Ranked-v0`."""
    return RankedView(RelativeReward(CacheEnv(**keywords), reference), candidates)


ranked_env.metadata = CacheEnv.metadata  # type: ignore[attr-defined]
