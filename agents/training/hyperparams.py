"""Put hyperparameters in the form of RL Zoo over those of one of our methods."""

import inspect
import math
import re
from numbers import Real
from typing import Any

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.noise import NormalActionNoise, OrnsteinUhlenbeckActionNoise
from stable_baselines3.common.vec_env import VecEnv, VecFrameStack, VecNormalize

from csn_gym._util.checks import choice, flag, number, whole
from csn_gym._util.naming import imported
from csn_gym.agents.algorithms import FallingRate
from csn_gym.agents.training.literals import NAME
from csn_gym.agents.training.recipe import Recipe

RATE_AFTER_CLONING = 1e-3
_NOISES = {"normal": NormalActionNoise, "ornstein-uhlenbeck": OrnsteinUhlenbeckActionNoise}
_NOT_FREE = ("env", "seed", "device", "tensorboard_log", "_init_setup_model")
_SHARES = ("gae_lambda", "tau", "exploration_fraction", "exploration_initial_eps", "exploration_final_eps")
_SIGNED = ("target_entropy", "gradient_steps", "sde_sample_freq")


def _decoded(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _decoded(each) for key, each in value.items()}
    if isinstance(value, str) and value.startswith("lin_"):
        return FallingRate(number(value, float(value[4:]), 0, math.inf), least=0.0)
    return imported("the class", value) if isinstance(value, str) and re.fullmatch(NAME, value) else value


def _check(given: dict[str, Any], algorithm: Any, policy: Any) -> None:
    """SB3 takes many a bad value in silence, and our own networks have no use for its layers."""
    taken = inspect.signature(algorithm).parameters
    unused = (*_NOT_FREE, *getattr(policy, "unused_hyperparams", ()))
    for name, value in given.items():
        choice("a hyperparameter of this method", name, [each for each in taken if each not in unused])
        if isinstance(taken[name].default, bool) and value not in (0, 1):
            flag(name, value)
        elif isinstance(value, Real) and name not in _SIGNED:
            number(name, float(value), 0, 1 if name in _SHARES else 1e300)
    for name in given.get("policy_kwargs", {}):
        choice("a keyword of this network", name, getattr(policy, "free_keywords", [name]))
    if given.get("policy", policy) != policy:
        raise ValueError("choose the network with --policy, or bring your own with --method")


def _in_zoo_wrappers(envs: VecEnv, given: dict[str, Any], gamma: float) -> VecEnv:
    if normalize := given.pop("normalize", False):
        keywords: dict[str, Any] = {"gamma": gamma} | ({} if normalize is True else normalize)
        envs = VecNormalize(envs, **keywords)
    n_frames = whole("frame_stack", given.pop("frame_stack", 1), 1, 1000)
    return VecFrameStack(envs, n_frames) if n_frames > 1 else envs


def built(
    algorithm: Any, policy: Any, envs: VecEnv, recipe: Recipe, rate: float, keywords: dict[str, Any]
) -> BaseAlgorithm:
    """An untrained model, whose learning rate falls from `rate` unless the recipe says otherwise."""
    given = _decoded(recipe.hyperparams)
    envs = _in_zoo_wrappers(envs, given, given.get("gamma", keywords["gamma"]))
    if "noise_type" in given or "noise_std" in given:
        noise = _NOISES[choice("noise_type", given.pop("noise_type", "normal"), list(_NOISES))]
        zeros = np.zeros(envs.action_space.shape or ())
        given["action_noise"] = noise(zeros, zeros + number("noise_std", given.pop("noise_std", 0.3), 0, 100))
    if isinstance(given.get("train_freq"), list):
        given["train_freq"] = tuple(given["train_freq"])
    _check(given, algorithm, policy)
    rate = recipe.learning_rate or (RATE_AFTER_CLONING if recipe.demos else rate)
    network = keywords.get("policy_kwargs", {}) | given.get("policy_kwargs", {})
    keywords = {"policy": policy, "learning_rate": FallingRate(rate)} | keywords | given
    return algorithm(env=envs, seed=recipe.seed, device="cpu", **keywords | {"policy_kwargs": network})
