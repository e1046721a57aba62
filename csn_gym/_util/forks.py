"""Copy the state of an env or a wrapper, so that the copy goes its own way."""

import copy
import pickle
from contextlib import suppress
from typing import TypeVar

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

Layer = TypeVar("Layer")


def with_own_state(layer: Layer, copies: dict[int, object]) -> Layer:
    """A copy whose attributes are deep copies, or what `copies` gives for their ids. It joins `copies`.

    Spaces and specs stay shared, and so does what cannot be copied, such as an open file.
    """
    twin = copies[id(layer)] = copy.copy(layer)
    for name, value in vars(layer).items():
        if not isinstance(value, gym.Space | EnvSpec):
            with suppress(TypeError, RuntimeError, pickle.PicklingError):
                vars(twin)[name] = copy.deepcopy(value, copies)
    return twin
