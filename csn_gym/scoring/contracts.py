"""The types of what users hand in. Stable-Baselines3 (SB3) is named here, but never imported."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias, TypeGuard

import gymnasium as gym

from csn_gym._util.aliases import Array

if TYPE_CHECKING:
    from stable_baselines3.common import vec_env

VecEnv: TypeAlias = "vec_env.VecEnv"
VecFrameStack: TypeAlias = "vec_env.VecFrameStack"
VecNormalize: TypeAlias = "vec_env.VecNormalize"
VecWrap = Callable[[VecEnv], VecEnv]
Wrap = Callable[[Any], Any]  # of a Gymnasium env, or of a PettingZoo one
Space = gym.Space[Any]
Spaces = tuple[Space, Space]  # of observations and of actions
Observation = Array | dict[str, Array]


def is_vec_normalize(layer: object) -> TypeGuard[VecNormalize]:
    """Its class is asked, because a vector wrapper passes other look-ups on to what it holds."""
    return hasattr(type(layer), "normalize_obs")


def spaces_of(model: object) -> tuple[Space | None, Space | None]:
    """The spaces that a model states. It need state neither."""
    return getattr(model, "observation_space", None), getattr(model, "action_space", None)
