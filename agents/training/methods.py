"""The table of training methods. The rest of the training asks an entry, never its name. Needs no torch."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from statistics import fmean
from typing import Any

from csn_gym._util.naming import plain
from csn_gym.agents import TWINS
from csn_gym.agents.training import rewards
from csn_gym.agents.training.actions import ChosenFiles, WholeFiles
from csn_gym.agents.training.recipe import LONGEST_SPAN, MOST_STEPS, SHORT_SPAN, Recipe, span_of
from csn_gym.model.network import is_dense_world
from csn_gym.scoring.envs import make_env
from csn_gym.scoring.interfaces import interface_of
from csn_gym.scoring.wrapped import PAIR_INTERFACES
from csn_gym.simulation.simulator import is_estimated

Options = dict[str, Any]
FIT_STEPS = 12_288  # in one world
PAIR_STEPS = 600  # in one world with long blocks. Short blocks and suites take more.
LOG_PART = (0.0, 0.5)  # The rest of a log is left for scoring.


@dataclass(frozen=True)
class Method:
    """All that tells one way of training from another."""

    interface: str
    reward: rewards.Reward
    defaults: Callable[[Recipe, Options], Options]  # from the options that are given, too
    takes: tuple[str, ...] = ()  # of the options that not every method has
    explores_by: Any = None  # a wrapper that turns its noisy actions into caches
    any_size: bool = False  # whether one model trains in worlds of all sizes
    model: str | None = None  # its name in `models`, unless --algo and --policy give that

    @property
    def view(self) -> str:
        """The interface of a whole network, which "per-sbs" splits."""
        return "ranked" if self.interface == "per-sbs" else self.interface

    @property
    def has_parts(self) -> bool:
        """Whether a network has a row for each SBS, or for each pair."""
        return self.interface in ("per-sbs", *PAIR_INTERFACES)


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


def _parts_defaults(recipe: Recipe, given: Options) -> Options:
    """A step has hundreds of rows, so few steps will do. In a suite, each scenario has a network."""
    n_envs = len(recipe.scenarios()) if recipe.suite else 4
    shortness = fmean(min(max(100 / config.slots_per_block, 1), 5) for config in recipe.configs())
    steps = round(PAIR_STEPS * shortness * (4 / 3 if recipe.suite else 1))
    steps = steps if recipe.interface != "per-sbs" else 20_000
    every = max((given.get("steps") or steps) // 2, 1)
    return {"steps": steps, "n_envs": n_envs, "checkpoint_every": every, "validation_episodes": n_envs}


_PLANS: Options = {"explores_by": ChosenFiles, "any_size": True, "model": "planning"}
PLANNING = Method("block", rewards.SPAN_TWINS, _planning_defaults, ("span", "rounds", "demos"), **_PLANS)
FITTED = replace(PLANNING, defaults=_fitted_defaults, takes=("span", "rounds", "fit_steps"))
_ON_BLOCK_BY_PPO = Method("block", rewards.EPISODE_TWINS, _fixed(steps=100_000))
_ON_BLOCK = Method("block", rewards.LAST_BLOCK, _fixed(steps=10_000))
_ON_RANKED = Method("ranked", rewards.RELATIVE, _fixed(steps=20_000, checkpoint_every=10_000))
_PER_MISS = _fixed(steps=300_000, checkpoint_every=100_000, validation_episodes=4)  # Episodes are long.
# By --algo and --policy. With a span, the first gives way to FITTED, or without regression to PLANNING.
METHODS = {
    ("ppo", "shared"): replace(_ON_BLOCK_BY_PPO, takes=("rounds", "demos"), explores_by=WholeFiles),
    ("sac", "shared"): replace(_ON_BLOCK, takes=("demos",)),
    ("td3", "shared"): replace(_ON_BLOCK, takes=("demos",)),
    ("ppo", "mlp"): _ON_BLOCK_BY_PPO,
    ("sac", "mlp"): _ON_BLOCK,
    ("td3", "mlp"): _ON_BLOCK,
    ("ppo", "ranked"): replace(_ON_RANKED, defaults=_fixed(steps=100_000, checkpoint_every=10_000)),
    ("sac", "ranked"): _ON_RANKED,
    ("td3", "ranked"): _ON_RANKED,
    ("ppo", "swaps"): Method("swaps", rewards.SPAN_TWINS, _twin_defaults, ("span",)),
    ("dqn", "mlp"): Method("replace", rewards.HINDSIGHT, _PER_MISS),
}
# The reward and the defaults of a user's code, by its interface. In the others they are those of swaps.
_FOR_USERS = {
    "ranked": METHODS["ppo", "ranked"],
    "replace": METHODS["dqn", "mlp"],
    "per-sbs": Method("per-sbs", rewards.RELATIVE, _parts_defaults),
    **{name: Method(name, rewards.CREDIT, _parts_defaults) for name in PAIR_INTERFACES},
}


def method_of(recipe: Recipe) -> Method:
    if recipe.code_given:
        interface = str(recipe.interface)
        method = _FOR_USERS.get(interface, METHODS["ppo", "swaps"])
        reward = rewards.RELATIVE if method.reward.twins and not recipe.span else method.reward
        return replace(method, interface=interface, reward=reward, model="the user's")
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
    unused += ["algo", "policy", "hyperparams", "learning_rate"] if recipe.code_given else ["interface"]
    unused += [] if recipe.demos else ["clone_epochs"]
    for name in filter(given.get, unused):
        raise ValueError(f"--{name.replace('_', '-')} has no effect on {recipe.label} here: leave it out")
    if method.reward.twins == "span" and not recipe.span:
        raise ValueError(f"span must be at least 1 for {recipe.label}, which trains on twins")
    if method.reward.twins and recipe.n_envs % TWINS:
        raise ValueError(f"n_envs must be a multiple of {TWINS} for {recipe.label}, got {recipe.n_envs}")
    if method.has_parts and recipe.n_envs < len(recipe.scenarios()):
        raise ValueError(f"n_envs must be at least {len(recipe.scenarios())}, since each scenario needs one")


def with_defaults(**given: Any) -> Recipe:
    """A new run's recipe. The options that are not given suit those that are."""
    env = make_env(given.get("env", Recipe.env), given.get("settings", {}))
    interface = interface_of(env)
    algo = given.get("algo", "dqn" if interface == "replace" else Recipe.algo)
    policy = "mlp" if algo == "dqn" else "ranked" if interface == "ranked" else Recipe.policy
    usual: Options = {"algo": algo, "policy": policy}
    if given.get("method") or given.get("loop"):
        usual = {"algo": "", "policy": "", "interface": interface}
    implied = {"same_span": "span" in given, "impaired_worlds": given.get("random_worlds", False)}
    implied["defaults"] = {"trace_part": LOG_PART} if env.unwrapped.config.trace else {}
    asked = Recipe(**usual | given | implied)
    # The planning network is built to save power. The plain one learns any reward.
    stages = {"span": int(not asked.own_reward), "fit_steps": given.get("fit_steps", int(not asked.demos))}
    defaults = method_of(replace(asked, **stages)).defaults(asked, given)
    recipe = replace(asked, **{name: value for name, value in defaults.items() if name not in given})
    _check_options(recipe, given)
    return replace(recipe, code=recipe.code_now())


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
        most = "up to " if recipe.has_many_worlds and not recipe.same_span else ""
        blocks = "1 block" if recipe.span == 1 else f"{recipe.span} blocks"
        advice = " as our advice" if recipe.code_given else ""
        parts += [f"twins that stay apart for {most}{blocks}", f"a discount of {recipe.discount:.3g}{advice}"]
    reward = f"that of {recipe.env}" if recipe.own_reward else method.reward.words
    first = (
        f" It begins with {recipe.fit_steps:,} {regression}." if 0 < recipe.fit_steps < recipe.steps else ""
    )
    return f"Training with {', '.join(parts)}. The reward is {reward}.{first}"
