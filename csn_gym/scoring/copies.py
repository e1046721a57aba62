"""A deep copy of a user's policy, for each of the SBSs that share it."""

import io
import pickle
from types import FunctionType, ModuleType

import gymnasium as gym

_SB3_CLASSES = ("BaseAlgorithm", "BasePolicy", "VecEnv")


def _is_shared(thing: object) -> bool:
    """Code and envs are no part of a policy's state. Nor are SB3's models, which hand theirs back."""
    if isinstance(thing, type | FunctionType | ModuleType | gym.Env):
        return True
    bases = [base for base in type(thing).__mro__ if base.__module__.startswith("stable_baselines3.")]
    return any(base.__name__ in _SB3_CLASSES for base in bases)


def deep_copy(policy: object) -> object:
    """It pickles, because `copy.deepcopy` cannot leave parts out, and fails on many a torch module."""
    shared: list[object] = []

    class Writer(pickle.Pickler):
        def persistent_id(self, thing: object) -> int | None:
            if not _is_shared(thing):
                return None
            shared.append(thing)
            return len(shared) - 1

    class Reader(pickle.Unpickler):
        def persistent_load(self, index: int) -> object:
            return shared[index]

    buffer = io.BytesIO()
    try:
        Writer(buffer).dump(policy)
    except (TypeError, RuntimeError, pickle.PicklingError) as error:
        raise ValueError(
            f"each SBS needs its own copy of it, and it cannot be copied ({error}): give its class, or a "
            "dict with one policy for each SBS"
        ) from None
    buffer.seek(0)
    return Reader(buffer).load()
