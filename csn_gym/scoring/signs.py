"""Signs that an SB3 model saw other observations than the env's, for when nothing is on record.

A model keeps `_last_obs`, as its network saw them, and `_last_original_obs`. An on-policy model has
the second under `VecNormalize` alone, and an off-policy model always.
"""

from contextlib import suppress
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Dict

from csn_gym._util.aliases import Array
from csn_gym.scoring.contracts import Observation, Space, VecNormalize, spaces_of
from csn_gym.scoring.envs import Env, layers_of

KEPT_BY_SB3 = ["_last_obs", "_last_original_obs", "gae_lambda", "learning_starts", "num_timesteps"]
KEPT_BY_SB3 += ["start_time", "gamma", "n_steps", "batch_size"]


def _kept(model: object) -> tuple[Observation | None, Observation | None, bool]:
    """The last observations, the originals, and whether the model is on-policy."""
    last = getattr(model, "_last_obs", None)
    original = getattr(model, "_last_original_obs", None)
    return last, original, not hasattr(model, "learning_starts")


def _outside(space: Space | None, batch: Any) -> bool:
    if isinstance(space, Dict):
        return any(_outside(space[key], batch[key]) for key in space)
    if not isinstance(space, Box):
        return False
    return bool((batch < space.low - 1e-4).any() or (batch > space.high + 1e-4).any())


def _is_foreign(batch: Any, env: Env | None) -> bool:
    """Whether the env's view says that it never gives these, although its space may be wide enough."""
    views: list[Any] = [layer for layer in layers_of(env) if hasattr(layer, "can_show")] if env else []
    with suppress(ValueError):  # The user's wrappers have given them another layout.
        return bool(views) and not isinstance(batch, dict) and not views[0].can_show(batch)
    return False


def _flat(batch: Observation) -> Array:
    parts = [batch[key] for key in sorted(batch)] if isinstance(batch, dict) else [batch]
    return np.concatenate(parts, axis=None)


def saw_foreign_observations(model: object, env: Env) -> bool:
    """Whether the model's last observations are none that this env gives."""
    last, _, _ = _kept(model)
    return last is not None and (_outside(spaces_of(model)[0], last) or _is_foreign(last, env))


def saw_normalised_observations(model: object, env: Env | None = None) -> bool:
    """Whether the model was trained under `VecNormalize`, and not for its rewards alone."""
    last, original, on_policy = _kept(model)
    if original is None:
        return False
    space, _ = spaces_of(model)
    if last is None:  # Loading it onto an env has erased them.
        return on_policy
    if on_policy and not hasattr(model, "gae_lambda"):  # Without rollouts, as in ARS, both are the first.
        return not np.array_equal(_flat(last), _flat(original))
    if isinstance(space, Box) and not space.is_bounded():
        return on_policy
    if _is_foreign(last, env) and not _is_foreign(original, env):
        return True
    return _outside(space, last) and (on_policy or not _outside(space, original))


def hides_its_observations(model: object) -> bool:
    """Whether loading a trained model onto an env has erased what shows if they were normalised."""
    last, original, _ = _kept(model)
    return last is None and original is not None


def doubt_of_statistics(model: object, statistics: VecNormalize) -> str | None:
    """Why the statistics beside a zip may be another model's."""
    last, original, on_policy = _kept(model)
    if last is None or saw_normalised_observations(model):
        return None
    if original is not None:
        if on_policy or statistics.observation_space != spaces_of(model)[0]:
            return None
        from_normalised = np.abs(_flat(last) - _flat(statistics.normalize_obs(original))).sum()
        if from_normalised <= np.abs(_flat(last) - _flat(original)).sum():
            return None
    return "its last observations do not look normalised"
