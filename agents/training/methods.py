"""The table of training methods. The rest of the training asks an entry, and never its name."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from stable_baselines3 import DQN, PPO, SAC, TD3
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.vec_env import VecEnv

from csn_gym._util.naming import imported, plain
from csn_gym.agents import TWINS
from csn_gym.agents.algorithms import TwinBuffer
from csn_gym.agents.networks.constants import constants_of
from csn_gym.agents.policies import SharedPlanningPolicy, SharedPolicy, SharedSACPolicy, SharedTD3Policy
from csn_gym.agents.training import rewards
from csn_gym.agents.training.actions import ChosenFiles, WholeFiles
from csn_gym.agents.training.hyperparams import built
from csn_gym.agents.training.recipe import LONGEST_SPAN, MOST_STEPS, SHORT_SPAN, Recipe, span_of
from csn_gym.model.network import is_dense_world
from csn_gym.scoring.envs import make_env
from csn_gym.scoring.evidence import stack_of
from csn_gym.scoring.interfaces import interface_of
from csn_gym.simulation.simulator import is_estimated

Options = dict[str, Any]
FIT_STEPS = 12_288  # in one world


@dataclass(frozen=True)
class Method:
    """All that tells one way of training from another."""

    interface: str
    reward: rewards.Reward
    make: Callable[[VecEnv, Recipe], BaseAlgorithm]  # an untrained model
    defaults: Callable[[Recipe, Options], Options]  # from the options that are given, too
    takes: tuple[str, ...] = ()  # of the options that not every method has
    explores_by: Any = None  # a wrapper that turns its noisy actions into caches
    any_size: bool = False  # whether one model trains in worlds of all sizes


def _fixed(**options: Any) -> Callable[[Recipe, Options], Options]:
    return lambda *_: options


def _twin_defaults(recipe: Recipe, _: Options) -> Options:
    span = LONGEST_SPAN if recipe.random_worlds else max(map(span_of, recipe.configs()))
    steps = 80_000 if span > SHORT_SPAN else 40_000
    steps *= 2 if recipe.has_many_worlds else 1
    return {
        "span": span,
        "steps": steps,
        "checkpoint_every": steps // 8,
        "n_envs": 32 if span <= SHORT_SPAN else 16 if recipe.has_many_worlds else 8,
        "validation_episodes": 16 if recipe.suite else 8,
    }


def _planning_defaults(recipe: Recipe, given: Options) -> Options:
    needs_rounds = recipe.random_worlds or any(map(is_dense_world, recipe.configs()))
    return _twin_defaults(recipe, given) | {"rounds": 6 if needs_rounds else 2}


def _fitted_defaults(recipe: Recipe, given: Options) -> Options:
    """Where a refill is cheap, PPO earns nothing, so there it runs only if one of its options is given."""
    defaults = _twin_defaults(recipe, given)
    needs_ppo = defaults["span"] > SHORT_SPAN or given.keys() & {"span", "n_envs", "hyperparams", "fit_steps"}
    n_parts = 2 if needs_ppo else 1  # Regression takes the first.
    steps = n_parts * FIT_STEPS * (6 if recipe.random_worlds else max(len(recipe.scenarios()) // 2, 1))
    fit_steps = math.ceil((given.get("steps") or steps) / n_parts) if needs_ppo else MOST_STEPS
    every = steps // (2 * n_parts)
    return defaults | {"steps": steps, "fit_steps": fit_steps, "checkpoint_every": every, "rounds": 16}


def _planning(envs: VecEnv, recipe: Recipe) -> BaseAlgorithm:
    """A rollout holds whole spans, so that each action is judged by what follows it."""
    home = constants_of(recipe.configs()[0], recipe.fit_steps > 0).tolist()
    network = {"rounds": max(recipe.rounds, 1), "home": home, "any_size": recipe.has_many_worlds}
    keywords = {
        "n_steps": recipe.span,
        "batch_size": min(recipe.span * recipe.n_envs, max(100, 10 * recipe.n_envs)),
        "n_epochs": 1,
        "gamma": recipe.discount,
        "ent_coef": 0.3 if recipe.span <= SHORT_SPAN else 0.05 * recipe.random_worlds,
        "gae_lambda": 1.0,
        "normalize_advantage": False,
        "rollout_buffer_class": TwinBuffer,
        "policy_kwargs": network | {"optimizer_kwargs": {"betas": (0.9, 0.99)}},
    }
    return built(PPO, SharedPlanningPolicy, envs, recipe, 6e-3, keywords)


def _swaps(envs: VecEnv, recipe: Recipe) -> BaseAlgorithm:
    keywords = {"n_steps": max(recipe.span, 25), "batch_size": 25 * TWINS, "gamma": recipe.discount}
    return built(PPO, "MlpPolicy", envs, recipe, 1e-3, keywords)


def _ppo(policy: Any, rate: float, envs: VecEnv, recipe: Recipe) -> BaseAlgorithm:
    keywords = {
        # In hundreds of dimensions a few updates clip most samples, so take fresh ones often.
        "n_steps": max(256 // recipe.n_envs, 8),
        "batch_size": recipe.n_envs * max(128 // recipe.n_envs, 1),
        "n_epochs": 1,
        # An action reaches beyond its block only through the cost of undoing it.
        "gamma": 0.5 if envs.get_attr("config")[0].update_cost or recipe.random_worlds else 0.0,
        "gae_lambda": 1.0,
        "policy_kwargs": {"log_std_init": -1.2} | ({"rounds": recipe.rounds} if recipe.rounds else {}),
    }
    return built(PPO, policy, envs, recipe, rate, keywords)


_OFF_POLICY = {"gamma": 0.0, "buffer_size": 5000, "batch_size": 64, "learning_starts": 256}
_RANKED_OFF_POLICY = {"buffer_size": 50_000, "batch_size": 128, "learning_starts": 2000}
_NARROW = {"policy_kwargs": {"net_arch": [64, 64]}}  # Wider layers learn the observations by heart.


def _sac(policy: Any, rate: float, envs: VecEnv, recipe: Recipe) -> BaseAlgorithm:
    """Good caches sit in the corners of the box, where a squashed Gaussian has little entropy."""
    entropy = {"ent_coef": "auto_0.0001", "target_entropy": -4.0 * envs.action_space.sample().size}
    return built(SAC, policy, envs, recipe, rate, _OFF_POLICY | entropy)


def _ranked_sac(envs: VecEnv, recipe: Recipe) -> BaseAlgorithm:
    keywords = _OFF_POLICY | _RANKED_OFF_POLICY | _NARROW | {"ent_coef": 1e-4}
    return built(SAC, "MlpPolicy", envs, recipe, 1e-3, keywords)


def _td3(policy: Any, rate: float, own: Options, envs: VecEnv, recipe: Recipe) -> BaseAlgorithm:
    zeros = np.zeros(envs.action_space.shape or ())
    noise = {"action_noise": NormalActionNoise(zeros, zeros + 0.3)}
    return built(TD3, policy, envs, recipe, rate, _OFF_POLICY | noise | own)


def _dqn(envs: VecEnv, recipe: Recipe) -> BaseAlgorithm:
    keywords = {
        "gamma": 0.99 if recipe.own_reward else 0.0,  # The hindsight reward holds a decision's future.
        "buffer_size": 100_000,
        "batch_size": 256,
        "train_freq": 2,
        "learning_starts": 1000,
        "exploration_fraction": 0.3,
        "exploration_final_eps": 0.2,
    }
    return built(DQN, "MlpPolicy", envs, recipe, 1e-3, keywords)


PLANNING = Method(
    "block", rewards.SPAN_TWINS, _planning, _planning_defaults, ("span", "rounds", "demos"), ChosenFiles, True
)
FITTED = replace(PLANNING, defaults=_fitted_defaults, takes=("span", "rounds", "fit_steps"))
_on_block_by_ppo = partial(Method, "block", rewards.EPISODE_TWINS, defaults=_fixed(steps=100_000))
_on_block = partial(Method, "block", rewards.LAST_BLOCK, defaults=_fixed(steps=10_000))
_on_ranked = partial(
    Method, "ranked", rewards.RELATIVE, defaults=_fixed(steps=20_000, checkpoint_every=10_000)
)
# By --algo and --policy. With a span, the first gives way to FITTED, or without regression to PLANNING.
METHODS = {
    ("ppo", "shared"): _on_block_by_ppo(
        partial(_ppo, SharedPolicy, 2e-3), takes=("rounds", "demos"), explores_by=WholeFiles
    ),
    ("sac", "shared"): _on_block(partial(_sac, SharedSACPolicy, 2e-3), takes=("demos",)),
    ("td3", "shared"): _on_block(partial(_td3, SharedTD3Policy, 2e-3, {}), takes=("demos",)),
    ("ppo", "mlp"): _on_block_by_ppo(partial(_ppo, "MlpPolicy", 3e-4)),
    ("sac", "mlp"): _on_block(partial(_sac, "MlpPolicy", 3e-4)),
    ("td3", "mlp"): _on_block(partial(_td3, "MlpPolicy", 3e-4, {})),
    ("ppo", "ranked"): _on_ranked(
        partial(_ppo, "MlpPolicy", 1e-3), defaults=_fixed(steps=100_000, checkpoint_every=10_000)
    ),
    ("sac", "ranked"): _on_ranked(_ranked_sac),
    ("td3", "ranked"): _on_ranked(partial(_td3, "MlpPolicy", 1e-3, _RANKED_OFF_POLICY | _NARROW)),
    ("ppo", "swaps"): Method("swaps", rewards.SPAN_TWINS, _swaps, _twin_defaults, ("span",)),
    ("dqn", "mlp"): Method(  # An episode has thousands of steps.
        "replace",
        rewards.HINDSIGHT,
        _dqn,
        _fixed(steps=300_000, checkpoint_every=100_000, validation_episodes=4),
    ),
}


def _users_model(envs: VecEnv, recipe: Recipe) -> BaseAlgorithm:
    make = imported("the method", recipe.method) if isinstance(recipe.method, str) else recipe.method
    spaces = f"{envs.action_space} as actions, in the interface {recipe.interface}"
    try:
        model = make(envs, recipe.seed)
    except Exception as error:
        raise ValueError(f"{recipe.label} raised {type(error).__name__}: {error}. It got {spaces}") from error
    if not isinstance(model, BaseAlgorithm):
        raise ValueError(f"{recipe.label} must return an SB3 algorithm, and returned {type(model).__name__}")
    if envs not in stack_of(model.get_env()):
        raise ValueError(f"{recipe.label} must build its model on the envs that it gets, which have {spaces}")
    model.num_timesteps = 0  # It may come from an earlier training.
    return model


def method_of(recipe: Recipe) -> Method:
    """A user's method gets the reward and the defaults of ours in its interface, or else those of swaps."""
    if recipe.method:
        interface = str(recipe.interface)
        ours = {"ranked": ("ppo", "ranked"), "replace": ("dqn", "mlp")}.get(interface, ("ppo", "swaps"))
        return replace(METHODS[ours], interface=interface, make=_users_model)
    key = recipe.algo, recipe.policy
    if key not in METHODS:
        policies = ", ".join(policy for algo, policy in METHODS if algo == recipe.algo)
        raise ValueError(f"--algo {recipe.algo} takes --policy {policies}, and not {recipe.policy}")
    if recipe.span and key == ("ppo", "shared"):
        return FITTED if recipe.fit_steps else PLANNING
    return METHODS[key]


