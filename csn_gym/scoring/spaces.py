"""Whether a model's spaces are an env's, and what to tell the user if not."""

from dataclasses import asdict

import numpy as np
from gymnasium.spaces import Box, Dict

from csn_gym.config import Config
from csn_gym.observation import Layout
from csn_gym.scoring.contracts import Space, spaces_of

WRAP_REMEDY = "pass csn_gym.benchmark.Wrapped(model, wrap), where wrap(env) applies the training wrappers"
VECTOR_REMEDY = (
    "pass csn_gym.benchmark.Wrapped(model, vec_wrap=f), where f(envs) applies VecFrameStack and the other "
    "vector wrappers"
)


def same_space(one: Space | None, other: Space | None) -> bool:
    """Equal in shape and bounds. The precision of a `Box` plays no part."""
    if isinstance(one, Box) and isinstance(other, Box):
        return one.shape == other.shape and np.allclose([one.low, one.high], [other.low, other.high])
    if isinstance(one, Dict) and isinstance(other, Dict):
        return set(one) == set(other) and all(same_space(one[key], other[key]) for key in one)
    return bool(one == other)


def fits(model: object, observations: Space, actions: Space) -> bool:
    """Whether the spaces that the model states, if any, are these."""
    pairs = zip(spaces_of(model), (observations, actions), strict=True)
    return all(stated is None or same_space(stated, wanted) for stated, wanted in pairs)


def misfit(model: object, config: Config) -> str:
    """Why a model fits no interface, and what to do."""
    observations, actions = spaces_of(model)
    ours = asdict(Layout(config.n_users, config.n_files, config.n_sbs))
    try:
        theirs = asdict(Layout.of(observations, actions))
    except (ValueError, TypeError, AttributeError):
        theirs = ours
    unlike = [key for key in ours if theirs[key] != ours[key]]
    if unlike:
        sizes = "; ".join(f"{key} is {theirs[key]} in the model, {ours[key]} in the env" for key in unlike)
        return f"the model does not fit the env: {sizes}. Use the training settings"
    return (
        f"the model's spaces, {_brief(observations)} and {_brief(actions)}, are not those of this env or of "
        f"a csn-gym interface to it: use the training settings, or {WRAP_REMEDY} of Gymnasium or PettingZoo, "
        f"or {VECTOR_REMEDY}"
    )


def _brief(space: Space | None) -> str:
    if isinstance(space, Box):
        return f"Box({space.low.min():g}, {space.high.max():g}, {space.shape})"
    return f"Dict({', '.join(space)})" if isinstance(space, Dict) else str(space)[:60]
