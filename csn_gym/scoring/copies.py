"""Copies of a user's policy: for each of the SBSs that share it, and for another process."""

from collections.abc import Mapping
from dataclasses import replace

import gymnasium as gym

from csn_gym._util.copying import REFUSALS, Copier
from csn_gym.policy import ModelPolicy, Policy
from csn_gym.scoring.evidence import of_policy
from csn_gym.scoring.wrapped import Wrapped

_SB3_CLASSES = ("BaseAlgorithm", "BasePolicy", "VecEnv")


def _is_shared(thing: object) -> bool:
    """Envs are no part of a policy's state. Nor are SB3's models, which hand theirs back."""
    bases = [base for base in type(thing).__mro__ if base.__module__.startswith("stable_baselines3.")]
    return isinstance(thing, gym.Env) or any(base.__name__ in _SB3_CLASSES for base in bases)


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
    try:
        return Copier(_is_shared, {}).copied(policy)
    except REFUSALS as error:
        raise ValueError(
            f"each SBS needs its own copy of it, and it cannot be copied ({error}): give its class, or a "
            "dict with one policy for each SBS"
        ) from None