def _check_options(recipe: Recipe, given: Options) -> None:
    method = method_of(recipe)
    unused = [name for name in ("span", "rounds", "demos", "fit_steps") if name not in method.takes]
    unused += ["algo", "policy", "hyperparams", "learning_rate"] if recipe.method else ["interface"]
    unused += [] if recipe.demos else ["clone_epochs"]
    for name in filter(given.get, unused):
        raise ValueError(f"--{name.replace('_', '-')} has no effect on {recipe.label} here: leave it out")
    if method.reward.twins == "span" and not recipe.span:
        raise ValueError(f"span must be at least 1 for {recipe.label}, which trains on twins")
    if method.reward.twins and recipe.n_envs % TWINS:
        raise ValueError(f"n_envs must be a multiple of {TWINS} for {recipe.label}, got {recipe.n_envs}")


def with_defaults(**given: Any) -> Recipe:
    """A new run's recipe. The options that are not given suit those that are."""
    interface = interface_of(make_env(given.get("env", Recipe.env), given.get("settings", {})))
    algo = given.get("algo", "dqn" if interface == "replace" else Recipe.algo)
    policy = "mlp" if algo == "dqn" else "ranked" if interface == "ranked" else Recipe.policy
    usual: Options = {"algo": algo, "policy": policy}
    if given.get("method"):
        usual = {"algo": "", "policy": "", "interface": interface}
    implied = {"same_span": "span" in given, "impaired_worlds": given.get("random_worlds", False)}
    asked = Recipe(**usual | given | implied)
    # The planning network is built to save power. The plain one learns any reward.
    stages = {"span": int(not asked.own_reward), "fit_steps": given.get("fit_steps", int(not asked.demos))}
    defaults = method_of(replace(asked, **stages)).defaults(asked, given)
    recipe = replace(asked, **{name: value for name, value in defaults.items() if name not in given})
    _check_options(recipe, given)
    return recipe


def choices(recipe: Recipe) -> str:
    """What follows from the method and the world, for the console."""
    method = method_of(recipe)
    deliveries = {
        "the estimate" if is_estimated(config) else f"the real delivery ({plain(config.solver)})"
        for config in recipe.configs()
    }
    delivery = " and ".join(sorted(deliveries))
    regression = "steps of regression on the watts of really delivered slots"
    if recipe.fit_steps >= recipe.steps > 0:
        return f"Training with {recipe.steps:,} {regression}, and no PPO. Validation uses {delivery}."
    parts = [f"{recipe.steps:,} steps", f"the interface {method.interface}", delivery]
    if recipe.span:
        most = "up to " * (recipe.has_many_worlds and not recipe.same_span)
        parts.append(f"twins that stay apart for {most}{recipe.span} block{'s' * (recipe.span > 1)}")
        parts.append(f"a discount of {recipe.discount:.3g}" + " as our advice" * bool(recipe.method))
    reward = f"that of {recipe.env}" if recipe.own_reward else method.reward.words
    first = f" It begins with {recipe.fit_steps:,} {regression}." * (0 < recipe.fit_steps < recipe.steps)
    return f"Training with {', '.join(parts)}. The reward is {reward}.{first}"
