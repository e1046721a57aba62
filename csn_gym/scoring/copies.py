"""Copies of a user's policy: for each of the SBSs that share it, and for another process."""

import copy
import io
import pickle
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from types import FunctionType, ModuleType

import gymnasium as gym

from csn_gym.policy import ModelPolicy, Policy
from csn_gym.scoring.evidence import of_policy
from csn_gym.scoring.wrapped import Wrapped

_SB3_CLASSES = ("BaseAlgorithm", "BasePolicy", "VecEnv")


def _is_shared(thing: object) -> bool:
    """Code and envs are no part of a policy's state. Nor are SB3's models, which hand theirs back."""
    if isinstance(thing, type | FunctionType | ModuleType | gym.Env):
        return True
    bases = [base for base in type(thing).__mro__ if base.__module__.startswith("stable_baselines3.")]
    return any(base.__name__ in _SB3_CLASSES for base in bases)


def _is_torchs(thing: object) -> bool:
    names = {f"{base.__module__}.{base.__name__}" for base in type(thing).__mro__}
    return bool(names & {"torch.nn.modules.module.Module", "torch.Tensor"})


def with_evidence(source: object) -> object:
    """A live model together with what its env shows of its training, which a pickle of it would lose."""
    if isinstance(source, Wrapped):
        return replace(source, policy=with_evidence(source.policy))
    if isinstance(source, Mapping):
        return {agent: with_evidence(member) for agent, member in source.items()}
    if isinstance(source, Policy | type) or not hasattr(source, "predict"):
        return source
    policy = ModelPolicy(source)
    policy.training_record = of_policy(policy)
    return policy


def deep_copy(policy: object) -> object:
    """It pickles, because `copy.deepcopy` cannot leave parts out. Torch's objects allow one or the other."""
    shared: list[object] = []
    copies: dict[int, object] = {}

    class Writer(pickle.Pickler):
        def persistent_id(self, thing: object) -> int | None:
            if _is_shared(thing):
                shared.append(thing)
                return len(shared) - 1
            if _is_torchs(thing):
                with suppress(RuntimeError, TypeError):
                    trial = dict(copies)  # A copy that fails leaves half-made objects in its memo.
                    shared.append(copy.deepcopy(thing, trial))
                    copies.update(trial)
                    return len(shared) - 1
            return None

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
